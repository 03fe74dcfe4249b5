"""Robust selection in one pass on this machine, over blocks of vectors or over files."""

import secrets
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from thinwire.runs.result import Result, RunReport
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.methods.subsets.coresets import Reducer, Stream
from thinwire_common.methods.subsets.regression import Regression
from thinwire_common.numerics import hashing
from thinwire_common.v1.selection_pb2 import CssTask
from thinwire_coordinator.protocols.selection import css, ending
from thinwire_data.readers.options import ReadOptions
from thinwire_data.sources.memory import move_columns
from thinwire_data.table import Table

_LARGEST = 1e60


class Selector:
    """Takes vectors as the rows of blocks. `axis` says what they are in the user's matrix."""

    def __init__(
        self, task: CssTask, axis: str, length: int, seed: int, names: list[str] | None = None
    ) -> None:
        self.task, self.axis, self.length, self.names = task, axis, length, names
        self._seed = seed
        size = 2 * css.coreset_size(task)  # a stream ends with one coreset, a cluster with several
        self._stream = Stream(Reducer(length, size, task.p, hashing.derive(seed, "coreset")))
        self._labels: dict[int, str] = {}
        self._started = time.perf_counter()

    @property
    def count(self) -> int:
        return self._stream.count

    def add(self, block: Block, labels: Sequence[str] | None = None) -> None:
        first = self.count
        self._stream.add(block)
        if labels or self._labels:
            self._labels.update(enumerate(labels or (), first))
            alive = self._stream.indices().tolist()
            self._labels = {index: self._labels.get(index, "") for index in alive}

    def result(self, again: Iterator[Block] | None = None) -> Result:
        """The choice so far. `again` is a second pass, over which the error is measured."""
        ending.check_count(opt.k, self.task.k, self.count, self.axis)
        coreset = self._stream.coreset()
        chosen = css.choose(coreset, self.task, self._seed)
        indices, vectors = coreset.indices[chosen], coreset.vectors[chosen]
        sums = None
        if again is not None:
            sums = sum(map(Regression(vectors, self.task.p).totals, again), np.zeros(2))
        labels = [self._labels[index] for index in indices.tolist()] if self._labels else None
        found = css.outcome(self.task, self.axis, indices, vectors, labels, self.names, sums)
        shape = [self.count, self.length]
        fields = {
            "run_id": secrets.token_hex(8),
            "task": found.task,
            "seed": self._seed,
            "servers": 0,
            "seconds": time.perf_counter() - self._started,
            "partition": self.axis,
            "shape": shape if self.axis == "rows" else shape[::-1],
            **found.facts,
            "bytes": {"total": 0, "up": 0, "down": 0, "setup": 0},
            "rounds": [],
        }
        return Result(found.task, found.arrays, found.labels, RunReport(fields))


def select_rows(
    locations: Sequence[str],
    options: ReadOptions,
    task: CssTask,
    seed: int,
    note: Callable[[str], None],
) -> Result:
    """The files are read one after another, and "-" is standard input."""
    height, selector = css.coreset_size(task), None
    for table in _tables(locations, options, 4 * height, note):
        selector = selector or Selector(task, "rows", table.matrix.shape[1], seed, table.columns)
        selector.add(table.matrix, table.rows)
    if selector is None:
        raise InputError("the stream has no rows")
    again = (table.matrix for table in _tables(locations, options, 4 * height, lambda _: None))
    return selector.result(again if task.evaluate else None)


def out_of_range(block: Block) -> tuple[int, int] | None:
    """The first entry that is not finite, or so large that sums of squares would overflow."""
    values = block.data if sp.issparse(block) else block
    if not values.size or (float(values.min()) >= -_LARGEST and float(values.max()) <= _LARGEST):
        return None
    entries = sp.coo_array(block.astype(np.float64))
    first = np.argmax(~(np.abs(entries.data) <= _LARGEST))
    return int(entries.row[first]), int(entries.col[first])


def _tables(
    locations: Sequence[str], options: ReadOptions, height: int, note: Callable[[str], None]
) -> Iterator[Table]:
    """Checked blocks of rows, all with the first one's columns."""
    from thinwire_data.readers.stream import row_blocks

    first = None
    for location in locations:
        start = 0
        for table in row_blocks(location, options, height):
            for text in table.notes:
                note(text)
            if not min(table.matrix.shape):
                continue
            if place := out_of_range(table.matrix):
                raise InputError(
                    f"{table.origin}, row {start + place[0] + 1}, column {place[1] + 1}, counting "
                    f"from 1: the value is not a finite number below {_LARGEST:g}"
                )
            first = first or table
            start += table.matrix.shape[0]
            yield _lined_up(table, first)


def _lined_up(table: Table, first: Table) -> Table:
    own, wanted, width = table.columns, first.columns, first.matrix.shape[1]
    if own == wanted and table.matrix.shape[1] == width:
        return table
    if not own or not wanted or sorted(own) != sorted(wanted) or len(set(own)) < len(own):
        raise InputError(f"{table.origin} does not have the same columns as {first.origin}")
    places = {name: place for place, name in enumerate(wanted)}
    positions: Array = np.array([places[name] for name in own])
    return Table(move_columns(table.matrix, positions, width), table.origin, wanted, table.rows)
