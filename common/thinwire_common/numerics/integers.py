"""Exact integer arithmetic on arrays: int64 while that is safe, Python integers beyond."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block, dense

_FLOAT_BITS = 53
_INT_BITS = 62


def magnitude(values: Block) -> int:
    data = values.data if sp.issparse(values) else values
    return max(int(data.max()), -int(data.min())) if data.size else 0


def narrow(values: Array) -> Array:
    fits = magnitude(values).bit_length() <= _INT_BITS
    return values.astype(np.int64 if fits else object, copy=False)


def total(terms: Iterable[Array]) -> Array:
    result: Array | None = None
    for term in terms:
        result = narrow(term) if result is None else narrow(result + narrow(term))
    assert result is not None
    return result


def times(values: Array, factor: int) -> Array:
    fits = (max(magnitude(values), 1) * abs(factor)).bit_length() <= _INT_BITS
    return narrow(values.astype(np.int64 if fits else object) * factor)


def product(left: Block, right: Block) -> Array:
    """left @ right, with wide numbers cut into halves until floating point is exact."""
    left_bits, right_bits = magnitude(left).bit_length(), magnitude(right).bit_length()
    if left_bits + right_bits + left.shape[1].bit_length() <= _FLOAT_BITS:
        result = left.astype(np.float64) @ right.astype(np.float64)
        return dense(result).astype(np.int64)
    if left_bits < right_bits:
        return product(right.T, left.T).T
    shift = left_bits // 2
    high, low = _halves(left, shift)
    return total([times(product(high, right), 1 << shift), product(low, right)])


def from_floats(block: Block) -> Block:
    """A block whose entries are whole numbers, in an integer type that holds them."""
    return block if block.dtype.kind in "iu" else block.astype(np.int64)


def _halves(values: Block, shift: int) -> tuple[Block, Block]:
    if sp.issparse(values):
        high, low = values.copy(), values.copy()
        high.data, low.data = _halves(values.data, shift)
        return high, low
    return narrow(values >> shift), narrow(values & ((1 << shift) - 1))
