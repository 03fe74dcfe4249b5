"""How many directions `fss` asks for and how finely they are rounded, at first and after a miss."""

import math
from dataclasses import dataclass

from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_coordinator.protocols.low_rank.fss import error_budget
from thinwire_coordinator.protocols.low_rank.fss.error_budget import Losses, allowed_for_dropping
from thinwire_coordinator.protocols.low_rank.fss.union import Union
from thinwire_coordinator.protocols.low_rank.problem import NEGLIGIBLE, Problem

# Real data needs little more than k directions from a site.
_FIRST_OVERSAMPLING = 1.2
# A survey finds more directions than are asked for: room to grow, and to see the first one dropped.
_SURVEY_OVERSAMPLING, _SURVEY_EXTRA = 1.3, 3
# Coresets count as mostly zeros if fewer than this fraction of the columns carry energy.
_SPARSE_FRACTION = 0.25

# Coresets grow geometrically, which keeps the rounds few: by this, and at most by its square.
_GROWTH = 1.4
MOST_GROWTH = _GROWTH**2
_CERTIFIED_GROWTH = 2
# Growth aims a little past the predicted need, lest it just miss.
_GROWTH_MARGIN = 1.1
# If neither rounding lost this fraction of eps, a miss is put down to too few directions.
_SMALL_ROUNDING_LOSS = 0.2
# If rounding the coresets lost more than this, they are refined by one bit a number.
_LARGE_UP_LOSS = 0.15
_ONE_BIT = 4  # halving the step divides the error's energy by this


@dataclass(frozen=True)
class Precision:
    directions: int  # at most this many from a server
    up: float  # the fraction of eps for their rounding
    down: float  # and for the answer's
    exact: bool = False  # the servers find them by an exact SVD, and send even the weak ones
    surveyed: int = 0  # how many a new survey should find; 0 leaves the usual room


def surveyed_directions(directions: int) -> int:
    return math.ceil(_SURVEY_OVERSAMPLING * directions) + _SURVEY_EXTRA


def first_precision(problem: Problem) -> Precision:
    directions = problem.task.sketch_size or math.ceil(_FIRST_OVERSAMPLING * problem.k) + 1
    surveyed, up = surveyed_directions(directions), error_budget.UP
    if problem.effective_columns < _SPARSE_FRACTION * problem.d and not problem.run.spec.max_bytes:
        # Such coresets are mostly zeros: cheap to send and slow to send again. And what rounds to
        # zero at every site is one error, not s independent ones.
        directions, up = problem.task.sketch_size or surveyed - 1, up / 2
    return Precision(directions, up, error_budget.DOWN, problem.task.certify, surveyed)


def can_grow(problem: Problem, precision: Precision) -> bool:
    return _grown(problem, precision, _GROWTH) != precision.directions


def enlarged(problem: Problem, precision: Precision, union: Union, on_hand: int) -> Precision:
    """After a union that is not worth examining. The servers have `on_hand` directions ready."""
    # The loss falls about as the square of the number of directions.
    excess = union.expected_loss() / (allowed_for_dropping(problem, union) or 1e-300)
    factor = min(_GROWTH_MARGIN * math.sqrt(excess), MOST_GROWTH)
    directions = _grown(problem, precision, factor)
    if factor < MOST_GROWTH and precision.directions < on_hand:
        directions = min(directions, on_hand)  # a new survey costs passes over the data
    return Precision(directions, precision.up, precision.down, precision.exact)


def refined(problem: Problem, precision: Precision, losses: Losses, is_repeat: bool) -> Precision:
    """After an answer that was examined and fell short. `is_repeat` if earlier ones did too."""
    if problem.task.certify:
        return Precision(
            _grown(problem, precision, _CERTIFIED_GROWTH),
            min(precision.up / _ONE_BIT, error_budget.certified_up(problem.eps)),
            min(precision.down, error_budget.CERTIFIED_DOWN),
            exact=True,
        )
    directions = precision.directions
    if losses.dropped > error_budget.DROPPED or max(losses.up, losses.down) < _SMALL_ROUNDING_LOSS:
        directions = _grown(problem, precision, MOST_GROWTH)
    # Rounding adds energy to the union's other directions, which then look like dropped ones.
    is_noisy = losses.up > _LARGE_UP_LOSS or (losses.dropped > error_budget.DROPPED and is_repeat)
    up = precision.up / (_ONE_BIT if is_noisy else 1)
    return Precision(directions, up, precision.down / 2)


def coreset_roundings(
    problem: Problem, fraction: float, tail: float, weakest: float, energy: float, max_bytes: float
) -> list[Rounding]:
    """One for each server. `weakest` is the largest k-th energy of any share."""
    error = problem.capped_by_signal(problem.error(fraction, tail, problem.d), weakest, tail)
    kth = problem.s * weakest if weakest > NEGLIGIBLE * energy else energy
    allowed = 2 * fraction * problem.eps * tail
    return [
        problem.ranking_rounding(error * factor, kth, allowed * factor, max_bytes)
        for factor in map(_stagger, range(problem.s))
    ]


def _grown(problem: Problem, precision: Precision, factor: float) -> int:
    most = max(min(problem.d, int(problem.layout.counts.max())), precision.directions)
    return problem.task.sketch_size or min(math.ceil(factor * precision.directions), most)


def _stagger(index: int) -> float:
    """Unequal steps keep equal shares from making equal errors."""
    return float(2 ** (index % 4 / 8 - 0.2))
