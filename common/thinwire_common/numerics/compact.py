"""Rounding leaves most columns of wide sparse data empty, and work on those can be skipped."""

import functools
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array

_WIDE = 2048


@dataclass(frozen=True)
class Compact:
    """A matrix as its entries in some columns. The others are zeros."""

    values: Array
    columns: Array | slice
    width: int

    @classmethod
    def of(cls, matrix: Array) -> "Compact":
        """All the columns, unless a glance at the first row suggests that many are empty."""
        rows, width = matrix.shape
        if rows and width >= _WIDE and 2 * np.count_nonzero(matrix[0, ::16]) < width / 16:
            columns = np.flatnonzero(matrix.any(axis=0))
            if 0 < 2 * len(columns) < width:
                return cls(matrix.take(columns, axis=1), columns, width)
        return cls(matrix, slice(None), width)

    @functools.cached_property
    def singles(self) -> Array:
        """The values in single precision."""
        return self.values.astype(np.float32, copy=False)

    def spread(self, values: Array | None = None) -> Array:
        """The whole matrix, or the one that has `values` in the same columns."""
        values = self.values if values is None else values
        if isinstance(self.columns, slice):
            return values
        return _moved(values, self.columns, self.width)


def aligned(matrices: list[Compact]) -> list[Compact]:
    """The same matrices, all on the columns that any of them uses."""
    width = matrices[0].width
    is_used = np.zeros(width, bool)
    for matrix in matrices:
        is_used[matrix.columns] |= matrix.values.any(axis=0)
    columns, ranks = np.flatnonzero(is_used), np.cumsum(is_used) - 1

    def moved(matrix: Compact) -> Compact:
        places = np.where(is_used, ranks, len(columns))[matrix.columns]
        # Empty columns go to one more place, which is then cut off.
        return Compact(_moved(matrix.values, places, len(columns) + 1)[:, :-1], columns, width)

    return [moved(matrix) for matrix in matrices]


def _moved(values: Array, places: Array, width: int) -> Array:
    """Column j goes to `places[j]`."""
    matrix = np.zeros((len(values), width), values.dtype)
    for row, own in zip(matrix, values, strict=True):  # twice as quick as all rows at once
        row[places] = own
    return matrix
