"""One run's line to one server: numbers the requests, and retries them."""

import threading
import time
from dataclasses import dataclass

from google.protobuf.message import Message

from thinwire_common import envelope, framing
from thinwire_common.envelope import ForgottenError
from thinwire_common.errors import CancelledError, CorruptError, PeerError, ThinwireError
from thinwire_common.meter import Tally
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Description
from thinwire_coordinator.transport import Server, UnreachableError

_FIRST_PAUSE = 0.05
_LONGEST_PAUSE = 2.0


@dataclass(frozen=True)
class _Exchange:
    frames: list[pb.RequestFrame]
    reply_digest: int


class Link:
    def __init__(self, server: Server, run: int, patience: float, stop: threading.Event) -> None:
        self.server = server
        self._run = run
        self._patience = patience
        self._stop = stop
        self._history: list[_Exchange] = []

    def frame(self, step: Message, last: bool, reply_limit: int) -> list[pb.RequestFrame]:
        request = pb.Request(
            run=self._run, sequence=len(self._history), last=last, reply_limit=reply_limit
        )
        return framing.split(envelope.wrap(step, request), pb.RequestFrame)

    def call(self, frames: list[pb.RequestFrame], tally: Tally) -> tuple[Message, int]:
        """The reply, and its size on the wire."""
        try:
            reply, size = self._persist(frames, tally)
        except ThinwireError as error:
            raise type(error)(f"server {self.server}: {error}") from error
        self._history.append(_Exchange(frames, _digest(reply)))
        return reply, size

    def _persist(self, frames: list[pb.RequestFrame], tally: Tally) -> tuple[Message, int]:
        pause, deadline, forgotten = _FIRST_PAUSE, None, False
        while True:
            try:
                if forgotten:
                    self._remind(tally)
                return self._attempt(frames, len(self._history), tally)
            except (UnreachableError, CorruptError, ForgottenError) as error:
                deadline = deadline or time.monotonic() + self._patience
                if time.monotonic() > deadline:
                    raise PeerError(f"no answer for {self._patience:g} s: {error}") from error
                forgotten = isinstance(error, ForgottenError)
            if self._stop.wait(pause):
                raise CancelledError("the run was cancelled")
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _attempt(
        self, frames: list[pb.RequestFrame], sequence: int, tally: Tally
    ) -> tuple[Message, int]:
        received = self.server.transport.exchange(frames, tally)
        reply = framing.join(received, pb.Reply)
        if reply.HasField("failure"):
            raise envelope.from_failure(reply.failure)
        if reply.sequence != sequence:
            raise CorruptError("it answered another request")
        return envelope.unwrap(reply), sum(frame.ByteSize() for frame in received)

    def _remind(self, tally: Tally) -> None:
        """Send the run's requests again to a server that has lost what they left."""
        for sequence, exchange in enumerate(self._history):
            reply, _ = self._attempt(exchange.frames, sequence, tally)
            if _digest(reply) != exchange.reply_digest:
                raise PeerError("its shard or its software changed during the run")


def _digest(reply: Message) -> int:
    if isinstance(reply, Description):
        return hash((reply.fingerprint, reply.wire_version, reply.sampler_fingerprint))
    return hash(reply.SerializeToString(deterministic=True))
