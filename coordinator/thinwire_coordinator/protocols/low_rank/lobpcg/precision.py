"""How finely each message of the search is rounded, and what a byte budget affords.

Rounding a direction or a residual costs speed of convergence, not accuracy. Only the coordinates of
the images, which make the Ritz problem, set a floor.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.search_space import PROBES, Side
from thinwire_coordinator.protocols.low_rank import accuracy
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Residuals, Ritz, Search
from thinwire_coordinator.protocols.low_rank.lobpcg.start import Scales
from thinwire_coordinator.protocols.low_rank.lobpcg.stopping import Goal
from thinwire_coordinator.protocols.low_rank.problem import ROUND_BYTES, Problem

# Each error is a part of the vector's length. Near two bits an entry, a finer one saves about as
# many iterations as it costs bytes.
_COARSEST = 0.25
# Above a wide gap one step could gain far more, and rounding then errs by this part of that gain.
_GAIN_PART, _FINEST = 0.5, 1e-4
# The first left basis must hold whole images, so it skips a coarse pass.
FIRST_IMAGES = 0.08
# A residual is asked for again if it proves so short that this part of it is still unsent.
_MOSTLY_UNSENT = 0.8
# And then this many times finer: with many sites, each one's term may have rounded to nothing.
_REFINEMENT = 2.5
# A restart may lengthen a residual by this part.
_RESTART = 0.1

# Single precision errs by this part of the shares' norm times the largest singular value.
_SINGLE = 2e-7
# It is tried if that error is below this part of what the goal allows on a wide gap.
_SINGLE_MARGIN = 0.01
# A start that shows nothing of the spectrum takes the largest energy as this many times the k-th.
_USUAL_SPREAD = 100
# Beyond this range of norms, its squares overflow or vanish.
_SINGLE_RANGE = 1e-8, 1e12
# A rough search resolves gaps down to about this part of the k-th energy.
_ROUGH_GAP = 4e-4
# Coordinates are this much finer than arithmetic's error, as theirs add up over the directions.
_COORDINATE_MARGIN = 16

# For the byte budget: bits of an entry of a residual or a direction, and bytes of a coordinate.
_ENTRY_BITS = 3.3
_COORDINATE_BYTES = 4
_MASKED_RESIDUAL_BITS, _MASKED_DIRECTION_BITS = 5.5, 2.7
_MASKED_UPLOAD_PART = 0.6


def relative_errors(ritz: Ritz, lengths: Array, targets: Array) -> Array:
    """For each residual on its way up, and its direction on the way down."""
    rates = ritz.values[-1] / np.maximum(ritz.values, 1e-300)
    needed = np.minimum(targets, lengths) / np.maximum(lengths, 1e-300)
    needed[lengths == 0] = 1
    return np.asarray((_GAIN_PART * np.maximum(rates, needed)).clip(_FINEST, _COARSEST))


def of_corrections(
    residuals: Residuals, targets: Array, parts: Array, wanted: Array, repeat: int
) -> Array:
    """The error of each correction, or inf where none is needed."""
    errors = parts * np.maximum(residuals.lengths, targets / 2) / _REFINEMENT**repeat
    unsent = _MOSTLY_UNSENT * residuals.lengths if repeat else errors
    return np.where(wanted & (residuals.unsent > unsent), errors, math.inf)


def are_usable(residuals: Residuals, wanted: Array) -> bool:
    """Whether enough has arrived of each wanted residual to make a direction of it."""
    return not np.any(wanted & (residuals.unsent > _MOSTLY_UNSENT * residuals.lengths))


def of_restart(ritz: Ritz, residuals: Array, moves: int) -> Array:
    """For the Ritz vectors' coefficients, and then those of the moves that led to them."""
    errors = _RESTART * residuals / np.maximum(ritz.values, np.maximum(residuals, 1e-300))
    return np.append(errors, np.full(moves, _RESTART))


@dataclass
class Precision:
    problem: Problem
    goal: Goal
    single: bool
    is_rough: bool  # coordinates are only as fine as usual gaps need
    top: float  # about the largest singular value
    kth: float  # no more than the last one wanted
    reserved: float  # bytes of a budget that must be left

    @property
    def room(self) -> float:
        return self.problem.room - self.reserved

    @property
    def upload_room(self) -> float:
        """For residuals. The rest is for the directions that they become."""
        return self.room * (_MASKED_UPLOAD_PART if self.problem.run.is_masked else 0.5)

    @property
    def arithmetic(self) -> float:
        """The error that it leaves in a singular value."""
        return (_SINGLE if self.single else accuracy.ARITHMETIC) * self.goal.shares_norm

    def of_coordinates(self, ritz: Ritz | None) -> float:
        """The error to round them by."""
        goal, two_sided = self.goal, self.problem.layout.partition != "rows"
        if ritz is not None:
            values = ritz.values if two_sided else np.sqrt(ritz.values)
            self.top, self.kth = values[0], max(self.kth, values[goal.count - 1])
        floor = self.arithmetic
        floor *= 1 if two_sided else max(self.top, floor)
        kth = self.kth if two_sided else self.kth**2
        needed = floor / _COORDINATE_MARGIN
        if self.is_rough:
            tail = goal.tail_beyond(np.zeros(0) if ritz is None else ritz.values[: goal.count])
            needed = max(needed, _ROUGH_GAP * kth * _angle(goal, self.kth, tail))
        return needed

    def affords(self, search: Search, side: Side, count: int, is_corrected: bool = False) -> bool:
        """Whether the budget leaves room for a step on so many of the side's residuals."""
        bits, coordinates = _ENTRY_BITS * (1 if is_corrected else 2), search.terms.capacity
        if self.problem.run.is_masked:
            bits = _MASKED_DIRECTION_BITS + _MASKED_RESIDUAL_BITS * (not is_corrected)
            coordinates = (side.size + count) // 2
        vector = bits / 8 * search.space.opposite(side).length
        small = _COORDINATE_BYTES * (coordinates + PROBES) * 2
        return self.problem.s * (count * (vector + small) + 3 * ROUND_BYTES) <= self.room

    def is_nearly_spent(self, search: Search, side: Side, wanted: Array) -> bool:
        """Whether a masked run had better use these residuals as they are than ask again."""
        return self.problem.run.is_masked and not self.affords(search, side, int(wanted.sum()))

    def affordable(
        self, search: Search, side: Side, wanted: Array, is_corrected: bool = False
    ) -> Array:
        """A masked step is dear, so the budget's end goes to a step on the first few residuals."""
        count = int(wanted.sum())
        while self.problem.run.is_masked and count > 1:
            if self.affords(search, side, count, is_corrected):
                break
            count -= 1
        return np.asarray(wanted & (np.cumsum(wanted) <= count))


def first(problem: Problem, goal: Goal, scales: Scales, reserved: float) -> Precision:
    error = _SINGLE * goal.shares_norm / (scales.kth or 1e-300)
    if problem.layout.partition == "rows":
        error *= scales.top / (scales.kth or 1e-300)
    if scales.is_blind:
        error = _SINGLE * _USUAL_SPREAD
    angle = _angle(goal, scales.kth, goal.tail_beyond(np.zeros(0)))
    is_rough = not problem.lossless
    in_range = _SINGLE_RANGE[0] < goal.shares_norm < _SINGLE_RANGE[1]
    single = is_rough and in_range and error < _SINGLE_MARGIN * angle
    return Precision(problem, goal, single, is_rough, scales.top, scales.kth, reserved)


def finer(before: Precision, locked: int) -> Precision:
    """For the search after one that fell short, and of which so many vectors are now locked."""
    goal = dataclasses.replace(before.goal, count=before.goal.count - locked)
    if locked:
        goal = dataclasses.replace(goal, energy=0.0)
        return dataclasses.replace(before, goal=goal, top=0.0, kth=0.0)
    if not before.is_rough:
        goal = dataclasses.replace(goal, angle=0.0)
    return dataclasses.replace(before, goal=goal, single=False, is_rough=False, kth=0.0)


def _angle(goal: Goal, kth: float, tail: float) -> float:
    """About how far the k-th vector may be off, by the goal's angle and its eps."""
    return min(goal.angle, 10 * math.sqrt(goal.eps * tail / goal.count) / (kth or 1e-300), 1)
