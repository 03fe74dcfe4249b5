"""The transport to a site that dials in. It outlasts the site's calls."""

import contextlib
import threading
import time

from thinwire_common.errors import RefusedError
from thinwire_common.net import causes, liveness
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.dial_pb2 import FromSite, ToSite
from thinwire_common.wire import framing
from thinwire_common.wire.meter import Tally
from thinwire_coordinator.links.site_call import SiteCall
from thinwire_coordinator.links.transport import (
    QUICK_SECONDS,
    Contact,
    Exchanges,
    UnreachableError,
)

# A site that was running before the coordinator started has dialled again by then.
_GATHERING_SECONDS = 3 * liveness.LONGEST_REDIAL_SECONDS
_ABSENT = "it has not dialled in"


class DiallingTransport:
    def __init__(self, name: str, keepalive: float) -> None:
        self._name = name
        self._longest_silence = liveness.SILENT_INTERVALS * keepalive
        self._call: SiteCall | None = None  # the latest, which may have ended
        self._objection = ""  # to its certificate, when it last dialled
        self._has_answered = False
        self._is_closed = False
        self._exchanges = Exchanges()
        self._created_at = time.monotonic()
        self._changed = threading.Condition()

    def admit(self, call: SiteCall) -> None:
        """Of two sites with one name, the first keeps its place for as long as it is alive."""
        if rival := self._rival_of(call):
            self._probe(rival)
        with self._changed:
            if self._is_closed:
                raise UnreachableError(causes.STOPPING)
            if self._rival_of(call):
                raise RefusedError(f"another site named {self._name!r} is already connected")
            if self._call:
                self._call.end(causes.LOST)
            self._call, self._has_answered, self._objection = call, False, ""
            self._changed.notify_all()

    def turn_away(self, objection: str) -> None:
        """Runs need not wait for it, unless it was last let in with another certificate."""
        with self._changed:
            if self._call is None or str(self._call.fault) == objection:
                self._objection = objection
                self._changed.notify_all()

    def exchange(self, frames: list[pb.RequestFrame], tally: Tally) -> list[pb.ReplyFrame]:
        if not self._has_answered:
            # A request that cannot be taken must not be metered.
            self._await_answer(self._current(), None)
        messages = [ToSite(frame=frame) for frame in frames]
        with self._exchanges, self._current().asking(messages, tally) as answers:
            return list(framing.bounded(framing.one_message(answer.frame for answer in answers)))

    def ping(self, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        call = self._current(timeout)
        self._await_answer(call, max(deadline - time.monotonic(), 0))

    def release(self, run: int) -> None:
        self._current().tell(ToSite(release=pb.ReleaseRequest(run=run)))

    def inventory(self) -> pb.InventoryReply:
        query = ToSite(inventory=pb.InventoryRequest())
        with self._exchanges.excusing_silence():
            return _ask(self._current(), query, QUICK_SECONDS).inventory

    def contact(self) -> Contact:
        if (call := self._call) is None:
            return Contact(dials_in=True)
        return Contact(call.heard_at, call.greeting.version, dials_in=True)

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            if self._call:
                self._call.end("the coordinator is stopping")
            self._changed.notify_all()

    def _await_answer(self, call: SiteCall, timeout: float | None) -> None:
        _ask(call, ToSite(ping=pb.PingRequest()), timeout)
        self._has_answered = call is self._call

    def _current(self, wait: float = 0) -> SiteCall:
        with self._changed:
            self._changed.wait_for(
                lambda: self._is_closed or self._objection or self._is_connected(), wait
            )
            if self._call and self._is_connected():
                return self._call
            if self._objection:
                raise RefusedError(self._objection)
            if self._call:
                raise UnreachableError(f"{self._call.fault}, and {_ABSENT} since")
            is_overdue = time.monotonic() - self._created_at > _GATHERING_SECONDS
            raise UnreachableError(_ABSENT, never_reached=is_overdue)

    def _is_connected(self) -> bool:
        return self._call is not None and self._call.fault is None

    def _rival_of(self, call: SiteCall) -> SiteCall | None:
        """The open call of another process."""
        latest = self._call
        is_rival = latest and not latest.fault and latest.greeting.process != call.greeting.process
        return latest if is_rival else None

    def _probe(self, call: SiteCall) -> None:
        """Waits for its answer or its end. A machine that lost power leaves a call open a while."""
        with contextlib.suppress(UnreachableError, RefusedError):
            _ask(call, ToSite(ping=pb.PingRequest()), 2 * self._longest_silence)


def _ask(call: SiteCall, query: ToSite, timeout: float | None) -> FromSite:
    with call.asking([query], Tally(), timeout) as answers:
        return next(answers)
