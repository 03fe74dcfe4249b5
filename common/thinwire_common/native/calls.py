"""Calls calls.c."""

import ctypes
import functools
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.native import library

_NO_CALL = 1
_MOST_PEOPLE = 1 << 16  # a gap is listed in two bytes
# A list of more gaps would take over half the room of the calls, so a second pass finds them.
_LISTED_FRACTION = 1 / 16


class _Calls(ctypes.Structure):
    _fields_ = (
        ("bytes", ctypes.c_void_p),
        *((name, ctypes.c_int64) for name in ("stride", "groups", "people")),
        *((name, ctypes.c_void_p) for name in ("counts", "gaps")),
    )


def regrouped(rows: Array) -> Array:
    """From rows of a .bed, four for each group."""
    squares = np.empty((len(rows) // 4, rows.shape[1]), np.uint32)
    library.call("calls_regroup", library.packed(rows, np.uint8), *squares.shape, squares)
    return squares.view(np.uint8)


@dataclass(frozen=True, eq=False)
class People:
    """Some of the people of a packed array.

    In the products, variant v is column `columns[v]` of A, or none if that is negative. `values[v]`
    is what its codes stand for, and that of one copy lies midway between those of none and two.
    """

    packed: Array
    span: slice

    def __post_init__(self) -> None:
        groups, stride = self.packed.shape
        fits = 0 <= self.span.start < self.span.stop <= stride and self.size <= _MOST_PEOPLE
        if not groups or not fits or not self.packed.flags.c_contiguous:
            raise ValueError(f"calls of shape {self.packed.shape} do not fit their people")

    @property
    def size(self) -> int:
        return int(self.span.stop - self.span.start)

    @functools.cached_property
    def counts(self) -> Array:
        """For each variant, how many people have each code."""
        counts = np.zeros((4 * len(self.packed), 4), np.int64)
        library.call("calls_count", *self._place(), counts)
        return counts

    def times(self, values: Array, columns: Array, x: Array) -> Array:
        return self._product(_Calls(*self._place()), False, values, columns, x, self.size)

    def transposed_times(self, values: Array, columns: Array, y: Array, width: int) -> Array:
        """Rows that belong to no variant are 0."""
        gaps = None if self._gaps is None else library.address(self._gaps)
        calls = _Calls(*self._place(), library.address(self.counts), gaps)
        return self._product(calls, True, values, columns, y, width)

    @functools.cached_property
    def _gaps(self) -> Array | None:
        count = self.counts[:, _NO_CALL].sum()
        if count > _LISTED_FRACTION * len(self.counts) * self.size:
            return None
        gaps, calls = (
            np.empty(count, np.uint16),
            _Calls(*self._place(), library.address(self.counts)),
        )
        library.call("calls_gaps", calls, gaps, np.empty(self.size, np.uint16))
        return gaps

    def _place(self) -> tuple[int, int, int, int]:
        groups, stride = self.packed.shape
        return library.address(self.packed) + int(self.span.start), stride, groups, self.size

    def _product(
        self, calls: _Calls, is_back: bool, values: Array, columns: Array, x: Array, height: int
    ) -> Array:
        people, width = (len(x), height) if is_back else (height, len(x))
        fits = values.shape == (4 * len(self.packed), 4) and len(columns) == len(values)
        if not fits or people != self.size or columns.max(initial=-1) >= width:
            raise ValueError(f"vectors of length {len(x)} do not fit the calls and their values")
        x = np.require(x, values.dtype, "A")
        result = np.zeros((height, x.shape[1]), values.dtype)
        operand = library.address(x), *(step // x.itemsize for step in x.strides), x.shape[1]
        room = library.lined(1, library.call("calls_room", self.size) // 4)
        name, columns = f"calls_product_{8 * x.itemsize}", library.packed(columns, np.int64)
        library.call(name, calls, is_back, values, columns, *operand, result, room)
        return result
