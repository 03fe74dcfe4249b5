"""The dense operands and results of a product, in the memory order that native code wants."""

from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array, Precision
from thinwire_common.native import copying
from thinwire_common.native.library import is_lined, lined


@dataclass(frozen=True)
class Operands:
    """Vectors are columns. With x: y = A x - moved. With total: total = A^T y."""

    count: int
    x: Array | None
    moved: Array | None
    y: Array
    total: Array | None

    @classmethod
    def forward(
        cls,
        shape: tuple[int, int],
        x: Array,
        moved: Array | None,
        and_back: bool,
        dtype: Precision = np.float32,
    ) -> "Operands":
        count = x.shape[1]
        y = lined(shape[0], count, dtype=dtype)
        less = np.zeros(y.shape[1], dtype)
        if moved is not None:
            less[:count] = moved
        total = lined(shape[1], count, zeroed=True, dtype=dtype) if and_back else None
        return cls(count, _widened(x, shape[1], dtype), less, y, total)

    @classmethod
    def backward(
        cls, shape: tuple[int, int], y: Array, dtype: Precision = np.float32
    ) -> "Operands":
        count = y.shape[1]
        total = lined(shape[1], count, zeroed=True, dtype=dtype)
        return cls(count, None, None, _widened(y, shape[0], dtype), total)

    def arguments(self) -> tuple[int, Array | None, Array | None, Array, Array | None]:
        return self.y.shape[1], self.x, self.moved, self.y, self.total

    def results(self) -> tuple[Array, Array]:
        """y and total, which is empty if it was not asked for."""
        total = self.y[:0] if self.total is None else self.total
        return self.y[:, : self.count], total[:, : self.count]


def _widened(vectors: Array, length: int, dtype: Precision) -> Array:
    if len(vectors) != length:
        raise ValueError(f"vectors of length {len(vectors)} came where {length} was expected")
    if dtype is np.float32 and is_lined(vectors):
        return vectors
    result = lined(length, vectors.shape[1], zeroed=vectors.shape[1] % 16 > 0, dtype=dtype)
    copying.copy(vectors, result)
    return result
