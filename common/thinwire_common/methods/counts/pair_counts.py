"""Sparse matrices of word-pair counts: their wire form, and what both sides compute from them."""

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block
from thinwire_common.errors import CorruptError
from thinwire_common.v1.embedding_pb2 import SparseCounts
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire import codec

MOST_WORDS = 1 << 20
MOST_WINDOW = 100
# As in word2vec. One very long word would widen every entry of the saved array of words.
LONGEST_WORD = 100
# Words that are neighbours in order of frequency form groups of this size.
GROUP = 128

_BAND_ROWS = 512


def encode(counts: Block) -> SparseCounts:
    counts.sum_duplicates()
    lengths = np.diff(counts.indptr)
    gaps = np.diff(counts.indices, prepend=0) - 1
    firsts = counts.indptr[:-1][lengths > 0]
    gaps[firsts] = counts.indices[firsts]
    return SparseCounts(
        row_lengths=codec.encode(lengths),
        gaps=codec.encode(gaps),
        counts=codec.encode(counts.data),
    )


def decode(message: SparseCounts, shape: tuple[int, int]) -> Block:
    lengths = decode_naturals(message.row_lengths, shape[0], shape[1])
    starts = np.concatenate([[0], np.cumsum(lengths)])
    counts = decode_naturals(message.counts, starts[-1])
    reached = np.cumsum(decode_naturals(message.gaps, starts[-1], shape[1]) + 1)
    columns = reached - 1 - np.repeat(np.concatenate([[0], reached])[starts[:-1]], lengths)
    if np.any(columns >= shape[1]):
        raise CorruptError("a pair count lies outside the vocabulary")
    return sp.csr_array((counts, columns.astype(np.int32), starts.astype(np.int32)), shape=shape)


def decode_naturals(message: Matrix, length: int, most: int = 1 << 48) -> Array:
    values: Array = codec.decode(message, (1, int(length)))[0]
    if values.dtype != np.int64 or np.any((values < 0) | (values > most)):
        raise CorruptError(f"counts must be whole numbers from 0 to {most}")
    return values


def group_count(words: int) -> int:
    return -(-words // GROUP)


def pool(counts: Block) -> Block:
    """The sum of each group's rows."""
    words = np.arange(counts.shape[0])
    return sp.csr_array((np.ones_like(words), (words // GROUP, words))) @ counts


def row_scales(row_sums: Array) -> Array:
    """A column that evens out the sampling noise of a product's rows, so one rounding suits all."""
    return np.sqrt(np.maximum(row_sums, 1)).astype(np.float32)[:, None]


class Bands:
    """Multiplies by sparse counts in single precision, a band of rows at a time.

    A band is held by columns: its part of the result then stays in the cache, and the other
    factor is read in order.
    """

    def __init__(self, counts: Block) -> None:
        self._bands = [
            counts[start : start + _BAND_ROWS].astype(np.float32).tocsc()
            for start in range(0, counts.shape[0], _BAND_ROWS)
        ]

    def times(self, vectors: Array) -> Array:
        vectors = np.ascontiguousarray(vectors, np.float32)
        return np.concatenate([band @ vectors for band in self._bands])
