"""Answers requests in order, once each. Knows nothing of gRPC."""

import dataclasses
import logging
import secrets
import threading
from collections import OrderedDict
from collections.abc import Iterable

from thinwire_common import __version__, envelope, framing
from thinwire_common.envelope import ForgottenError
from thinwire_common.errors import LimitError, ThinwireError
from thinwire_common.v1 import server_pb2 as pb
from thinwire_server.session import Session, Site
from thinwire_server.shard import Shard
from thinwire_server.steps.registry import perform

log = logging.getLogger("thinwire.server")

# The oldest is dropped past this; its run only has to send its requests again.
_MOST_SESSIONS = 32


class _Conversation:
    def __init__(self, session: Session) -> None:
        self.session = session
        self.lock = threading.Lock()
        self.latest: tuple[pb.Request, pb.Reply] | None = None

    def answer(self, request: pb.Request) -> pb.Reply:
        with self.lock:
            if self.latest and self.latest[0] == request:
                return self.latest[1]
            if request.sequence != (self.latest[0].sequence + 1 if self.latest else 0):
                raise ForgottenError("the run's earlier requests are missing")
            self.latest = None  # a step that fails may leave the session half changed
            reply = pb.Reply(sequence=request.sequence)
            self.latest = request, envelope.wrap(perform(self.session, request), reply)
            return reply


class Handler:
    def __init__(self, site: Site) -> None:
        self.site = dataclasses.replace(site, instance=secrets.randbits(63) + 1)
        self._conversations: OrderedDict[int, _Conversation] = OrderedDict()
        self._lock = threading.Lock()

    def step(self, frames: Iterable[pb.RequestFrame]) -> list[pb.ReplyFrame]:
        request = pb.Request()
        try:
            request = framing.join(frames, pb.Request)
            reply = framing.split(self._conversation(request).answer(request), pb.ReplyFrame)
            if 0 < request.reply_limit < sum(frame.ByteSize() for frame in reply):
                raise LimitError("the byte budget (--max-bytes) is too small for this protocol")
            if request.last:
                self.release(request.run)
            return reply
        except Exception as error:
            if not isinstance(error, ThinwireError):
                log.exception("a step failed")
            failed = pb.Reply(sequence=request.sequence, failure=envelope.to_failure(error))
            return framing.split(failed, pb.ReplyFrame)

    def release(self, run: int) -> None:
        with self._lock:
            conversation = self._conversations.pop(run, None)
        if conversation:
            conversation.session.cancelled.set()

    def inventory(self) -> pb.InventoryReply:
        reply = pb.InventoryReply(version=__version__)
        for name, dataset in sorted(self.site.datasets.items()):
            entry = reply.datasets.add(name=name)
            if isinstance(dataset, Shard):
                entry.rows, entry.columns = dataset.shape
                entry.is_sparse = dataset.is_sparse
        return reply

    def _conversation(self, request: pb.Request) -> _Conversation:
        with self._lock:
            if request.sequence == 0:
                self._conversations[request.run] = _Conversation(Session(self.site, request.run))
            if request.run not in self._conversations:
                raise ForgottenError("the run's earlier requests are missing")
            self._conversations.move_to_end(request.run)
            if len(self._conversations) > _MOST_SESSIONS:
                self._conversations.popitem(last=False)
            return self._conversations[request.run]
