"""A gRPC call that carries one step after another, at half the cost of a call for each."""

import queue
import threading
from collections.abc import Iterator

import grpc

from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.server_pb2_grpc import ServerStub
from thinwire_common.wire import framing
from thinwire_common.wire.meter import Tally

# A call holds threads at both ends. After so long a wait, opening another costs next to nothing.
_IDLE_SECONDS = 1.0


class Stream:
    """For one user at a time. It takes no more requests once it has been idle, or has failed."""

    def __init__(self, channel: grpc.Channel, frames: list[pb.RequestFrame], tally: Tally) -> None:
        self._outbox: queue.SimpleQueue[list[pb.RequestFrame]] = queue.SimpleQueue()
        self._is_open = True
        self._lock = threading.Lock()
        self._tally = tally  # gets each frame as gRPC takes or delivers it, even if the call fails
        self._call = ServerStub(channel).Step(self._requests(frames))

    def send(self, frames: list[pb.RequestFrame], tally: Tally) -> bool:
        """False if it is too late for that."""
        with self._lock:
            if not (self._is_open and self._call.is_active()):
                return False
            self._tally = tally
            self._outbox.put(frames)
            return True

    def receive(self) -> list[pb.ReplyFrame]:
        try:
            frames = list(framing.bounded(framing.one_message(self._replies())))
        except BaseException:
            self.close()
            raise
        if frames[0].whole.HasField("failure"):
            self.close()
        return frames

    def close(self) -> None:
        self._call.cancel()
        self._outbox.put([])

    def _replies(self) -> Iterator[pb.ReplyFrame]:
        for frame in self._call:
            self._tally.up += frame.ByteSize()
            yield frame

    def _requests(self, frames: list[pb.RequestFrame]) -> Iterator[pb.RequestFrame]:
        while frames:
            for frame in frames:
                self._tally.down += frame.ByteSize()
                yield frame
            try:
                frames = self._outbox.get(timeout=_IDLE_SECONDS)
            except queue.Empty:
                with self._lock:
                    self._is_open = not self._outbox.empty()
                    frames = self._outbox.get() if self._is_open else []
