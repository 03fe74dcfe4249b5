"""A shard as one run sees it: laid out within the whole matrix, centred and scaled."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array, Block, Precision
from thinwire_common.native import library, skinny
from thinwire_common.numerics import integers, linalg, sketch
from thinwire_common.v1.matrix_pb2 import Sketch
from thinwire_data import statistics
from thinwire_data.centred import Centred, centred
from thinwire_data.centred.sparse import less
from thinwire_data.genotypes.calls import Calls
from thinwire_data.genotypes.products import centred_calls, column_statistics
from thinwire_data.prepare.blocks import Converted
from thinwire_data.shard import Shard
from thinwire_data.sources.memory import InMemory, tiles
from thinwire_data.statistics import Statistics
from thinwire_data.table import BlockSource

T = TypeVar("T")

_SHORT_SUM = 8
# The last digit of a mean that is fewer standard deviations than this is lost in other rounding.
_LARGE_MEAN = 16


class Share:
    """A_t. Sets of vectors go in and come out as rows.

    Work that is mapped over blocks may be sent to other processes, so it must not refer to `self`.
    """

    def __init__(self, shard: Shard, source: BlockSource, checkpoint: Callable[[], None]) -> None:
        self.shard = shard
        self.source = self.placed_source = source
        self.shape = source.shape
        self.first_row = 0
        self.first_column = 0
        self.row_keys: Array | None = None  # None: a row's key is its index in the whole matrix
        self.centres_itself = False
        self.exact_centre: tuple[Array, int] | None = None  # column sums, and their row count
        self.weights: Array | None = None
        self.standardisations = 0
        self._shift: Array | None = None
        self._was_placed_centred = False
        self._checkpoint = checkpoint
        self._statistics: dict[Precision, Statistics] = {}
        self._remainders: dict[Precision, Array | None] = {}
        self._kept_blocks: dict[Precision, list[tuple[Centred, int]]] = {}
        self._gram: Array | None = None  # in single precision
        self._mild: bool | None = None  # whether the shift is too small to cancel the signal

    def standardise(self, shift: Array | None, weights: Array | None) -> None:
        self._was_placed_centred |= self.centres_itself
        if shift is not None:
            self._shift, self.centres_itself = shift, False
        if weights is not None:
            self.weights = weights
        self.standardisations += 1
        self._kept_blocks.clear()
        self._gram = self._mild = None

    def restart(self, origin: Array) -> None:
        """As it was placed, but with `origin` taken from every row."""
        self.source = source = self.placed_source
        if origin.any():
            dtype = np.dtype(np.float64)
            self.source = Converted(
                source, lambda block, _: less(block, origin), source.shape, dtype
            )
        self.centres_itself |= self._was_placed_centred
        self._shift = self.weights = self.exact_centre = None
        self._statistics.clear()
        self._remainders.clear()
        self.standardise(None, None)

    @property
    def has_origin(self) -> bool:
        return self.source is not self.placed_source

    def precision(self, single: bool) -> Precision:
        # Scaling would magnify a column that single precision has already flushed to zero.
        magnified = self.weights is not None and self.weights.max(initial=0) > 1e12
        fits = self.shard.suits_single_precision and not magnified
        return np.float32 if single and fits and not self._has_huge_means() else np.float64

    def _has_huge_means(self) -> bool:
        """Whether their last digit would show in single precision, which takes no remainder."""
        if not self.centres_itself:
            return False
        known = self.statistics(np.float32)
        return _has_means_beyond(known, _LARGE_MEAN / float(np.finfo(np.float32).eps))

    def shift(self, dtype: Precision = np.float64) -> Array | None:
        return self.statistics(dtype).means if self.centres_itself else self._shift

    def is_spanned_by(self, directions: int) -> bool:
        """Whether so many of the share's own directions can hold all or nearly all of its rows."""
        rank = self.shape[0] - self.centres_itself
        return rank > 0 and directions > limits.most_directions(rank)

    def keys(self) -> Callable[[int, int], Array]:
        """Gives the sketch keys of `count` rows from `start`."""
        first, keys = self.first_row, self.row_keys
        if keys is None:
            return lambda start, count: np.arange(first + start, first + start + count)
        return lambda start, count: keys[start : start + count]

    def column_keys(self) -> Array:
        return self.first_column + np.arange(self.shape[1])

    def map_raw(
        self, work: Callable[[Block, int], T], source: BlockSource | None = None
    ) -> Iterator[T]:
        """`work(block, first_row)` on blocks that are laid out, but not centred or scaled."""
        for result in (source or self.source).map_blocks(work):
            self._checkpoint()
            yield result

    def map(
        self,
        work: Callable[[Centred, int], T],
        dtype: Precision = np.float64,
        source: BlockSource | None = None,
    ) -> Iterator[T]:
        if blocks := self._blocks_worth_keeping(dtype):
            return self._map_kept(work, blocks)
        shift, weights, rest = self.shift(dtype), self.weights, self._remainder(dtype)
        mild = dtype is np.float32 and shift is not None and self._is_mild(shift)
        return self.map_raw(
            lambda block, start: work(centred(block, shift, weights, dtype, mild, rest), start),
            source,
        )

    def _remainder(self, dtype: Precision) -> Array | None:
        """What the share's own means leave in every row for being doubles, if that can matter."""
        if not self.centres_itself or dtype is not np.float64:
            return None
        if dtype not in self._remainders:
            known, self._remainders[dtype] = self.statistics(), None
            if _has_means_beyond(known, _LARGE_MEAN):
                means = known.means
                sums = self.map_raw(lambda block, _: _centred_sums(block, means))
                self._remainders[dtype] = add_up(sums, means.shape) / known.count
        return self._remainders[dtype]

    def _blocks_worth_keeping(self, dtype: Precision) -> list[tuple[Centred, int]] | None:
        """Packed calls and a sparse matrix in memory are centred once, and not on each pass."""
        source, kept = self.source, self._kept_blocks
        if dtype not in kept and isinstance(source, Calls):
            kept[dtype] = centred_calls(source, self.shift(dtype), self.weights, dtype)
        elif dtype not in kept and isinstance(source, InMemory) and sp.issparse(source.matrix):
            shift, rest = self.shift(dtype), self._remainder(dtype)
            whole = centred(source.matrix, shift, self.weights, dtype, remainder=rest)
            kept[dtype] = [(whole, 0)] if self.shape[0] else []
        return kept.get(dtype)

    def _map_kept(
        self, work: Callable[[Centred, int], T], blocks: list[tuple[Centred, int]]
    ) -> Iterator[T]:
        for block, start in blocks:
            self._checkpoint()
            yield work(block, start)

    def _is_mild(self, shift: Array) -> bool:
        if not self._statistics:  # finding out would cost more than it saves
            return False
        if self._mild is None:
            known = self.statistics(np.float32)
            weights = np.ones(self.shape[1]) if self.weights is None else self.weights**2
            self._mild = bool(known.count * shift**2 @ weights <= 4 * known.squares @ weights)
        return self._mild

    def statistics(self, dtype: Precision = np.float64) -> Statistics:
        if isinstance(self.source, Calls) and not self._statistics:
            self._statistics[np.float64] = column_statistics(self.source)
        dtype = np.float64 if np.float64 in self._statistics or self.shard.is_sparse else dtype
        if dtype not in self._statistics:
            parts = self.map_raw(lambda block, _: statistics.block_statistics(block, dtype))
            self._statistics[dtype] = statistics.merge(parts, self.shape[1])
        return self._statistics[dtype]

    def exact_sums(self) -> Array:
        parts = self.map_raw(lambda block, _: statistics.exact_sums(block))
        return integers.total([np.zeros(self.shape[1], np.int64), *parts])

    def energy(self, dtype: Precision = np.float64) -> float:
        """The squared Frobenius norm."""
        shift = self.shift(dtype)
        if shift is None and self.weights is None and not isinstance(self.source, Calls):
            return float(sum(self.map_raw(lambda block, _: _raw_energy(block, dtype))))
        known = self.statistics(dtype)
        squares = known.squares + known.count * (known.means - (0 if shift is None else shift)) ** 2
        return float(np.sum(squares if self.weights is None else squares * self.weights**2))

    def room_for(self, count: int, dtype: Precision) -> Array:
        """For at least `count` vectors, laid out so that a product need not copy them."""
        if dtype is np.float32 and library.is_loaded():
            return library.lined(self.shape[1], count).T
        return np.empty((self.shape[1], count), dtype).T

    def times(self, vectors: Array, dtype: Precision = np.float64) -> Array:
        """A_t vectors^T: one row for each row of the share."""
        parts = self.map(lambda block, _: block.times(vectors.T), dtype)
        return np.concatenate([np.zeros((0, len(vectors)), dtype), *parts])

    def combine(self, vectors: Array, left: Sketch | None, dtype: Precision = np.float64) -> Array:
        """vectors S A_t, where no sketch means S = I."""
        keys, columns = self.keys(), vectors.astype(dtype, copy=False).T

        def work(block: Centred, start: int) -> Array:
            if left is None:
                return block.transposed_times(columns[start : start + block.shape[0]])
            own = sketch.transposed_times(left, keys(start, block.shape[0]), columns)
            return block.transposed_times(own)

        return add_up(self.map(work, dtype), (self.shape[1], len(vectors)), dtype).T

    def gram_times(self, vectors: Array, dtype: Precision = np.float64) -> Array:
        """vectors A_t^T A_t."""
        if self._gram is not None and dtype is np.float32:
            return skinny.combined(vectors, self._gram)
        parts = self.map(lambda block, _: block.gram_times(vectors.T)[1], dtype)
        return add_up(parts, (self.shape[1], len(vectors)), dtype).T

    def gram_within(self, vectors: Array) -> Array:
        """vectors A_t^T A_t vectors^T in double precision, for half the work of `gram_times`."""
        scores = self.map(lambda block, _: block.times(vectors.T))
        return add_up((own.T @ own for own in scores), (len(vectors), len(vectors)))

    def gram(self, dtype: Precision = np.float64) -> Array:
        """A_t^T A_t. In single precision it is kept, and saves all later passes over the rows."""
        gram = add_up(self.map(lambda block, _: block.gram(), dtype), (self.shape[1],) * 2)
        if dtype is np.float32:
            self._gram = gram.astype(dtype)
        return gram

    def sketched(self, left: Sketch, dtype: Precision = np.float64) -> Array:
        """S A_t."""
        keys = self.keys()

        def work(block: Centred, start: int) -> Array:
            columns = sketch.columns(left, keys(start, block.shape[0]), dtype)
            if isinstance(columns, np.ndarray):
                return block.transposed_times(columns.T).T
            return block.sketched(columns, None)

        # Each block yields a whole result, so a long sketch takes few, tall blocks.
        source = self.source
        if isinstance(source, InMemory):
            source = dataclasses.replace(source, least_rows=min(16 * left.size, 1 << 20))
        return add_up(self.map(work, dtype, source), (left.size, self.shape[1]), dtype)

    def explicit(self) -> Array:
        """A_t itself, as a dense copy."""
        parts = self.map(lambda block, _: [tile.copy() for _, tile in block.explicit()])
        return np.concatenate([tile for part in parts for tile in part])

    def triangle(self, basis: Array | None = None) -> Array:
        """R of the QR factorisation of A_t, or of A_t basis^T."""
        width = self.shape[1] if basis is None else len(basis)

        def work(block: Centred, _: int) -> Array:
            if basis is not None:
                return stack_triangles([block.times(basis.T)], width)
            pieces = block.explicit(max(1 << 21, 4 * width * width))
            return stack_triangles((tile for _, tile in pieces), width)

        return stack_triangles(self.map(work), width)

    def residual(self, basis: Array) -> float:
        """||A_t - A_t V V^T||^2 entry by entry: slow, but free of cancellation."""

        def work(block: Centred, _: int) -> float:
            return sum(linalg.energy(linalg.project_out(t, basis)) for _, t in block.explicit())

        return float(sum(self.map(work)))


def add_up(parts: Iterable[Array], shape: tuple[int, ...], dtype: Precision = np.float64) -> Array:
    """A few parts keep their precision; a long sum goes on in double precision."""
    total = None
    for count, part in enumerate(parts):
        if total is None:
            total = part
        elif count == _SHORT_SUM or count == 1:
            total = np.add(total, part, dtype=np.float64 if count > 1 else None)
        else:
            total += part
    return np.zeros(shape, dtype) if total is None else total


def stack_triangles(parts: Iterable[Array], width: int) -> Array:
    triangle: Array = np.zeros((0, width))
    for part in parts:
        triangle = linalg.triangular(np.concatenate([triangle, part]))
    return triangle


def _centred_sums(block: Block, means: Array) -> Array:
    ones = np.ones((block.shape[0], 1))
    return centred(block, means, None, np.float64).transposed_times(ones)[:, 0]


def _has_means_beyond(known: Statistics, deviations: float) -> bool:
    is_large = known.count * known.means**2 > deviations**2 * known.squares
    return bool(np.any(is_large & (known.squares > 0)))


def _raw_energy(block: Block, dtype: Precision) -> float:
    if not sp.issparse(block) and block.dtype.itemsize == 1:  # exact, and several times quicker
        known = statistics.block_statistics(block, dtype)
        return float(np.sum(known.squares + known.count * known.means**2))
    values = block.data[:, None] if sp.issparse(block) else block
    # Long single-precision dot products lose digits, so those go row by row.
    dtype = dtype if 16 <= values.shape[1] <= 4096 else np.float64
    converted = (values[rows].astype(dtype, copy=False) for rows in tiles(values))
    if dtype is np.float64:
        return sum(map(linalg.energy, converted))
    return sum(float(np.vecdot(tile, tile).sum(dtype=np.float64)) for tile in converted)
