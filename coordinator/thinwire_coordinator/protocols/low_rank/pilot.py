"""A first look at the whole matrix, which sets the error budget of the sketching protocols.

Shares may cancel, so no norm of theirs says anything about the sum. A small two-sided sketch does.
"""

import numpy as np

from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_coordinator.protocols.low_rank.problem import NEGLIGIBLE, Pilot, Problem
from thinwire_coordinator.protocols.products import side
from thinwire_coordinator.protocols.rounds import Conversation
from thinwire_coordinator.protocols.setup import standardise

_RELATIVE_ERROR = 2.0**-8
# Single precision errs by about 1e-7 of the shares, which must be far below the tail.
_SINGLE_RANGE = 1e5


def pilot_size(k: int) -> int:
    return 2 * k + 20


def suits_single_precision(shares: float, tail: float) -> bool:
    """For shares with this much energy in all."""
    return shares < _SINGLE_RANGE * tail


def pilot(problem: Problem, always: bool = False) -> Conversation[Pilot]:
    """Skipped when nothing will be rounded, unless `always`."""
    if problem.lossless and not always:
        return Pilot(np.zeros(0), 0.0, single=False, is_low_rank=False)
    if problem.known.pilot is None:
        problem.known.pilot = yield from _look(problem)
    return problem.known.pilot


def _look(problem: Problem) -> Conversation[Pilot]:
    size = pilot_size(problem.k)
    rows = min(size, problem.most_sketch_rows(size))
    left, right = problem.row_sketch(rows, "pilot", 1), problem.column_sketch(size, "pilot", 2)
    rough = problem.rounding(_RELATIVE_ERROR, "pilot")
    rough.relative = True
    shares, single = 0.0, False
    if problem.run.is_masked:  # the rounding is then relative to the sum, and does not show them
        shares = yield from standardise.energy(problem.run, single=True)
    for rounding in (Rounding(),) if problem.lossless else (rough, Rounding()):
        product = pb.Product(left=side(left), right=side(right), rounding=rounding)
        (answer,) = yield from problem.multiply("pilot", product, single=rounding is rough)
        values = np.linalg.svd(answer.values, compute_uv=False)
        tail, noise = linalg.energy(values[problem.k :]), answer.noise * answer.values.size
        shares = max(shares, noise / _RELATIVE_ERROR**2, linalg.energy(values))
        if rounding is rough and tail > 10 * noise:
            single = suits_single_precision(shares, tail)
            if single or not problem.run.is_masked:
                break
    # Taking out the top k of a sketch takes k of its dimensions from the tail as well.
    tail *= (size / (size - problem.k)) ** ((left is not None) + (right is not None) - 0.5)
    is_low_rank = tail <= 100 * NEGLIGIBLE * shares
    return Pilot(values, max(tail, NEGLIGIBLE * shares), single, is_low_rank, shares)
