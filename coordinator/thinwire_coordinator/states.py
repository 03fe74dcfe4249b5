"""The life of a run. Every transition is in one table."""

import enum
import threading
from collections.abc import Iterator

from thinwire_common.errors import InternalError
from thinwire_common.v1 import coordinator_pb2 as pb


class Event(enum.Enum):
    BEGIN_ROUND = enum.auto()
    END_ROUND = enum.auto()
    FINISH = enum.auto()
    FAIL = enum.auto()
    CANCEL = enum.auto()


TRANSITIONS = {
    (pb.RUN_STATE_QUEUED, Event.BEGIN_ROUND): pb.RUN_STATE_RUNNING,
    (pb.RUN_STATE_QUEUED, Event.FAIL): pb.RUN_STATE_FAILED,
    (pb.RUN_STATE_QUEUED, Event.CANCEL): pb.RUN_STATE_CANCELLED,
    (pb.RUN_STATE_RUNNING, Event.BEGIN_ROUND): pb.RUN_STATE_RUNNING,
    (pb.RUN_STATE_RUNNING, Event.END_ROUND): pb.RUN_STATE_RUNNING,
    (pb.RUN_STATE_RUNNING, Event.FINISH): pb.RUN_STATE_DONE,
    (pb.RUN_STATE_RUNNING, Event.FAIL): pb.RUN_STATE_FAILED,
    (pb.RUN_STATE_RUNNING, Event.CANCEL): pb.RUN_STATE_CANCELLED,
}
ENDED = (pb.RUN_STATE_DONE, pb.RUN_STATE_FAILED, pb.RUN_STATE_CANCELLED)


class RunRecord:
    """A run's state and its progress so far, for any number of watchers."""

    def __init__(self, run_id: str, spec: pb.RunSpec) -> None:
        self.run_id = run_id
        self.spec = spec
        self.state = pb.RUN_STATE_QUEUED
        self.result: pb.Result | None = None
        self.stop = threading.Event()
        self._progress = [pb.Progress(state=self.state)]
        self._changed = threading.Condition()

    def advance(self, event: Event, progress: pb.Progress) -> None:
        with self._changed:
            if (self.state, event) not in TRANSITIONS:
                raise InternalError(f"{event.name} cannot follow {pb.RunState.Name(self.state)}")
            self.state = progress.state = TRANSITIONS[self.state, event]
            self._progress.append(progress)
            self._changed.notify_all()

    def watch(self) -> Iterator[pb.Progress]:
        seen = 0
        while True:
            with self._changed:
                while seen == len(self._progress):
                    self._changed.wait()
                progress = self._progress[seen]
            seen += 1
            yield progress
            if progress.state in ENDED:
                return
