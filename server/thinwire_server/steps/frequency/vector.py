"""A shard of one column as counts, keyed by position or by its row labels."""

import bisect
import itertools
import operator
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from thinwire_common import codec, key_sets
from thinwire_common.arrays import Array, Block
from thinwire_common.count_functions import CountFunction, log_sum
from thinwire_common.errors import InputError
from thinwire_server.blocks import InMemory, dense
from thinwire_server.session import Session
from thinwire_server.share import Share
from thinwire_server.steps.frequency.sampler import Counts, Stretch, negative_count

_PIECE = 256
_TILE = 128 * _PIECE  # stays in cache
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
        if isinstance(source, InMemory) and sp.issparse(source.matrix):
            source = InMemory(dense(source.matrix))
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
            shared = np.logaddexp(own[0], logs[0])  # a piece may begin in the block before
            own[:], own[0] = logs, shared
        return totals

    def scan(self, pieces: Array) -> Iterator[Stretch]:
        def gather(block: Block, start: int) -> tuple[Array, Array] | None:
            first, last = np.searchsorted(
                pieces, [start // _PIECE, -(-(start + block.shape[0]) // _PIECE)]
            )
            if first == last:
                return None
            rows = (pieces[first:last, None] * _PIECE + np.arange(_PIECE)).ravel()
            rows = rows[(start <= rows) & (rows < start + block.shape[0])]
            return rows, dense(block)[rows - start, 0]

        for rows, counts in _joined(self._share.map_raw(gather)):
            kept = (counts > 0) & ~np.isin(rows, self._settled, assume_unique=True)
            if kept.any():
                yield Stretch(rows[kept] // _PIECE, rows[kept, None], counts[kept])

    def counts_at(self, places: Array) -> Array:
        rows, source = places[:, 0], self._share.source
        counts = np.zeros(len(rows))

        def gather(block: Block, start: int) -> tuple[Array, Array]:
            inside = np.flatnonzero((start <= rows) & (rows < start + block.shape[0]))
            return inside, dense(block)[rows[inside] - start, 0]

        in_memory = isinstance(source, InMemory)
        for inside, found in (
            [gather(source.matrix, 0)] if in_memory else self._share.map_raw(gather)
        ):
            counts[inside] = found
        return counts

    def settle(self, places: Array) -> Array:
        self._settled = np.concatenate([self._settled, places[:, 0]])
        return np.asarray(places[:, 0] // _PIECE)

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
                        f"{table.origin}: {named} appears twice; --format counts adds repeats up"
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


def _joined(parts: Iterator[tuple[Array, Array] | None]) -> Iterator[tuple[Array, ...]]:
    """Small parts are put together, because each stretch has a fixed cost."""
    waiting, size = [], 0
    for part in filter(None, parts):
        waiting.append(part)
        size += len(part[0])
        if size >= 8 * _TILE:
            yield tuple(map(np.concatenate, zip(*waiting, strict=True)))
            waiting, size = [], 0
    if waiting:
        yield tuple(map(np.concatenate, zip(*waiting, strict=True)))


def _weigh_block(counts: Array, start: int, function: CountFunction) -> tuple[int | None, Array]:
    """The first negative count's place, if any, and the logarithm of each piece's weight."""
    before, after = start % _PIECE, -(start + len(counts)) % _PIECE
    padded = np.pad(counts, (before, after)) if before or after else counts
    logs = []
    for first in range(0, len(padded), _TILE):
        tile = padded[first : first + _TILE].astype(np.float64, copy=False)
        if tile.min() < 0:
            return int(np.argmax(counts < 0)), np.empty(0)
        logs.append(_weigh_rows(tile.reshape(-1, _PIECE), function))
    return None, np.concatenate(logs)


def _weigh_rows(counts: Array, function: CountFunction) -> Array:
    """A shard's values are at most 1e60, so powers up to the fourth need no logarithms."""
    if function.power not in (2, 3, 4):
        return log_sum(function.log_weights(counts))
    left = counts if function.power == 2 else np.square(counts)
    sums = np.vecdot(left, left if function.power == 4 else counts)
    return np.asarray(np.log(sums, out=np.full(len(sums), -np.inf), where=sums > 0))
