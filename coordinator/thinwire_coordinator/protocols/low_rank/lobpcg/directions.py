"""Turns residuals into the rounded directions that every party adds to its basis."""

import math
from collections.abc import Sequence

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InternalError
from thinwire_common.methods.search_space import Side
from thinwire_common.native import skinny
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank.lobpcg import budget
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Search, row_lengths

# A unit residual adds nothing if the others span all but this much of it.
DEPENDENT = 0.03
_MOST_ATTEMPTS = 16


def independent(residuals: Array, wanted: Array, most: int) -> tuple[Array, Array]:
    """Orthonormal rows that span the wanted residuals, and how they combine all of them."""
    lengths = row_lengths(residuals)
    chosen = np.flatnonzero(wanted & (lengths > 0))
    units = residuals[chosen] * (1 / lengths[chosen, None]).astype(residuals.dtype)
    gram, rows = skinny.inner(units, units).astype(np.float64), np.zeros((0, len(chosen)))
    for row in np.eye(len(chosen)):
        row = row - (rows @ gram @ row) @ rows
        if (square := row @ gram @ row) > DEPENDENT**2 and len(rows) < most:
            rows = np.vstack([rows, row / math.sqrt(square)])
    combinations = np.zeros((len(rows), len(residuals)))
    combinations[:, chosen] = rows / lengths[chosen]
    return skinny.combined(rows, units), combinations


def sent(
    search: Search, side: Side, units: Array, errors: Array, random_lengths: Sequence[float] = ()
) -> tuple[pb.Operand | None, Array]:
    """Orthonormal directions rounded, and the basis vectors that every party will make of them."""
    room = budget.room(search.problem) / 2
    for _ in range(_MOST_ATTEMPTS):
        rounded = codec.round_matrix(units, search.rounding(errors, side.length, room))
        given = side.with_random_parts(rounded.values_in(side.dtype), random_lengths)
        vectors = side.straightened(given)
        # An older server straightens only once, which magnifies its errors if much cancels.
        if vectors is not None and not (side.size and np.vecdot(vectors, given).min() < 0.5**0.5):
            return pb.Operand(value=rounded.message) if len(units) else None, vectors
        # A residual that is only noise may lie within the basis. And where few dimensions are
        # left, rounding can fold one direction into another.
        units, errors, room = side.completed(units), errors / 4, math.inf
    raise InternalError("the search's new directions depend on its basis")
