"""How fine an iteration of `power` can be within --max-bytes."""

import math

from thinwire_coordinator.protocols.low_rank.power.sizes import (
    FIRST_COARSENESS,
    block_size,
    final_variance,
    resolution,
)
from thinwire_coordinator.protocols.low_rank.problem import (
    ROUND_BYTES,
    Problem,
)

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
