"""How raw vectors and centres are coded."""

import math

import numpy as np

from thinwire_common.arrays import Array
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
    is_whole = np.all(np.abs(vectors) <= 2**53) and np.all(vectors == np.rint(vectors))
    return codec.encode(vectors.astype(np.int64) if is_whole else vectors)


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
