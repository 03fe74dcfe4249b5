"""Calls entropy.c."""

import ctypes

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.native import library

WRONG_CHOICES = -1
WORDS_LEFT = -2
_WHOLE = 1 << 24
_BUCKETS = 256
_MOST_CHOICES = 2 * 32 * 32


class _Family(ctypes.Structure):
    _fields_ = (
        ("count", ctypes.c_int64),
        *((name, ctypes.c_void_p) for name in ("edges", "buckets", "lengths")),
    )


class Coder:
    """For one family of at most 256 distributions, given as a row of weights each."""

    def __init__(self, weights: Array, code_lengths: Array) -> None:
        edges = _edges(weights)
        marks = np.arange(0, _WHOLE, _WHOLE // _BUCKETS)
        buckets = np.array([row[1:].searchsorted(marks, "right") for row in edges], np.uint8)
        self._held = edges, buckets, np.ascontiguousarray(code_lengths.T, np.int32)
        self._family = ctypes.byref(_Family(len(edges), *map(library.address, self._held)))

    def encode(
        self, values: Array, row_classes: Array, column_classes: Array | None, counts: Array | None
    ) -> tuple[bytes, bytes, Array]:
        """The choices, the words and the outliers."""
        values, (rows, columns) = library.packed(values, np.int32), values.shape
        classes = np.ones(columns, np.uint8) if column_classes is None else column_classes
        scratch = np.empty(rows + columns + values.size, np.int32)
        words = np.empty(2 * values.size + columns + 2, np.uint32)
        choices, outliers = np.empty(_MOST_CHOICES, np.uint8), np.empty(values.size, np.int32)
        ends = (library.address(array) + array.nbytes for array in (choices, outliers))
        sizes = np.empty(3, np.int64)
        inputs = values, rows, columns, row_classes, classes, _edges_or_none(counts)
        library.call("encode_blocks", self._family, *inputs, scratch, words, *ends, sizes)
        return (
            choices[len(choices) - sizes[1] :].tobytes(),
            words[: sizes[0]].tobytes(),
            outliers[len(outliers) - sizes[2] :],
        )

    def decode(
        self, words: Array, choices: bytes, row_classes: Array, counts: Array | None, columns: int
    ) -> tuple[int, Array, Array]:
        """A count of escapes or a fault; the values; and each escape's place and shift."""
        shape = len(row_classes), columns
        values, escapes = np.zeros(shape, np.int32), np.empty((shape[0] * columns, 2), np.int32)
        scratch = np.empty(shape[0] + 2 * columns, np.int32)
        inputs = words, len(words), *shape, row_classes, _edges_or_none(counts)
        count = library.call(
            "decode_blocks", self._family, *inputs, choices, len(choices), scratch, values, escapes
        )
        return count, values, escapes[: max(count, 0)]


def row_sizes(values: Array) -> Array:
    sums = np.empty(len(values), np.int64)
    library.call("row_sizes", library.packed(values, np.int32), *values.shape, sums)
    return sums


def column_sizes(values: Array, weights: Array) -> Array:
    sums = np.zeros(values.shape[1])
    library.call("column_sizes", library.packed(values, np.int32), *values.shape, weights, sums)
    return sums


def _edges_or_none(weights: Array | None) -> Array | None:
    return None if weights is None else _edges(weights[None])


def _edges(weights: Array) -> Array:
    """Where each symbol's share begins, as constriction has it: every symbol gets at least 1."""
    running, count = weights.cumsum(axis=1, dtype=np.float64), weights.shape[1]
    edges = np.zeros((len(weights), count + 1), np.uint32)
    edges[:, 1:] = running * ((_WHOLE - count) / running[:, -1:])
    edges += np.arange(count + 1, dtype=np.uint32)
    edges[:, -1] = _WHOLE
    return edges
