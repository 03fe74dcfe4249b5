"""Whether a matrix has low rank, or the rest of it is merely small beside something huge.

Arithmetic cannot tell the two apart. So singular values that look like zeros are believed only if
the spectrum ends in a cliff, and nothing has drowned: the entries are of about one size, and
whatever is missing therefore lies in the last digits of them all.
"""

import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import hashing, linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import pooling
from thinwire_coordinator.protocols.low_rank import accuracy
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.problem import ROUND_BYTES, Problem, Solution
from thinwire_coordinator.protocols.products import side
from thinwire_coordinator.protocols.rounds import Conversation

# A spectrum that slopes into the zeros goes on, so the last real value must be this far above them.
_CLIFF = 1e4
# Shares of more than so many times the size of the matrix that they make up cancel.
MOST_CANCELLATION = 100
# Small rows and columns must be at least this part of the root mean square. Their size is found
# from the sum of their mean inverse roots, which a few tiny ones dominate.
_LEAST_SMALL_ENTRY = 1e-4
# Where only columns can be compared, this part of them may be small by chance.
_FEW_COLUMNS = 0.05
# Random weights are whole numbers of about this size, so that they seldom add up to nothing.
_WEIGHT_STEPS = 1 << 20
# For a byte budget: what an exact masked sum takes, in rounds and in bytes an entry.
_MASKED_ROUNDS, _MASKED_BYTES = 4, 16


def leaves_nothing(solution: Solution, known: Uncertainty) -> bool:
    return solution.residual <= (accuracy.ZERO * known.shares_norm) ** 2


def are_real(problem: Problem, solution: Solution, known: Uncertainty) -> Conversation[bool]:
    run, layout = problem.run, problem.layout
    real = known.energies[~accuracy.looks_zero(known)]
    if not leaves_nothing(solution, known):
        return False
    most_rank = min(problem.n - problem.task.centre, problem.d)
    if not known.shares_norm or min(len(real), problem.k) >= most_rank:
        return True
    is_cliff = real.min(initial=math.inf) > (_CLIFF * accuracy.ZERO * known.shares_norm) ** 2
    if known.shares_norm > MOST_CANCELLATION * math.sqrt(real.sum()) or not is_cliff:
        return False
    if layout.partition != "sum" and pooling.knows(run, "magnitudes"):
        return _affords(problem, 3) and (yield from _entries_are_alike(problem))
    if layout.partition == "rows" or layout.rows_by_label or not _affords(problem, problem.n):
        return False
    return (yield from _rows_and_columns_are_alike(problem, solution))


def _entries_are_alike(problem: Problem) -> Conversation[bool]:
    (totals,) = yield from pooling.pooled(problem.run, "magnitudes")
    square, inverse_roots = totals[1:] / totals[0]
    return bool(inverse_roots**-2 > _LEAST_SMALL_ENTRY * math.sqrt(square))


def _rows_and_columns_are_alike(problem: Problem, solution: Solution) -> Conversation[bool]:
    """By linear steps alone, which are all that the shares of a sum take."""
    components = linalg.final_components(solution.basis, solution.rotation)
    sizes = np.sqrt(solution.values**2 @ components**2)
    if problem.most_vectors < 1 or not _is_even(sizes[sizes > 0], _FEW_COLUMNS):
        return False
    # Huge rows make all columns alike, and a huge column all rows, so the larger half is left out.
    # Random signs could cancel a row of equal entries.
    weights = hashing.normal(problem.run.seed("magnitudes"), np.arange(1), problem.d)
    whole = np.rint(_WEIGHT_STEPS * weights).astype(np.int64) * (sizes <= np.median(sizes))
    mixture = side(vectors=codec.encode(whole))
    (rows,) = yield from problem.multiply("magnitudes", pb.Product(right=mixture, transpose=True))
    # Centring has spread any huge row over all the others. Up to half may simply be repeats.
    return _is_even(np.abs(rows.values - np.median(rows.values)), 0.5)


def _is_even(sizes: Array, part: float) -> bool:
    """But for the smallest `part` of them."""
    return bool(np.quantile(sizes, part) > _LEAST_SMALL_ENTRY * math.sqrt(np.mean(sizes**2)))


def _affords(problem: Problem, entries: int) -> bool:
    return problem.room > problem.s * (_MASKED_ROUNDS * ROUND_BYTES + _MASKED_BYTES * entries)
