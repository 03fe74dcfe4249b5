"""One call to the coordinator, on which the site answers what its own service would."""

import functools
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import TypeAlias

import grpc

from thinwire_common.errors import RefusedError
from thinwire_common.net import causes, events, liveness
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.dial_pb2 import FromSite, Greeting, ToSite
from thinwire_common.v1.dial_pb2_grpc import SwitchboardStub
from thinwire_common.wire import framing
from thinwire_server.handler import Handler

_Work: TypeAlias = Callable[[Handler], list[FromSite]]


class Attendance:
    def __init__(
        self,
        channel: grpc.Channel,
        greeting: Greeting,
        handler: Callable[[], Handler | None],
        pool: Executor,
    ) -> None:
        self.was_hung_up = False
        self._handler, self._pool = handler, pool
        self._beat: float | None = None  # until the coordinator has said
        self._outbox: queue.SimpleQueue[FromSite | None] = queue.SimpleQueue()
        self._outbox.put(FromSite(greeting=greeting))
        # The latest request's number, and its frames, which may still be arriving.
        self._query = 0
        self._frames: queue.SimpleQueue[pb.RequestFrame | None] = queue.SimpleQueue()
        self._call = SwitchboardStub(channel).Attend(self._outgoing())

    def answer(self, caller: str, on_welcome: Callable[[], None]) -> None:
        """Until the call ends."""
        for message in self._call:
            if message.HasField("welcome"):
                self._beat = liveness.bounded_beat(message.welcome.beat_seconds)
                self._outbox.put(FromSite())
                on_welcome()
            elif message.HasField("frame"):
                self._take_frame(message, caller)
            elif message.HasField("inventory"):
                self._begin(message.query, lambda own: [FromSite(inventory=own.inventory(caller))])
            elif message.HasField("ping"):
                self._begin(message.query, lambda _: [FromSite(ping=pb.PingReply())])
            elif message.HasField("release") and (handler := self._handler()):
                handler.release(message.release.run)
            elif message.query and not message.HasField("release"):
                refusal = "it does not know this query; upgrade thinwire there"
                self._outbox.put(FromSite(query=message.query, refusal=refusal))

    def hang_up(self) -> None:
        self.was_hung_up = True
        self._call.cancel()
        self._outbox.put(None)
        self._frames.put(None)

    def _outgoing(self) -> Iterator[FromSite]:
        while True:
            try:
                message = self._outbox.get(timeout=self._beat)
            except queue.Empty:
                message = FromSite()
            if message is None:
                return
            yield message

    def _take_frame(self, message: ToSite, caller: str) -> None:
        if message.query != self._query:
            self._frames.put(None)
            self._query, self._frames = message.query, queue.SimpleQueue()
            self._begin(message.query, functools.partial(_step, self._frames, caller))
        self._frames.put(message.frame)

    def _begin(self, query: int, work: _Work) -> None:
        self._pool.submit(self._perform, query, work)

    def _perform(self, query: int, work: _Work) -> None:
        try:
            handler = self._handler()
            answers = work(handler) if handler else [FromSite(unavailable=causes.STILL_LOADING)]
        except RefusedError as error:
            answers = [FromSite(refusal=str(error))]
        except Exception:  # the coordinator must not wait for ever
            events.log.exception("query_crashed")
            answers = [FromSite(refusal="it failed, and its own log says why")]
        for answer in answers:
            answer.query = query
            self._outbox.put(answer)


def _step(
    frames: "queue.SimpleQueue[pb.RequestFrame | None]", caller: str, handler: Handler
) -> list[FromSite]:
    reply = handler.step(framing.one_message(iter(frames.get, None)), caller)
    return [FromSite(frame=frame) for frame in reply]
