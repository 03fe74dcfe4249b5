"""How large the power protocol's messages are, and how large a byte budget lets them be."""

import math

from thinwire_coordinator.protocols.low_rank.power import noise
from thinwire_coordinator.protocols.low_rank.power.noise import Resolution
from thinwire_coordinator.protocols.low_rank.problem import ROUND_BYTES, Problem

# The first iteration's noise level, over the last one's.
FIRST_COARSENESS = 16
_COARSEST = 4 * FIRST_COARSENESS
_NOISE_SHARE = 0.4  # of eps, that a typical last sketch takes
_LONG_BITS = 2.8  # for an entry of S A X up and one of Q down
_CLOSING_PART = 0.25  # of a byte budget


def block_size(problem: Problem) -> int:
    size = problem.task.second_sketch_size or problem.k + max(5, problem.k // 4)
    return min(size, problem.n, problem.d)


def final_level(problem: Problem) -> float:
    """The noise level that a spectrum with no near ties needs."""
    return _NOISE_SHARE * problem.eps / problem.k


def resolution(problem: Problem, level: float) -> Resolution:
    least = 16 * block_size(problem)
    chosen = noise.resolution(level, problem.n, least, problem.layout.rows_by_label)
    return Resolution(problem.task.sketch_size or chosen.rows, chosen.noise)


class Purse:
    """What the iterations may spend. Without a byte budget it never says no."""

    def __init__(self, problem: Problem) -> None:
        self._run = problem.run
        limited = problem.run.spec.max_bytes
        self._kept = problem.reserved + (_CLOSING_PART * problem.room if limited else 0)
        self._correction = 1.0
        self._spent_before = 0

    @property
    def room(self) -> float:
        return self._run.remaining - self._kept

    def affordable(self, problem: Problem, level: float, is_first: bool) -> float | None:
        """The level to iterate at, or None if another iteration would do more harm than good.

        An iteration that would leave too little for another takes all there is.
        """
        self._spent_before = self._run.spent
        room, final = self.room * (0.4 if is_first else 1), final_level(problem)
        wanted = level
        if not is_first and self._price(problem, level) > 0.45 * room:
            level = min(level, final)
        while level < _COARSEST * final and self._price(problem, level) > room:
            level *= 1.15
        hopeless = self._price(problem, level) > room or level > 3 * wanted
        return None if hopeless and not is_first else level

    def learn(self, problem: Problem, level: float) -> None:
        """Correct later prices by what this iteration really cost."""
        self._correction *= (self._run.spent - self._spent_before) / self._price(problem, level)

    def _price(self, problem: Problem, level: float) -> float:
        width = problem.busy_columns / (problem.s if problem.layout.partition == "columns" else 1)
        short_bits = 1.5 + max(3.5 - 0.4 * math.log2(level / final_level(problem)), 1.2)
        bits = _LONG_BITS * resolution(problem, level).rows + short_bits * width
        return (
            self._correction * problem.s * (block_size(problem) * (bits / 8 + 30) + 3 * ROUND_BYTES)
        )
