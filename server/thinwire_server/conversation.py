"""The runs that a server is in the middle of. Each request is performed once, and in order."""

import threading
import time
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any

from thinwire_common import limits
from thinwire_common.errors import RefusedError
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.wire import envelope
from thinwire_common.wire.envelope import ForgottenError
from thinwire_server.models import Remains
from thinwire_server.policy import Policy
from thinwire_server.session import Session, Site
from thinwire_server.steps.registry import perform

# A conversation past these is dropped; its run only has to send its requests again.
_MOST_OPEN = 2 * limits.CONCURRENT_RUNS
_IDLE_SECONDS = 3600.0
# The rest of a model follows the last step at once, or never.
_REMAINS_SECONDS = 60.0
_MISSING = "the run's earlier requests are missing"


@dataclass(frozen=True)
class Answer:
    reply: pb.Reply
    dataset: str = ""
    task: str = ""
    revealed: tuple[str, ...] = ()
    masks: dict[str, Any] = field(default_factory=dict)  # for the audit log; empty in an open run


class Conversation:
    def __init__(self, session: Session, policy: Policy) -> None:
        self.cancelled = session.cancelled
        self.dataset = self.task = ""
        self.used_at = time.monotonic()
        self._session: Session | None = session
        self.remains: Remains | None = None  # of a run that is over, until its model is complete
        self._policy = policy
        self._lock = threading.Lock()
        self._next = 0
        self._latest: tuple[int, Answer] | None = None

    @property
    def is_over(self) -> bool:
        return self._session is None

    @property
    def is_idle(self) -> bool:
        return not self._lock.locked() and time.monotonic() - self.used_at > _IDLE_SECONDS

    def answer(self, request: pb.Request) -> Answer:
        """A repeat waits for the first, and gets the same answer."""
        digest = hash(request.SerializeToString(deterministic=True))
        with self._lock:
            if self._latest and self._latest[0] == digest:
                return self._latest[1]
            session = self._session
            if session and session.masked and request.sequence == self._next - 1:
                raise RefusedError(
                    f"request {request.sequence} of this masked run was another one before"
                )
            remains = self.remains
            if remains and request.sequence == self._next and request.core.HasField("keep_model"):
                kept = remains.complete(request.core.keep_model)
                reply = envelope.wrap(kept, pb.Reply(sequence=request.sequence))
                self._latest, self.remains = (digest, Answer(reply, self.dataset, self.task)), None
                return self._latest[1]
            if session is None or request.sequence != self._next:
                raise ForgottenError(_MISSING)
            try:
                self._latest = digest, self._perform(session, request)
            except BaseException:
                self._session = self._latest = None  # the step may have left it half changed
                raise
            finally:
                self.dataset, self.used_at = session.dataset_name, time.monotonic()
                self.task = session.task
            self._next += 1
            if request.last:
                self._session = None
                self.remains = None if request.core.HasField("keep_model") else session.remains()
            return self._latest[1]

    def _perform(self, session: Session, request: pb.Request) -> Answer:
        session.checkpoint()()
        session.revealed.clear()
        reply = envelope.wrap(perform(session, request), pb.Reply(sequence=request.sequence))
        self._policy.check(session)
        masks = session.masked.audit_fields() if session.masked else {}
        return Answer(reply, session.dataset_name, session.task, tuple(session.revealed), masks)


class Conversations:
    def __init__(self, site: Site, policy: Policy) -> None:
        self._site = site
        self._policy = policy
        self._by_run: OrderedDict[int, Conversation] = OrderedDict()
        self._lock = threading.Lock()

    def count(self) -> int:
        with self._lock:
            return sum(not conversation.is_over for conversation in self._by_run.values())

    def find(self, request: pb.Request) -> Conversation:
        """A first request begins the run afresh."""
        with self._lock:
            if request.sequence == 0:
                self._drop(request.run)
                self._make_room()
                session = Session(self._site, request.run)
                self._by_run[request.run] = Conversation(session, self._policy)
            if request.run not in self._by_run:
                raise ForgottenError(_MISSING)
            self._by_run.move_to_end(request.run)
            return self._by_run[request.run]

    def release(self, run: int) -> None:
        with self._lock:
            self._drop(run)

    def release_all(self) -> None:
        with self._lock:
            for run in list(self._by_run):
                self._drop(run)

    def _make_room(self) -> None:
        for run in [run for run, conversation in self._by_run.items() if conversation.is_idle]:
            self._drop(run)
        for conversation in self._by_run.values():
            if time.monotonic() - conversation.used_at > _REMAINS_SECONDS:
                conversation.remains = None
        if len(self._by_run) >= _MOST_OPEN:
            # Those that are over are kept only in case their last reply was lost.
            self._drop(min(self._by_run, key=lambda run: not self._by_run[run].is_over))

    def _drop(self, run: int) -> None:
        if conversation := self._by_run.pop(run, None):
            conversation.cancelled.set()
