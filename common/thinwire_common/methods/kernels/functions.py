"""The kernel functions, and what is done to rows before a kernel sees them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.v1.kernels_pb2 import Kernel

KERNELS = ("rbf", "polynomial")
_MOST_DEGREE = 64
# Sums of squares of such values still fit in a double.
_LARGEST = 1e60
_TILE_ENTRIES = 1 << 21


def settled(kernel: Kernel, columns: int) -> Kernel:
    """A copy with its default width filled in."""
    result = Kernel()
    result.CopyFrom(kernel)
    result.gamma = kernel.gamma or (1 / columns if kernel.name == "rbf" else 1.0)
    return result


def describe_kernel(kernel: Kernel) -> dict[str, Any]:
    """For the report, from which a saved model rebuilds it."""
    return {field.name: getattr(kernel, field.name) for field in Kernel.DESCRIPTOR.fields}


def check_kernel(kernel: Kernel) -> None:
    if kernel.name not in KERNELS:
        raise InputError(f"the kernel is one of {', '.join(KERNELS)}, not {kernel.name!r}")
    if not 0 <= kernel.gamma < math.inf:
        raise InputError(f"gamma must be positive and finite, not {kernel.gamma:g}")
    if kernel.name == "polynomial" and not 1 <= kernel.degree <= _MOST_DEGREE:
        raise InputError(f"the degree must be from 1 to {_MOST_DEGREE}, not {kernel.degree}")
    if not 0 <= kernel.coef0 < math.inf:
        raise InputError(
            f"coef0 must be finite and at least 0, or the kernel is not semidefinite; "
            f"it is {kernel.coef0:g}"
        )


class KernelRangeError(InputError):
    """A kernel's values are too large to work with."""


def check_range(values: Array) -> Array:
    if not max(values.max(initial=0), -values.min(initial=0)) <= _LARGEST:
        raise KernelRangeError(
            f"the kernel's values pass {_LARGEST:g}; lower the degree or gamma, or shrink the "
            f"rows with {opt.scale} or {opt.unit_rows}"
        )
    return values


def slices(count: int, height: int) -> Iterator[slice]:
    return (slice(start, min(start + height, count)) for start in range(0, count, height))


@dataclass(frozen=True)
class RowKernel:
    """A kernel on raw rows. `mean` and `scale` are set if the kernel asks for scaling."""

    kernel: Kernel
    mean: Array | None = None
    scale: Array | None = None

    def prepared(self, rows: Block) -> Block:
        """Sparse rows stay sparse unless they are centred."""
        if self.mean is not None and self.scale is not None:
            rows = (dense(rows, np.float64) - self.mean) / self.scale
        rows = (
            sp.csr_array(rows, dtype=np.float64) if sp.issparse(rows) else dense(rows, np.float64)
        )
        if self.kernel.unit_rows:
            lengths = np.sqrt(_squared_lengths(rows))
            rows = sp.diags_array(1 / np.where(lengths > 0, lengths, 1)) @ rows
        return rows

    def times(self, rows: Block, right: Block) -> Array:
        """The prepared rows @ right, without holding them all."""
        result = np.empty((rows.shape[0], right.shape[1]))
        for span in slices(len(result), max(_TILE_ENTRIES // rows.shape[1], 1)):
            result[span] = dense(self.prepared(rows[span]) @ right, np.float64)
        return result

    def diagonal(self, rows: Block) -> Array:
        if self.kernel.name == "rbf":
            return np.ones(rows.shape[0])
        spans = slices(rows.shape[0], max(_TILE_ENTRIES // rows.shape[1], 1))
        squares = [_squared_lengths(self.prepared(rows[span])) for span in spans]
        return self._power(np.concatenate([np.zeros(0), *squares]))

    def between(self, rows: Block, landmarks: Array, right: Array | None = None) -> Array:
        """kernel(rows, landmarks) @ right, without holding the whole left factor."""
        others = self.prepared(landmarks)
        # Distances are taken from inner products, which a far origin would spoil.
        origin = others.mean(axis=0) if self.kernel.name == "rbf" else 0.0
        others = others - origin
        squares = _squared_lengths(others)
        result = np.empty((rows.shape[0], len(others) if right is None else right.shape[1]))
        for span in slices(len(result), max(_TILE_ENTRIES // max(others.shape), 1)):
            tile = dense(self.prepared(rows[span]), np.float64) - origin
            values = self._of_products(tile @ others.T, _squared_lengths(tile), squares)
            result[span] = values if right is None else values @ right
        return result

    def _of_products(self, products: Array, row_squares: Array, column_squares: Array) -> Array:
        if self.kernel.name == "polynomial":
            return self._power(products)
        products -= row_squares[:, None] / 2
        products -= column_squares / 2
        products *= 2 * self.kernel.gamma
        # exp(-100) is as good as zero, and leaves no subnormal numbers, which are slow.
        return np.asarray(np.exp(products.clip(-100, 0, out=products), out=products))

    def _power(self, products: Array) -> Array:
        with np.errstate(over="ignore"):
            base = self.kernel.gamma * products + self.kernel.coef0
            return check_range(base**self.kernel.degree)


def _squared_lengths(rows: Block) -> Array:
    return np.asarray(
        rows.multiply(rows).sum(axis=1) if sp.issparse(rows) else np.vecdot(rows, rows)
    )
