"""What a shard would take if it were packed column by column, judged from a sample of its columns.

A column that holds few distinct values costs little however they are stored: scaled genotypes,
scaled counts, indicators, or numbers with two decimals. It is packed as a dictionary of its values
with their counts, and the number of the order in which they come, of which there are
n! / (c_1! c_2! ...). An arithmetic coder reaches that length to within a byte or two. Zeros are the
entries that the dictionary leaves over, so sparse columns need nothing else.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import zstandard

from thinwire_common.arrays import Array, Block
from thinwire_common.wire import codec

# Columns differ, so a tall shard gives up rows before it is judged by fewer columns than these.
_LEAST_COLUMNS = 128
# Rows are taken in so many runs: enough to span the shard, and few enough that each keeps what
# neighbouring rows have in common.
_RUNS = 8
# 2^32 over the golden ratio. Its multiples choose columns evenly, and in step with no period.
_GOLDEN = np.uint32(0x9E3779B9)
# The places of a sparse block are hashed so many at a time, to stay in cache.
_PLACES = 1 << 18
_ZSTD_LEVEL = 3


@dataclass(frozen=True)
class ColumnSample:
    """Which entries are taken. It does not depend on how the rows are cut into blocks."""

    part: float  # of the columns
    run: int  # how many rows are taken together
    stride: int  # one run is taken in so many

    @classmethod
    def of(cls, shape: tuple[int, int], stored: int, entries: int) -> "ColumnSample":
        """One of about so many entries."""
        part = min(max(entries / stored, _LEAST_COLUMNS / shape[1]), 1)
        stride = max(round(part * stored / entries), 1)
        return cls(part, -(-shape[0] // (_RUNS * stride)), stride)

    def take(self, block: Block, start: int) -> Block:
        """A copy. A sparse block keeps its width."""
        rows = np.flatnonzero((start + np.arange(block.shape[0])) // self.run % self.stride == 0)
        if not sp.issparse(block):
            columns = np.flatnonzero(self._is_chosen(np.arange(block.shape[1])))
            return block[np.ix_(rows, columns)]
        block = block[rows] if self.stride > 1 else block
        pieces = np.split(block.indices, range(_PLACES, block.nnz, _PLACES))
        kept = np.flatnonzero(np.concatenate([*map(self._is_chosen, pieces)]))
        starts = np.searchsorted(kept, block.indptr)
        return sp.csr_array((block.data[kept], block.indices[kept], starts), block.shape)

    def _is_chosen(self, columns: Array) -> Array:
        return np.asarray(columns.astype(np.uint32) * _GOLDEN <= int(self.part * (2**32 - 1)))


def size_by_columns(sample: Block) -> float:
    """By dictionaries or, if that is less, as a dense sample is stored, in either order."""
    if sp.issparse(sample):
        return _by_dictionaries(sample.indices, sample.data, sample.shape[0])
    lines = np.ascontiguousarray(sample.T)
    columns = np.repeat(np.arange(len(lines)), len(sample))
    size = _by_dictionaries(columns, lines.ravel(), len(sample))
    return min(size, compressed_size(lines), compressed_size(sample))


def size_of_codes(counts: Array) -> float:
    """For columns whose values are known beforehand, from how often each has each value."""
    orders = _log_factorials(counts.sum(axis=1)) - _log_factorials(counts.ravel())
    return orders / math.log(256) + compressed_size(np.ascontiguousarray(counts.T[1:]))


def compressed_size(values: Array) -> int:
    """The smaller of plain zstd and, for whole numbers, thinwire's own coding."""
    size = len(zstandard.compress(values.tobytes(), _ZSTD_LEVEL))
    if values.dtype.kind == "i":
        return min(size, codec.encode(values.astype(np.int64)).ByteSize())
    real = values.astype(np.float64)
    if np.all(real == np.rint(real)) and np.all(np.abs(real) <= 2**53):
        return min(size, codec.encode(real.astype(np.int64)).ByteSize())
    return size


def _by_dictionaries(columns: Array, values: Array, height: int) -> float:
    used, words, counts, firsts = _dictionaries(columns[values != 0], values[values != 0])
    if not len(used):
        return 0
    zeros = height - np.add.reduceat(counts, firsts)
    orders = len(used) * math.lgamma(height + 1) - _log_factorials(np.append(counts, zeros))
    # Values that lie on a grid have few distinct gaps, though few of the values may repeat.
    lists = np.diff(used, prepend=0), np.diff(firsts), np.diff(words, prepend=0), counts
    return orders / math.log(256) + sum(map(compressed_size, lists))


def _dictionaries(columns: Array, values: Array) -> tuple[Array, Array, Array, Array]:
    """The columns that occur, the bits and count of each one's values, and where each begins."""
    values = values.astype(np.float64) if values.itemsize > 8 else values
    words = values.astype(values.dtype.newbyteorder("=")).view(f"i{values.itemsize}")
    distinct, codes = np.unique(words, return_inverse=True)
    pairs, counts = np.unique(columns.astype(np.int64) * len(distinct) + codes, return_counts=True)
    columns, codes = np.divmod(pairs, max(len(distinct), 1))
    firsts = np.flatnonzero(np.diff(columns, prepend=-1))
    return columns[firsts], distinct[codes].astype(np.int64), counts, firsts


def _log_factorials(counts: Array) -> float:
    """Their sum."""
    distinct, repeats = np.unique(counts, return_counts=True)
    return float(repeats @ [math.lgamma(count + 1) for count in distinct.tolist()])
