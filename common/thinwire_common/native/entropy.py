"""Calls entropy.c and modelling.c."""

import ctypes
from typing import NamedTuple

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.native import library

WRONG_CHOICES = -1
WORDS_LEFT = -2
_WHOLE = 1 << 24
_BUCKETS = 256
_INTERVAL = np.dtype([("inverse", "u8"), ("begin", "u4"), ("mass", "u4")])


class Coded(NamedTuple):
    """The fields of a Modelled message."""

    lags: list[int]
    row_classes: bytes
    class_sizes: list[int]
    choices: bytes
    words: bytes
    outliers: Array


class _Family(ctypes.Structure):
    _fields_ = (
        ("count", ctypes.c_int64),
        *((name, ctypes.c_void_p) for name in ("intervals", "buckets", "lengths")),
    )


class _Header(ctypes.Structure):
    _fields_ = (
        *((f"{of}_count", ctypes.c_int64) for of in ("lag", "class", "word", "choice", "outlier")),
        ("lags", ctypes.c_int64 * 2),
        ("class_sizes", ctypes.c_int64 * 32),
        ("choices", ctypes.c_uint8 * (2 * 32 * 32)),
    )


class Coder:
    """For one family of at most 256 distributions, given as a row of weights each."""

    def __init__(self, weights: Array, code_lengths: Array) -> None:
        intervals = np.empty(weights.shape, _INTERVAL)
        for own, row in zip(intervals, library.packed(weights, np.int64), strict=True):
            library.call("intervals_of", row, len(row), own)
        marks = np.arange(0, _WHOLE, _WHOLE // _BUCKETS)
        buckets = [row[1:].searchsorted(marks, "right") for row in intervals["begin"]]
        lengths = library.packed(code_lengths.T, np.int32)
        self._held = intervals, np.array(buckets, np.uint8), lengths
        self._family = _Family(len(weights), *map(library.address, self._held))

    def encode(self, values: Array) -> Coded:
        values, (rows, columns) = library.packed(values, np.int32), values.shape
        scratch = np.empty(3 * (rows + columns) + 2 * values.size)
        header, row_classes = _Header(), np.empty(rows, np.uint8)
        words = np.empty(2 * values.size + columns + 2, np.uint32)
        outliers = np.empty(values.size, np.int32)
        outputs = header, row_classes, words, outliers
        library.call("encode_modelled", self._family, values, rows, columns, scratch, *outputs)
        choices = bytes(header.choices)
        return Coded(
            header.lags[: header.lag_count],
            row_classes.tobytes(),
            header.class_sizes[: header.class_count],
            choices[len(choices) - header.choice_count :],
            words[: header.word_count].tobytes(),
            outliers[values.size - header.outlier_count :],
        )

    def decode(
        self, words: bytes, choices: bytes, row_classes: bytes, class_sizes: Array, columns: int
    ) -> tuple[int, Array, Array]:
        """A count of escapes or a fault; the values; and each escape's place and shift."""
        shape = len(row_classes), columns
        values, escapes = np.zeros(shape, np.int32), np.empty((shape[0] * columns, 2), np.int32)
        scratch = np.empty(shape[0] + 2 * columns, np.int32)
        count = library.call(
            "decode_blocks",
            *(self._family, words, len(words) // 4, *shape, row_classes),
            *(class_sizes, len(class_sizes), choices, len(choices), scratch, values, escapes),
        )
        return count, values, escapes[: max(count, 0)]


def accumulate(values: Array, lag: int) -> Array:
    values = library.packed(values, np.int32)
    library.call("accumulate", values, *values.shape, lag)
    return values
