"""The call that a dialling site keeps open. Any number of queries may be under way on it."""

import contextlib
import itertools
import queue
import threading
import time
from collections.abc import Callable, Iterator

import grpc

from thinwire_common.errors import RefusedError
from thinwire_common.net import causes, liveness
from thinwire_common.v1.dial_pb2 import FromSite, Greeting, ToSite, Welcome
from thinwire_common.wire.meter import Tally
from thinwire_coordinator.links.transport import UnreachableError


class SiteCall:
    def __init__(
        self, greeting: Greeting, keepalive: float, objection: Callable[[], str | None]
    ) -> None:
        """`objection` says why the site's certificate no longer holds, if so."""
        self.greeting = greeting
        self.heard_at = time.time()
        self.fault: UnreachableError | None = None  # what ended it
        self._keepalive = keepalive
        self._objection = objection
        self._outbox: queue.SimpleQueue[tuple[list[ToSite], Tally]] = queue.SimpleQueue()
        self._inboxes: dict[int, queue.SimpleQueue[FromSite | None]] = {}
        self._numbers = itertools.count(1)
        self._lock = threading.Lock()

    def tell(self, message: ToSite) -> None:
        self._outbox.put(([message], Tally()))

    @contextlib.contextmanager
    def asking(
        self, messages: list[ToSite], tally: Tally, timeout: float | None = None
    ) -> Iterator[Iterator[FromSite]]:
        """Yields the answers as they come. The frames among them all are metered."""
        inbox: queue.SimpleQueue[FromSite | None] = queue.SimpleQueue()
        with self._lock:
            self._check()
            number = next(self._numbers)
            self._inboxes[number] = inbox
        for message in messages:
            message.query = number
        self._outbox.put((messages, tally))
        try:
            yield self._answers(inbox, tally, timeout)
        finally:
            with self._lock:
                del self._inboxes[number]

    def outgoing(self) -> Iterator[ToSite]:
        beat = liveness.beat_for(self._keepalive)
        yield ToSite(welcome=Welcome(beat_seconds=beat))
        while True:
            try:
                messages, tally = self._outbox.get(timeout=beat)
            except queue.Empty:
                messages, tally = [ToSite()], Tally()
            if not self._goes_on():
                return
            for message in messages:
                tally.down += message.frame.ByteSize()
                yield message

    def take(self, incoming: Iterator[FromSite]) -> None:
        with contextlib.suppress(grpc.RpcError):
            for message in incoming:
                if not self._goes_on():
                    break
                self.heard_at = time.time()
                if inbox := self._inboxes.get(message.query):
                    inbox.put(message)
        self.end()

    def end(self, cause: str | None = None) -> None:
        """gRPC does not tell a listener why a call ended, so the silence before it must."""
        silence = min(time.time() - self.heard_at, liveness.SILENT_INTERVALS * self._keepalive)
        fault = UnreachableError(cause or causes.LOST)
        if cause is None and silence > self._keepalive:
            fault = UnreachableError(causes.SILENT, silence)
        with self._lock:
            self.fault = self.fault or fault
            for inbox in self._inboxes.values():
                inbox.put(None)
        self._outbox.put(([], Tally()))

    def _goes_on(self) -> bool:
        if not self.fault and (objection := self._objection()):
            self.end(objection)
        return not self.fault

    def _check(self) -> None:
        if self.fault:
            raise UnreachableError(str(self.fault), self.fault.silent_for)

    def _answers(
        self, inbox: "queue.SimpleQueue[FromSite | None]", tally: Tally, timeout: float | None
    ) -> Iterator[FromSite]:
        try:
            while (answer := inbox.get(timeout=timeout)) is not None:
                if answer.HasField("refusal"):
                    raise RefusedError(answer.refusal)
                if answer.HasField("unavailable"):
                    raise UnreachableError(answer.unavailable)
                tally.up += answer.frame.ByteSize()
                yield answer
        except queue.Empty:
            raise UnreachableError(causes.SILENT) from None
        self._check()
