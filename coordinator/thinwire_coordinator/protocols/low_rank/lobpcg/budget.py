"""What a step costs, and how much of one --max-bytes leaves room for."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.search_space import PROBES, Side
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Search
from thinwire_coordinator.protocols.low_rank.problem import ROUND_BYTES, Problem

# For an entry of a residual and of a direction. Masked words do not compress.
_BITS, _MASKED_BITS = (3.3, 3.3), (5.5, 2.7)


def room(problem: Problem) -> float:
    """What is left, less what finishing needs."""
    k = problem.k
    return problem.room - problem.s * (3 * ROUND_BYTES + 9 * k * (k + 4) + 4.5 * k * (k + 1) + 100)


def room_for_residuals(problem: Problem) -> float:
    up, down = _MASKED_BITS if problem.run.is_masked else _BITS
    return room(problem) * up / (up + down)


def vector_bytes(search: Search, side: Side, is_received: bool = False) -> float:
    """For one site, from one of the side's residuals to the coordinates of its direction."""
    up, down = _MASKED_BITS if search.problem.run.is_masked else _BITS
    long = (down + up * (not is_received)) / 8 * search.space.opposite(side).length
    # Its coordinates, and the coefficients that ask for it, which are about half as long.
    short = np.dtype(side.dtype).itemsize * (side.size + PROBES)
    return long + short * (1 if is_received else 1.5)


def is_spent(search: Search, side: Side, wanted: Array) -> bool:
    return bool(wanted.any() and not affordable(search, side, wanted).any())


def affordable(search: Search, side: Side, wanted: Array, is_received: bool = False) -> Array:
    """The first of the wanted residuals, as far as the budget goes."""
    each = room(search.problem) / search.problem.s - 3 * ROUND_BYTES
    return np.asarray(
        wanted & (np.cumsum(wanted) * vector_bytes(search, side, is_received) <= each)
    )
