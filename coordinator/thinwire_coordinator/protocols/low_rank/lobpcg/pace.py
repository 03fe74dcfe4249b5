"""Notices a search that noise keeps from its goal, and one that another start would speed up."""

import math

import numpy as np

from thinwire_coordinator.protocols.low_rank import accuracy
from thinwire_coordinator.protocols.low_rank.lobpcg import budget, gram, start
from thinwire_coordinator.protocols.low_rank.lobpcg.outcome import Outcome
from thinwire_coordinator.protocols.low_rank.lobpcg.start import COARSEST_DIRECTION, Start
from thinwire_coordinator.protocols.low_rank.lobpcg.stopping import NOISE_MARGIN

# Ritz values from random vectors say little of the gaps until after so many steps.
WARM_UP = 3
# A forecast is trusted for so many steps.
_HORIZON = 40
# After so many steps on each side, a search's rounds matter more than its bytes.
_LONG = 50
# Up to so many guard vectors, a narrow gap costs hardly more bytes than with fewer.
_USUAL_GUARDS = 6
# A round trip takes about as long as sending this many bytes, so a wider block below it is free.
_ROUND_TRIP_BYTES = 30_000
# With so many more bits an entry, a search runs as if nothing were rounded.
_MOST_EXTRA_BITS = 10


class Progress:
    def __init__(self) -> None:
        self._values = self._lengths = np.zeros(0)
        self._turns = self._last_gain = 0
        self._longest: dict[int, float] = {}  # of the wanted vectors' residuals, by step

    def is_slow(self, state: Outcome) -> bool:
        """The residuals of the last wanted vectors have lately shrunk by less than half a step."""
        search, k = state.search, state.goal.count
        self._longest[state.steps] = max(own.lengths[k - 1] for own in state.residuals.values())
        since = max(state.steps - WARM_UP * len(search.sides), 0)
        expected = self._longest[since] / 2 ** ((state.steps - since) / len(search.sides))
        is_at_work = len(search.locked) + k == search.problem.k and state.wanted[:k].any()
        is_slow = self._longest[state.steps] > expected
        # A search that is long on a plateau has more likely met a tight cluster, which has an end.
        is_level = is_plateau(state) and not _steps_beyond(state, _LONG)
        return bool(is_slow and is_at_work and not (is_level or state.is_near_noise))

    def has_stalled(self, state: Outcome) -> bool:
        """No value has risen beyond its error, and no residual has halved, for as long as all the
        gains before took. Near the noise, a few steps are enough to tell."""
        ritz, residuals = state.ritz, state.residuals
        lengths = np.concatenate([own.bounds for own in residuals.values()])
        if len(lengths) != len(self._lengths):  # the block has grown
            self._values, self._lengths = ritz.values, lengths
        rose = ritz.values > self._values + NOISE_MARGIN * ritz.noise
        fell = (lengths < self._lengths / 2) & (lengths > np.tile(ritz.noise, len(residuals)))
        self._values = np.where(rose, ritz.values, self._values)
        # If a value rose, another vector may have taken the place of one that had converged.
        self._lengths = np.where(fell | rose.any(), lengths, self._lengths)
        self._turns += 1
        # Vectors that need no work, or get only noise, may creep up for ever.
        if np.any(state.can_improve & (rose | fell.reshape(len(residuals), -1).any(axis=0))):
            self._last_gain = self._turns
        patience = WARM_UP + self._last_gain * (not state.is_near_noise)
        return self._turns - self._last_gain > min(patience, _HORIZON)


def is_plateau(state: Outcome) -> bool:
    """Whether the last wanted value is tied with all the guards. No block reaches beyond that."""
    guards = len(state.ritz.values) - state.goal.count
    return bool(guards) and _gap(state) <= accuracy.TIE * guards


def calls_for_gram(state: Outcome, first: Start) -> bool:
    """Whether a slow search will have cost more than a start from the Gram matrix does."""
    search, problem = state.search, state.search.problem
    has_gaps = state.steps >= WARM_UP or first.coreset is not None
    if not (has_gaps and gram.is_open_to(search, first)):
        return False
    price, steps = gram.site_bytes(search, state.ritz.values), min(_steps_ahead(state), _HORIZON)
    is_affordable = 2 * price * problem.s < budget.room(problem)
    return is_affordable and price < (state.steps + steps) * _step_bytes(state)


def block_size(state: Outcome) -> int:
    """For a slow search. More guard vectors widen its gap, which costs bytes and saves rounds."""
    search, problem, size = state.search, state.search.problem, len(state.ritz.values)
    guards, is_due = size - state.goal.count, not state.steps % (WARM_UP * len(search.sides))
    if not is_due or problem.task.sketch_size:
        return size
    if _filling_steps(state) or _step_bytes(state) < _ROUND_TRIP_BYTES:
        patience = _HORIZON / 2 / len(search.sides)
    else:
        patience = _HORIZON / 2 if guards < _USUAL_GUARDS else 4 * _HORIZON
    if _steps_ahead(state) < patience:
        return size
    held = min(side.size for side in search.sides)
    most = min(held, problem.n, problem.most_vectors, search.terms.capacity // 3)
    # Filling a space takes as many vectors, however wide the block is. So does a long cluster.
    more = guards if _filling_steps(state) or _steps_beyond(state, _LONG) else (guards + 1) // 2
    return max(min(size + more, most), size)


def coarsest_direction(state: Outcome) -> float:
    """A search that fills the whole space would end there, but for its rounding, which it can only
    work off a little each step. So a long one rounds ever more finely."""
    late = max(_filling_steps(state) - _HORIZON // 2, 0)
    return float(COARSEST_DIRECTION / 2 ** min(late / WARM_UP, _MOST_EXTRA_BITS))


def _filling_steps(state: Outcome) -> int:
    """For how long the search has been spending bytes on filling its space, to save rounds."""
    problem = state.search.problem
    # A step takes about a byte for each entry of its vectors.
    is_cheap = start.block_size(problem) * (problem.n + problem.d) < _ROUND_TRIP_BYTES
    return _steps_beyond(state, 0 if is_cheap else _LONG) * state.search.can_fill


def _steps_beyond(state: Outcome, each_side: int) -> int:
    """None count under a budget, where bytes always matter more than rounds."""
    beyond = max(state.steps - each_side * len(state.search.sides), 0)
    return 0 if state.search.problem.run.spec.max_bytes else beyond


def _step_bytes(state: Outcome) -> float:
    each = sum(budget.vector_bytes(state.search, side) for side in state.search.sides)
    return len(state.ritz.values) * each


def _steps_ahead(state: Outcome) -> float:
    """At the rate of conjugate gradients."""
    shortfall = min(max(state.verdict.shortfall, 1), 1 / accuracy.ARITHMETIC)
    return math.log(shortfall) / (2 * math.sqrt(max(_gap(state), accuracy.TIE)))


def _gap(state: Outcome) -> float:
    """From the last wanted energy to the block's last, as a part of the former."""
    energies = state.verdict.likely.energies
    return float(1 - energies[-1] / (energies[state.goal.count - 1] or 1))
