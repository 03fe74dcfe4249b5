"""Replies that later runs may reuse: the sites' labels."""

import threading
from collections import OrderedDict
from collections.abc import Hashable

from google.protobuf.message import Message

_MOST_BYTES = 256 << 20
_MOST_REPLIES = 4096


class ReplyCache:
    def __init__(self) -> None:
        self._replies: OrderedDict[Hashable, tuple[Message, int]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Message | None:
        with self._lock:
            if key not in self._replies:
                return None
            self._replies.move_to_end(key)
            return self._replies[key][0]

    def put(self, key: Hashable, reply: Message) -> None:
        with self._lock:
            if key not in self._replies:
                self._replies[key] = reply, reply.ByteSize()
                self._bytes += self._replies[key][1]
            while self._bytes > _MOST_BYTES or len(self._replies) > _MOST_REPLIES:
                self._bytes -= self._replies.popitem(last=False)[1][1]
