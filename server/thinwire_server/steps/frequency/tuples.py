"""The counts of a matrix's sets of k columns, computed on the way and never stored.

The count of a set J is the sum over rows v of g(v[J]). Sets are visited in lexicographic order,
depth first. A prefix is held as one entry for each row that has all of its columns, and extending
it by a column visits each entry of the matrix at most once. So each of the k levels holds no more
than the matrix does, or one batch, whichever is larger.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import binom

from thinwire_common import limits
from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError, LimitError
from thinwire_common.methods.counts.tuple_rules import Combiner, combiner_of
from thinwire_common.numerics import hashing
from thinwire_common.v1.frequency_pb2 import TupleRule
from thinwire_server.session import Session
from thinwire_server.steps.frequency.sampler import Counts, Stretch, is_among, negative_count

_BATCH = 1 << 15
# Some hours for one scan.
_MOST_VISITS = 1e11
_MOST_DIGITS = 250


@dataclass(frozen=True)
class _Prefixes:
    """Sets of columns, each with a run of matches: the rows that have all its columns."""

    columns: Array  # a row for each set
    bounds: Array  # where each set's matches begin, and the last end
    entries: Array  # each match's entry in the set's last column
    values: Array  # g so far


class TupleCounts(Counts):
    """A piece is all the sets with the same first column."""

    def __init__(self, session: Session, rule: TupleRule) -> None:
        self._combiner = combiner_of(rule)
        self._check = session.checkpoint()
        matrix = _entries(session, self._combiner)
        self.width, self.pieces = rule.size, matrix.shape[1]
        lengths = np.diff(matrix.indptr)
        _check_size(session, rule, lengths)
        self._values = matrix.data
        self._columns = matrix.indices.astype(np.int64)
        rows = np.repeat(np.arange(len(lengths)), lengths)
        self._cells = rows * self.pieces + self._columns  # ascending
        self._later = matrix.indptr[rows + 1] - np.arange(len(rows)) - 1  # in the entry's row
        self._by_column = np.argsort(self._columns, kind="stable")
        self._heights = np.bincount(self._columns, minlength=self.pieces)
        self._column_starts = np.cumsum(self._heights) - self._heights
        self._factors = hashing.words(0, np.arange(self.width))[:, 0]
        self._settled = np.empty(0, np.uint64)

    def scan(self, pieces: Array) -> Iterator[Stretch]:
        pieces = pieces[self._heights[pieces] > 0]
        for batch in _batches(self._heights[pieces]):
            for columns, counts in self._complete(self._single(pieces[batch])):
                kept = (counts > 0) & ~is_among(self._hashes(columns), self._settled)
                if kept.any():
                    yield Stretch(columns[kept, 0], columns[kept], counts[kept])

    def counts_at(self, places: Array) -> Array:
        """Only the rows of each set's rarest column are searched."""
        if np.any(places >= self.pieces) or np.any(np.diff(places) <= 0):
            raise InputError("a tuple's columns are out of range or out of order")
        counts = np.zeros(len(places))
        rarest = places[np.arange(len(places)), self._heights[places].argmin(axis=1)]
        for batch in _batches(self._heights[rarest]):
            self._check()
            counts[batch] = self._count(places[batch], rarest[batch])
        return counts

    def settle(self, places: Array) -> Array:
        self._settled = np.union1d(self._settled, self._hashes(places))
        return places[:, 0]

    def _single(self, columns: Array) -> _Prefixes:
        heights = self._heights[columns]
        entries = self._by_column[_ranges(self._column_starts[columns], heights)]
        bounds = np.concatenate([[0], np.cumsum(heights)])
        return _Prefixes(columns[:, None], bounds, entries, self._values[entries])

    def _complete(self, prefixes: _Prefixes) -> Iterator[tuple[Array, Array]]:
        """Every set that begins with one of the prefixes, and its count."""
        self._check()
        missing = self.width - prefixes.columns.shape[1]
        if not missing:
            yield prefixes.columns, np.add.reduceat(prefixes.values, prefixes.bounds[:-1])
            return
        # The next column must leave enough of its row for those after it.
        choices = np.maximum(self._later[prefixes.entries] - (missing - 1), 0)
        sizes = np.add.reduceat(choices, prefixes.bounds[:-1])
        for batch in _batches(sizes):
            if sizes[batch].any():
                yield from self._complete(self._extend(prefixes, batch, choices, sizes[batch]))

    def _extend(self, prefixes: _Prefixes, batch: slice, choices: Array, sizes: Array) -> _Prefixes:
        matches = slice(prefixes.bounds[batch.start], prefixes.bounds[batch.stop])
        entries = _ranges(prefixes.entries[matches] + 1, choices[matches])
        values = np.repeat(prefixes.values[matches], choices[matches])
        self._combiner.join(values, self._values[entries], out=values)
        codes = np.repeat(np.arange(len(sizes)) * self.pieces, sizes) + self._columns[entries]
        # NumPy sorts 16-bit integers by radix.
        is_narrow = len(sizes) * self.pieces <= 1 << 16
        order = np.argsort(codes.astype(np.uint16) if is_narrow else codes, kind="stable")
        codes = codes[order]
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        parents, added = np.divmod(codes[starts], self.pieces)
        columns = np.column_stack([prefixes.columns[batch][parents], added])
        return _Prefixes(columns, np.append(starts, len(codes)), entries[order], values[order])

    def _count(self, sets: Array, rarest: Array) -> Array:
        owners = np.repeat(np.arange(len(sets)), self._heights[rarest])
        row_cells = self._cells[self._single(rarest).entries] - rarest[owners]
        values = None
        for columns in sets.T:
            cells = row_cells + columns[owners]
            entries = np.searchsorted(self._cells[:-1], cells)
            found = np.where(self._cells[entries] == cells, self._values[entries], 0)
            values = found if values is None else self._combiner.join(values, found)
        return np.bincount(owners, values, len(sets))

    def _hashes(self, sets: Array) -> Array:
        """64 bits for each set. A rare collision would cost one set its place in the draws."""
        return np.asarray(sets.astype(np.uint64) @ self._factors)


def _entries(session: Session, combiner: Combiner) -> Block:
    """The share as a sparse matrix that stores every entry which g can tell from none."""
    share = session.share
    _refuse_negative(session)
    blocks = share.map_raw(lambda block, _: sp.csr_array(block.astype(np.float64)))
    matrix = sp.vstack([sp.csr_array((0, share.shape[1])), *blocks], "csr")
    matrix.eliminate_zeros()
    matrix.sort_indices()
    if combiner.sees_presence_only:
        matrix.data[:] = 1
    if combiner.vanishes:
        return matrix
    limits.check_shape(*matrix.shape)
    full = sp.csr_array(np.ones(matrix.shape))
    full.data[:] = dense(matrix).ravel()
    return full


def _refuse_negative(session: Session) -> None:
    """The shard is searched as it was loaded, so that the place named is that in the file."""

    def first_negative(block: Block, start: int) -> tuple[int, int, float] | None:
        rows, columns = (block < 0).nonzero()
        if not len(rows):
            return None
        return start + int(rows[0]), int(columns[0]), float(block[rows[0], columns[0]])

    for row, column, value in filter(None, session.shard.source.map_blocks(first_negative)):
        raise negative_count(session, f"{session.shard.locate(row, column)},", value)


def _check_size(session: Session, rule: TupleRule, lengths: Array) -> None:
    origin, largest = session.shard.table.origin, session.shard.magnitude
    if (visits := binom(lengths[lengths >= rule.size], rule.size).sum()) > _MOST_VISITS:
        raise LimitError(
            f"{origin}: its rows hold {visits:.3g} sets of {rule.size} entries, and the limit is "
            f"{_MOST_VISITS:g}; choose a smaller k or fewer columns"
        )
    if rule.combine == "product" and largest and rule.size * abs(np.log10(largest)) > _MOST_DIGITS:
        raise InputError(
            f"{origin}: products of {rule.size} values as large as {largest:g} are outside the "
            "range of a 64-bit number; rescale the data"
        )


def _ranges(starts: Array, lengths: Array) -> Array:
    """The ranges of integers, one after another."""
    ends = np.cumsum(lengths)
    return np.asarray(np.repeat(starts - (ends - lengths), lengths) + np.arange(lengths.sum()))


def _batches(sizes: Array) -> Iterator[slice]:
    """Runs of items whose sizes add up to at most one batch, or of one larger item."""
    ends, start = np.cumsum(sizes), 0
    while start < len(sizes):
        stop = int(np.searchsorted(ends, ends[start] - sizes[start] + _BATCH, "right"))
        yield slice(start, max(stop, start + 1))
        start = max(stop, start + 1)
