"""How raw vectors and centres are coded."""

import math
from collections.abc import Sequence

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec

# Rounding the centres adds at most this fraction to the cost.
_COST_FRACTION = 1e-4
_EXACT_ENTRIES = 512
# People read the centres of a narrow table, so there a column in small units keeps its digits.
_NARROW = 1024
_COLUMN_ERROR = 0.01


def encode_raw(vectors: Array) -> Matrix:
    """Without loss; whole numbers travel as integers, whatever their type."""
    vectors = np.asarray(vectors, np.float64)
    return codec.encode(vectors.astype(np.int64) if _are_whole(vectors) else vectors)


def encode_digits(values: Array, bits: int) -> list[Matrix]:
    """Whole numbers without loss; others each to so many significant bits, and zeros for free."""
    values = np.atleast_2d(values)
    if _are_whole(values):
        return [codec.encode(np.zeros((0, 0), np.int64)), encode_raw(values)]
    fractions, exponents = np.frexp(values)
    mantissas = np.rint(np.ldexp(fractions[values != 0], bits)).astype(np.int64)
    # Counted from the least, the exponents are small enough for the entropy coder.
    base = int(exponents[values != 0].min()) - 1
    levels = np.where(values != 0, exponents - base, 0)
    return [codec.encode(levels), codec.encode(np.append(base - bits, mantissas))]


def decode_digits(messages: Sequence[Matrix], shape: tuple[int, int]) -> Array:
    if len(messages) != 2:
        raise CorruptError("a server sent the wrong number of matrices")
    if not messages[0].rows:
        return codec.decode(messages[1], shape).astype(np.float64)
    levels = codec.decode(messages[0], shape).astype(np.float64)
    numbers = codec.decode(messages[1], (1, 1 + int(np.count_nonzero(levels))))[0].astype(
        np.float64
    )
    exponents = (levels[levels != 0] + numbers[0]).clip(-1200, 900)
    values = np.zeros(shape)
    values[levels != 0] = np.ldexp(numbers[1:], exponents.astype(np.int32))
    return values


def encode_centres(changes: Array, centres: Array, cost_a_row: float) -> Matrix:
    """`changes` lead to `centres`, and have a row for each. They travel transposed."""
    if changes.size <= _EXACT_ENTRIES:
        return codec.encode(changes.T)
    errors = np.array([math.sqrt(_COST_FRACTION * cost_a_row / changes.shape[1])])
    if changes.shape[1] <= _NARROW:
        spreads = np.sqrt(np.mean(np.square(centres), axis=0))
        errors = np.where(spreads > 0, np.minimum(errors, _COLUMN_ERROR * spreads), errors)
    return codec.round_matrix(changes.T, Rounding(errors=errors.tolist())).message


def decode_centres(message: Matrix, count: int | None, width: int) -> Array:
    return codec.decode(message, (width, count)).T.astype(np.float64)


def _are_whole(values: Array) -> bool:
    return bool(np.all(np.abs(values) <= 2**53) and np.all(values == np.rint(values)))
