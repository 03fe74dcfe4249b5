"""How much noise an iteration of `power` may have, and how that rounds each of its messages.

Under --max-bytes, the budget also says how fine an iteration can be.
"""

import math
from collections.abc import Sequence

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import products
from thinwire_coordinator.protocols.low_rank.power import error_budget
from thinwire_coordinator.protocols.low_rank.power.noise import (
    FIRST_COARSENESS,
    block_size,
    final_variance,
    resolution,
    variance_for,
)
from thinwire_coordinator.protocols.low_rank.power.stopping import LEAST_ITERATIONS, Progress
from thinwire_coordinator.protocols.low_rank.problem import ROUND_BYTES, Problem
from thinwire_coordinator.protocols.sums import Total

# The part of its loss that a step hands on to the next is measured, but trusted only in this range.
_LEAST_RATE, _MOST_RATE = 0.15, 0.7
# With more error than this still to shed, two coarser steps cost less than one that ends the run.
_MOST_CARRIED = 0.55
# A step that is meant to be the last aims a little inside what is allowed, lest it just miss.
_LAST_AIM = 0.93
# Any other step divides the noise by this, but not below a part of the error that it inherits.
_NOISE_DIVISOR = 2.5
_LEAST_NOISE_PART = 0.2
# Where rows are not sketched, finer bits cost less than another step, so the noise is aimed lower.
_UNSKETCHED_AIM = 0.5

# The start is random anyway, so its rounding may add this part of the tail's energy.
_START_NOISE = 0.1
# However fine the sketch, the short vectors get no less than this part of their error budget.
_LEAST_COARSENESS = 0.1
# Rounding X lets the top direction into every image, by at most this part of the image's length.
_MOST_LEAKAGE = 0.3
# Under --max-bytes, the most that each message may take of the bytes left when it is made.
_BASIS_PART, _IMAGE_PART, _RANGE_PART = 0.4, 0.35, 0.7
# A message that was made coarser to fit takes more than this part of what it may.
_NEAR_THE_LIMIT = 0.5

# Parts of the bytes left, for the start, the first iteration and the closing rounds.
START_PART = 0.1
_FIRST_PART = 0.4
_CLOSING_PART = 0.25
# An iteration that takes more than this part leaves too little for another.
_LAST_PART = 0.45

# The variance is raised in such steps until the price fits, up to _COARSEST times the final one.
_COARSENING = 1.15
_COARSEST = 4 * FIRST_COARSENESS
# An iteration with this many times the wanted variance would spoil what the earlier ones found.
_HARMFUL = 3

# Masked words do not compress, so an iteration costs about this many times as much.
MASKED_COST = 1.8
_LONG_BITS = 2.8  # for an entry of S A X up and one of Q down
_VECTOR_BYTES = 30  # what a direction costs besides its entries


def next_variance(
    problem: Problem, progress: Progress, loss_before: float, variance: float, present: float
) -> float:
    """For the step after one at `variance`. A presketch adds `present` whatever is chosen."""
    spectrum = progress.energies, problem.k, progress.tail
    variance = variance_for(_next_noise(progress, loss_before), *spectrum, variance, present)
    if resolution(problem, variance).rows >= problem.n:
        return variance_for(_UNSKETCHED_AIM * progress.allowed, *spectrum, variance, present)
    return variance


def _next_noise(progress: Progress, loss_before: float) -> float:
    """Noise far below the error of convergence is wasted, so a fine step is taken only when it
    may be the last."""
    rate = min(max(progress.ahead / (loss_before or 1), _LEAST_RATE), _MOST_RATE)
    carried = rate * progress.loss
    if carried < _MOST_CARRIED * progress.allowed and progress.iterations + 1 >= LEAST_ITERATIONS:
        return _LAST_AIM * progress.allowed - carried
    return max(progress.noise / _NOISE_DIVISOR, _LEAST_NOISE_PART * carried)


def start_rounding(problem: Problem, tail: float, max_bytes: float) -> Rounding:
    entries = block_size(problem) * problem.d * _senders(problem)
    return problem.rounding(math.sqrt(_START_NOISE * tail / entries), max_bytes=max_bytes)


class ByteBudget:
    """What the iterations may spend. Without --max-bytes it never says no."""

    def __init__(self, problem: Problem) -> None:
        self._run = problem.run
        limited = problem.run.spec.max_bytes
        self._kept = problem.reserved + (_CLOSING_PART * problem.room if limited else 0)
        self._correction = MASKED_COST if problem.run.is_masked else 1.0
        self._spent_before = 0

    @property
    def room(self) -> float:
        return self._run.remaining - self._kept

    def affordable(self, problem: Problem, wanted: float, is_first: bool) -> float | None:
        """The variance to iterate at, or None if another iteration would do more harm than good.

        An iteration that would leave too little for another takes all there is.
        """
        self._spent_before = self._run.spent
        room, final = self.room * (_FIRST_PART if is_first else 1), final_variance(problem)
        variance = wanted
        if not is_first and self._price(problem, variance) > _LAST_PART * room:
            variance = min(variance, final)
        while variance < _COARSEST * final and self._price(problem, variance) > room:
            variance *= _COARSENING
        hopeless = self._price(problem, variance) > room or variance > _HARMFUL * wanted
        return None if hopeless and not is_first else variance

    def learn(self, problem: Problem, variance: float) -> None:
        """Correct later prices by what this iteration really cost."""
        self._correction *= (self._run.spent - self._spent_before) / self._price(problem, variance)

    def _price(self, problem: Problem, variance: float) -> float:
        owners = problem.s if problem.layout.partition == "columns" else 1
        width = problem.effective_columns / owners
        # An entry of X down, and one of Q^T S A_t up, which gets fewer bits in a coarser step.
        short_bits = 1.5 + max(3.5 - 0.4 * math.log2(variance / final_variance(problem)), 1.2)
        bits = _LONG_BITS * resolution(problem, variance).rows + short_bits * width
        each = block_size(problem) * (bits / 8 + _VECTOR_BYTES) + 3 * ROUND_BYTES
        return self._correction * problem.s * each


class Precision:
    """The sketch and the four roundings of one iteration, all set by one noise variance.

    A byte budget can make a message coarser than was asked, so each is reported back.
    """

    def __init__(
        self, problem: Problem, number: int, variance: float, tail: float, budget: ByteBudget
    ) -> None:
        self.variance, self.tail = variance, tail
        self._problem, self._number, self._budget = problem, number, budget
        self._resolution = resolution(problem, variance)
        self.sketch = problem.row_sketch(self._resolution.rows, "S", number)
        self._rows = products.size_of(self.sketch, problem.n)
        coarseness = max(variance / final_variance(problem), _LEAST_COARSENESS)
        self._up_fraction = error_budget.UP * coarseness
        self._excess = self._up_excess = 1.0

    @property
    def achieved(self) -> float:
        """The variance that the iteration has had."""
        return self.variance * self._excess

    @property
    def was_squeezed(self) -> bool:
        return max(self._excess, self._up_excess) > 1

    @property
    def unplanned_loss(self) -> float:
        """The residual that `of_projection` has cost beyond its part of eps."""
        return self._problem.k * self.energy_added * (1 - 1 / self._up_excess)

    def note_sent(self, asked: Rounding, messages: Sequence[Matrix]) -> None:
        entries = sum(message.rows * message.columns for message in messages)
        noise = sum(map(codec.dither_energy, messages)) / entries
        self._excess = max(self._excess, _excess(asked, noise))

    def note_image(self, asked: Rounding, image: Total) -> None:
        self._excess = max(self._excess, _excess(asked, image.noise / self._problem.s))

    def note_projection(self, asked: Rounding, projection: Total, spent: float) -> None:
        """Steps are also widened where that does no harm, so they count only near the limit."""
        if spent > _NEAR_THE_LIMIT * self._problem.s * asked.max_bytes > 0:
            added = self._problem.d * projection.step_noise
            self._up_excess = max(added / (self.energy_added or math.inf), 1)

    @property
    def energy_added(self) -> float:
        """To each direction, by `of_projection`."""
        planned = self._up_fraction * self._problem.eps * self.tail / self._problem.k
        return planned * self._up_excess

    def of_basis(self, lengths: Array, top: float) -> Rounding:
        """X needs few bits, as A damps white noise. `lengths` are those expected of its images."""
        leakage = _MOST_LEAKAGE * lengths / max(top, 1e-300)
        errors = np.minimum(leakage, math.sqrt(min(self.variance, 1 / self._problem.d) / 2))
        return self._dithered(errors, "X", _BASIS_PART)

    def of_image(self, floors: Array) -> Rounding:
        """S A_t X, whose vectors add up to no less than `floors` in length."""
        errors = self._resolution.up_error * floors / math.sqrt(self._rows * self._problem.s)
        return self._dithered(errors, "image", _IMAGE_PART)

    def of_range(self) -> Rounding:
        """Q, whose vectors have unit length."""
        return self._dithered(self._resolution.down_error / math.sqrt(self._rows), "Q", _RANGE_PART)

    def of_projection(self, lengths: Array, q: Matrix) -> Rounding:
        """Q^T S A_t, which is rounded to the nearest and may take all the bytes that Q leaves."""
        problem, kth_energy = self._problem, lengths[: self._problem.k][-1] ** 2
        room = self._budget.room - problem.s * (q.ByteSize() + ROUND_BYTES)
        error = problem.error(self._up_fraction, self.tail, problem.d)
        error = problem.capped_by_signal(error, kth_energy, self.tail)
        error /= math.sqrt(_senders(problem))
        allowed = 4 * self._up_fraction * problem.eps * self.tail
        return problem.ranking_rounding(error, kth_energy, allowed, room)

    def _dithered(self, errors: float | Array, purpose: str, part: float) -> Rounding:
        max_bytes = part * self._budget.room
        return self._problem.rounding(errors, purpose, self._number, max_bytes=max_bytes)


def _excess(asked: Rounding, noise: float) -> float:
    """Of one sender's mean squared error over what was asked."""
    return noise / (float(np.mean(np.square(asked.errors))) or math.inf) if asked.max_bytes else 1.0


def _senders(problem: Problem) -> int:
    """How many servers' rounding errors add up in each column of a product from the left."""
    return 1 if problem.layout.partition == "columns" else problem.s
