"""The life of a run. Every transition is in one table."""

import enum
import threading
from collections.abc import Callable, Iterator

from thinwire_common.errors import InternalError
from thinwire_common.v1 import coordinator_pb2 as pb
from thinwire_common.v1.server_pb2 import Failure
from thinwire_coordinator.links.timing import Stop
from thinwire_coordinator.runs.store import Entry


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
_LOOK_UP_SECONDS = 1.0


class RunRecord:
    """An unfinished run's state and progress, for any number of watchers."""

    def __init__(self, info: pb.RunInfo, spec: pb.RunSpec, is_resumed: bool = False) -> None:
        self.run_id = info.run_id
        self.spec = spec
        self.is_resumed = is_resumed
        self.stop = Stop()
        self._info = info
        self._under_way: Entry | None = None
        self._progress = [pb.Progress(state=info.state)]
        self._changed = threading.Condition()

    def info(self) -> pb.RunInfo:
        with self._changed:
            info = pb.RunInfo()
            info.CopyFrom(self._info)
            info.bytes += self._under_way.bytes if self._under_way else 0
            return info

    def begin_round(self, entry: Entry) -> None:
        with self._changed:
            self.stop.check()
            self._advance(Event.BEGIN_ROUND, pb.Progress(began=entry.name))
            self._info.round, self._under_way = entry.name, entry

    def end_round(self, traffic: pb.RoundTraffic) -> None:
        with self._changed:
            self.stop.check()
            self._advance(Event.END_ROUND, pb.Progress(ended=traffic))
            self._info.rounds.append(traffic)
            self._info.rounds_done += 1
            self._info.bytes += sum(server.up + server.down for server in traffic.servers)
            self._info.round, self._under_way = "", None

    def end(
        self, event: Event, failure: Failure | None, keep: Callable[[pb.RunInfo], None]
    ) -> bool:
        """False if the run was stopped before. No watcher hears of the end until it is kept."""
        with self._changed:
            if self.stop.is_set():
                return False
            self._advance(event, pb.Progress(failure=failure))
            if failure:
                self._info.failure.CopyFrom(failure)
            self.stop.set()
            keep(self.info())
            return True

    def suspend(self) -> None:
        """Stop work and leave the run unfinished, for the next coordinator."""
        with self._changed:
            self.stop.set()
            self._changed.notify_all()

    def watch(self, is_wanted: Callable[[], bool]) -> Iterator[pb.Progress]:
        """Ends with the run, with its suspension, or when the watcher has gone."""
        seen, is_over = 0, False
        while not is_over and is_wanted():
            with self._changed:
                if seen == len(self._progress) and not self.stop.is_set():
                    self._changed.wait(_LOOK_UP_SECONDS)
                news, is_over = self._progress[seen:], self.stop.is_set()
            seen += len(news)
            yield from news

    def _advance(self, event: Event, progress: pb.Progress) -> None:
        state = self._info.state
        if (state, event) not in TRANSITIONS:
            raise InternalError(f"{event.name} cannot follow {pb.RunState.Name(state)}")
        self._info.state = progress.state = TRANSITIONS[state, event]
        self._progress.append(progress)
        self._changed.notify_all()


def past_progress(info: pb.RunInfo) -> Iterator[pb.Progress]:
    """What a watcher of a run that has ended would have seen."""
    yield pb.Progress(state=pb.RUN_STATE_QUEUED)
    for traffic in info.rounds:
        yield pb.Progress(state=pb.RUN_STATE_RUNNING, began=traffic.name)
        yield pb.Progress(state=pb.RUN_STATE_RUNNING, ended=traffic)
    yield pb.Progress(state=info.state, failure=info.failure if info.HasField("failure") else None)
