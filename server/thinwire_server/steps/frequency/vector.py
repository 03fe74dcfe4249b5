"""A shard of one column as counts, keyed by position or by its row labels."""

import bisect
import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.methods.counts.count_functions import CountFunction, log_sum
from thinwire_common.native import library, powers
from thinwire_common.wire import codec, key_sets
from thinwire_data.share import Share
from thinwire_data.sources.memory import InMemory
from thinwire_server.session import Session
from thinwire_server.steps.frequency.sampler import Counts, Stretch, is_among, negative_count

T = TypeVar("T")

_PIECE = 256
_TILE = 128 * _PIECE  # stays in cache
_BLOCK = 4096 * _PIECE
_PIECES_AT_ONCE = 1024
# Sorted keys compress by what they share with their neighbours, so the sample is of whole runs.
_SAMPLE_RUNS = 8
_RUN_KEYS = 2048


class VectorCounts(Counts):
    width = 1

    def __init__(self, session: Session) -> None:
        shard, source = session.shard, session.shard.source
        if shard.shape[1] != 1:
            raise InputError(
                f"{shard.table.origin} has {shard.shape[1]:,} columns, not 1 of counts"
            )
        if isinstance(source, InMemory):
            source = InMemory(dense(source.matrix), least_rows=_BLOCK)
        self._session = session
        self._share = Share(shard, source, session.checkpoint())
        self._settled = np.empty(0, np.int64)
        self.pieces = -(-shard.shape[0] // _PIECE)

    def weigh_all(self, function: CountFunction) -> Array:
        totals = np.full(self.pieces, -np.inf)
        for start, negative, logs in self._share.map_raw(
            lambda block, start: (start, *_weigh_block(dense(block)[:, 0], start, function))
        ):
            if negative is not None:
                raise self._refusal(start + negative)
            own = totals[start // _PIECE :][: len(logs)]
            logs[:1] = np.logaddexp(own[:1], logs[:1])  # a piece may begin in the block before
            own[:] = logs
        return totals

    def scan(self, pieces: Array) -> Iterator[Stretch]:
        is_in_memory = isinstance(self._share.source, InMemory)
        step = _PIECES_AT_ONCE if is_in_memory else len(pieces)  # each group is a pass over a file
        for first in range(0, len(pieces), step):
            gather = functools.partial(_gather_pieces, pieces[first : first + step])
            for rows, counts in self._search(gather):
                kept = np.flatnonzero(counts)
                kept = kept[~is_among(rows[kept], self._settled)]
                if len(kept):
                    yield Stretch(rows[kept] // _PIECE, rows[kept, None], counts[kept])

    def counts_at(self, places: Array) -> Array:
        counts = np.zeros(len(places))
        for inside, found in self._search(functools.partial(_gather_rows, places[:, 0])):
            counts[inside] = found
        return counts

    def settle(self, places: Array) -> Array:
        self._settled = np.sort(np.concatenate([self._settled, places[:, 0]]))
        return np.asarray(places[:, 0] // _PIECE)

    def _search(self, gather: Callable[[Block, int], T]) -> Iterable[T]:
        """In memory, the whole vector serves as one block."""
        source = self._share.source
        if isinstance(source, InMemory):
            return [gather(source.matrix, 0)]
        return self._share.map_raw(gather)

    def _refusal(self, row: int) -> InputError:
        table = self._session.shard.table
        key = repr(table.rows[row]) if table.rows else f"key {row} (counting from 0)"
        value = self.counts_at(np.array([[row]]))[0]
        return negative_count(self._session, f"{table.origin}: the count of {key}", value)


class KeyedCounts(VectorCounts):
    """Keys are found by bisection. The reader of counts sorts them, so no index need be built."""

    width = key_sets.TEXT

    def __init__(self, session: Session) -> None:
        super().__init__(session)
        table = session.shard.table
        self._labels = self._ascending = table.rows or []
        self._order: Array | None = None
        if not _is_ascending(self._labels):
            order = sorted(range(len(self._labels)), key=self._labels.__getitem__)
            self._order, self._ascending = np.array(order), [self._labels[row] for row in order]
            for key, following in itertools.pairwise(self._ascending):
                if key == following:
                    named = "a key" if session.site.withholds_raw else f"the key {key!r}"
                    raise InputError(
                        f"{table.origin}: {named} appears twice; {opt.format('counts')} adds "
                        "repeats up"
                    )

    def places_of(self, keys: Array) -> Array:
        """-1 for a key that the site lacks."""
        known, last = self._ascending, len(self._ascending) - 1
        ranks = np.array([bisect.bisect_left(known, key, hi=last) for key in keys], np.int64)
        held = np.array([known[rank] for rank in ranks.tolist()], object) == keys
        return np.where(held, ranks if self._order is None else self._order[ranks], -1)[:, None]

    def keys_at(self, places: Array) -> Array:
        return np.array([self._labels[row] for row in places[:, 0].tolist()], object)

    def key_bytes(self) -> int:
        known = self._ascending
        starts = range(0, len(known), max(len(known) // _SAMPLE_RUNS, _RUN_KEYS))
        sample = [key for start in starts for key in known[start : start + _RUN_KEYS]]
        return round(codec.encode_labels(sample).ByteSize() * len(known) / len(sample))


def _is_ascending(labels: list[str]) -> bool:
    return all(map(operator.lt, labels, itertools.islice(labels, 1, None)))


def _gather_rows(rows: Array, block: Block, start: int) -> tuple[Array, Array]:
    """Which of the rows are in the block, and their counts."""
    inside = np.flatnonzero((start <= rows) & (rows < start + block.shape[0]))
    return inside, dense(block)[:, 0][rows[inside] - start]


def _gather_pieces(pieces: Array, block: Block, start: int) -> tuple[Array, Array]:
    """The pieces' rows that are in the block, and their counts."""
    near = pieces[(start < (pieces + 1) * _PIECE) & (pieces * _PIECE < start + block.shape[0])]
    rows = (near[:, None] * _PIECE + np.arange(_PIECE)).ravel()
    inside, counts = _gather_rows(rows, block, start)
    return rows[inside], counts


def _weigh_block(counts: Array, start: int, function: CountFunction) -> tuple[int | None, Array]:
    """The first negative count's place, if any, and the logarithm of each piece's weight."""
    before, after = start % _PIECE, -(start + len(counts)) % _PIECE
    padded = np.pad(counts, (before, after)) if before or after else counts
    # A shard's values are at most 1e60, so powers up to the fourth need no logarithms.
    power = int(function.power) if function.power in (2, 3, 4) else 0
    step, sums = len(padded) if power and library.is_loaded() else _TILE, [np.zeros(0)]
    for first in range(0, len(padded), max(step, 1)):
        tile = padded[first : first + step].reshape(-1, _PIECE)
        own = _power_sums(tile, power) if power else _log_sums(tile, function)
        if own is None:
            return int(np.argmax(counts < 0)), sums[0]
        sums.append(own)
    with np.errstate(divide="ignore"):
        return None, np.log(np.concatenate(sums)) if power else np.concatenate(sums)


def _power_sums(rows: Array, power: int) -> Array | None:
    if library.is_loaded():
        return powers.power_sums(rows, power)
    rows = rows.astype(np.float64, copy=False)
    left = rows if power == 2 else np.square(rows)
    return None if rows.min() < 0 else np.asarray(np.vecdot(left, left if power == 4 else rows))


def _log_sums(rows: Array, function: CountFunction) -> Array | None:
    rows = rows.astype(np.float64, copy=False)
    return None if rows.min() < 0 else log_sum(function.log_weights(rows))
