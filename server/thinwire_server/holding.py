"""A standing server's dataset, which is loaded again when it changes or when Dask loses it.

A run keeps the version that it opened. No run begins on old data in place of new data that cannot
be read: it is refused.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from pathlib import Path

from thinwire_common.errors import InputError, PeerError, ThinwireError
from thinwire_common.net import events
from thinwire_data.origins import Origin
from thinwire_data.readers.gathering.locate import NoFilesError
from thinwire_data.shard import Dataset, Shard, as_dataset
from thinwire_data.sources.dask_arrays import DaskBlocks

# Files that have rested this long are taken to be written. It is also the coarsest clock of a file
# system, so a later change always shows.
SETTLING_SECONDS = 2.0
_MOST_WAITS = 5
_LOOK_SECONDS = 1.0
_RETRY_SECONDS = 10.0
# Listing a folder of many files takes at most this part of an idle server's time.
_LOOKING_PART = 0.02
_CHANGED = "the dataset {!r} has changed, and cannot be loaded"
_LOST = "the site's Dask cluster has lost the dataset {!r}"


class _UnfinishedError(InputError):
    """Its words quote no data, so they may leave the site."""


class Holding:
    def __init__(self, name: str, origin: Origin) -> None:
        self._name, self._origin = name, origin
        self._is_pipe = origin.is_pipe()
        self._reloads = origin.reloads and not self._is_pipe
        self._lock = threading.Lock()
        self._looking_seconds = 0.0
        self._version = self._look()
        self.at_hand: Dataset | None = self._read()
        self._has_whole_lines = _are_whole(endings := origin.line_endings())
        for path in (path for path, is_ended in endings.items() if not is_ended):
            text = f"{path.name} does not end with a line break; check that it is not cut short"
            events.emit("note", dataset=name, text=text)
        self._rows = _rows_of(self.at_hand)
        self._shrinkage: list[str] = []  # a note, if the last load has fewer rows
        self.problem = ""  # why no run can begin, in words that may leave the site
        self.is_lost = False
        self._logged_cause = ""

    def current(self) -> tuple[Dataset, list[str]]:
        """For a run that begins, with what its user should know. Waits for new data to load."""
        with self._lock:
            version = self._refresh(insists=True)
            if self.at_hand is None:
                raise (PeerError if self.is_lost else InputError)(self.problem)
            gone = f"{self._origin.location} is gone, so the run used what was last read from it"
            return self.at_hand, [gone] * (self._reloads and version is None) + self._shrinkage

    def watch(self, is_idle: Callable[[], bool], stop: threading.Event) -> None:
        """Loads ahead of the next run, unless that would put two versions in memory."""
        pause = _LOOK_SECONDS
        while not stop.wait(pause):
            with self._lock:
                self._notice_loss()
                if self.is_lost or is_idle():
                    self._refresh(insists=self.is_lost)
            pause = _RETRY_SECONDS if self.is_lost else _LOOK_SECONDS
            pause = max(pause, self._looking_seconds / _LOOKING_PART)

    def _refresh(self, insists: bool) -> Hashable | None:
        """`insists` tries again what has failed, though the data is as it was then."""
        self._notice_loss()
        if self.at_hand and not self._reloads:
            return self._version
        version = None
        try:
            version = self._look()
            is_new = version is not None and version != self._version
            if is_new or (insists and self.at_hand is None):
                version = self._reload(version)
        except Exception as error:  # whatever a reader makes of a broken file
            self._fail(error)
            if version is None and self._reloads:
                self._version = None  # so that whatever is found next is new
        return version

    def _look(self) -> Hashable | None:
        started = time.perf_counter()
        version = self._origin.version()
        self._looking_seconds = time.perf_counter() - started
        return version

    def _reload(self, version: Hashable | None) -> Hashable | None:
        if self._is_pipe or not (self._reloads or version == self._version):
            raise _UnfinishedError("what was loaded is no longer there; restart the server")
        self.at_hand = None  # first, so that its memory is free
        for _ in range(_MOST_WAITS):
            if version != self._version:
                self._version = version
                time.sleep(SETTLING_SECONDS)
            if (version := self._look()) == self._version:
                dataset = self._read_whole()
                if (version := self._look()) == self._version:
                    self.at_hand, self.is_lost = dataset, False
                    self.problem = self._logged_cause = ""
                    self._compare_rows(_rows_of(dataset))
                    return version
        raise _UnfinishedError("it is still being written; try again when that is done")

    def _compare_rows(self, rows: int) -> None:
        """A folder that has lost a file, or an export that stopped early, looks like new data."""
        said = f"its data has changed, and now has {rows:,} rows where it had {self._rows:,}"
        self._shrinkage, self._rows = [said] * (rows < self._rows), rows

    def _read_whole(self) -> Dataset:
        """A writer that stalls or dies mostly does so within a line, which may still parse."""
        endings = self._origin.line_endings()
        for path in (path for path, is_ended in endings.items() if not is_ended):
            if self._has_whole_lines:
                raise _UnfinishedError(
                    f"{path.name} seems cut short, since it no longer ends with a line break; "
                    "if it is whole, add one"
                )
        dataset = self._read()
        self._has_whole_lines = _are_whole(endings)
        return dataset

    def _read(self) -> Dataset:
        content = self._origin.read()
        dataset = as_dataset(content)
        for note in getattr(content, "notes", ()):
            events.emit("note", dataset=self._name, text=note)
        if isinstance(dataset, Shard) and (dataset.has_gaps or dataset.table.text):
            text = "it has gaps or text, which a run must prepare"
            events.emit("note", dataset=self._name, text=text)
        events.emit("loaded", dataset=self._name, source=self._origin.location)
        return dataset

    def _notice_loss(self) -> None:
        source = self.at_hand.source if isinstance(self.at_hand, Shard) else None
        if isinstance(source, DaskBlocks) and source.is_lost():
            self.at_hand, self.is_lost = None, True
            self.problem = _LOST.format(self._name)
            events.alert("data_lost", dataset=self._name)

    def _fail(self, error: Exception) -> None:
        """A reader's error may quote cells, so only the site's log has it."""
        self.at_hand = None
        self.is_lost = self.is_lost or isinstance(error, PeerError)
        lead = (_LOST if self.is_lost else _CHANGED).format(self._name)
        told = f"the site's own log gives the place in {self._origin.location} and the cause"
        if isinstance(error, _UnfinishedError | NoFilesError | PeerError):
            told = str(error)
        self.problem = f"{lead}: {told}"
        cause = str(error) if isinstance(error, ThinwireError) else repr(error)
        if cause != self._logged_cause:
            self._logged_cause = cause
            events.alert("load_failed", dataset=self._name, error=cause)


def _rows_of(dataset: Dataset) -> int:
    return dataset.shape[0] if isinstance(dataset, Shard) else 0


def _are_whole(endings: dict[Path, bool]) -> bool:
    return bool(endings) and all(endings.values())


@contextlib.contextmanager
def watched(holdings: Iterable[Holding], is_idle: Callable[[], bool]) -> Iterator[None]:
    stop = threading.Event()
    for holding in holdings:
        threading.Thread(target=holding.watch, args=[is_idle, stop], daemon=True).start()
    try:
        yield
    finally:
        stop.set()
