"""One search, from its first directions until its goal is met or it can do no better."""

import dataclasses
import itertools
import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.search_space import Side
from thinwire_common.numerics import linalg
from thinwire_coordinator.protocols.low_rank import accuracy
from thinwire_coordinator.protocols.low_rank.lobpcg import budget, directions, pace, rounding
from thinwire_coordinator.protocols.low_rank.lobpcg.missed import MissedValues
from thinwire_coordinator.protocols.low_rank.lobpcg.opening import open_search
from thinwire_coordinator.protocols.low_rank.lobpcg.outcome import Ending, Outcome
from thinwire_coordinator.protocols.low_rank.lobpcg.pipelining import next_residuals
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Residuals, Ritz, Search
from thinwire_coordinator.protocols.low_rank.lobpcg.start import ACTIVE_GUARDS, Start
from thinwire_coordinator.protocols.low_rank.lobpcg.stopping import Goal, judge
from thinwire_coordinator.protocols.rounds import Conversation

# A residual is asked for again, more finely, if it turns out far shorter than it seemed.
_MOST_CORRECTIONS = 3


class Iteration:
    def __init__(self, search: Search, goal: Goal, start: Start) -> None:
        self._search, self._goal, self._start = search, goal, start
        self._missed = MissedValues(search, np.hypot(start.random_lengths, start.was_random))
        self._progress = pace.Progress()
        self._before: dict[Side, Array] = {}  # the Ritz vectors before each side last grew
        self._steps = 0
        self._idle = 0  # turns in a row that brought no direction

    def run(self) -> Conversation[Outcome]:
        search = self._search
        yield from open_search(search, self._start, self._missed)
        size, is_pipelined = self._start.size, False
        for side in itertools.cycle(search.sides[::-1]):
            ritz = search.ritz(size)
            residuals = {end: search.residuals(end, ritz.coefficients[end]) for end in search.sides}
            state = self._judge(side, ritz, residuals)
            is_slow = self._progress.is_slow(state)
            if not (ending := self._early_ending(side, state, is_slow)):
                state = yield from self._receive_residuals(side, state, int(is_pipelined))
                size = pace.block_size(state) if is_slow else size
                is_pipelined = yield from self._grow(side, state)
            if ending or self._idle == len(search.sides):
                return dataclasses.replace(state, ending=ending or self._last_ending(side, state))
        raise AssertionError("a cycle has no end")

    def _judge(self, side: Side, ritz: Ritz, residuals: dict[Side, Residuals]) -> Outcome:
        search, goal = self._search, self._goal.within_range(self._search, ritz)
        verdict, k = judge(search, goal, ritz, residuals), goal.count
        bounds = {end: own.bounds for end, own in residuals.items()}
        is_settled = all(np.all(bounds[end][:k] <= verdict.targets[end][:k]) for end in bounds)
        is_done = verdict.has_converged or (is_settled and not goal.angle)
        wanted = (bounds[side] > verdict.targets[side]) & (not is_done)
        if np.any(
            wanted & ~verdict.near_noise
        ):  # directions made of noise would only be in the way
            wanted &= ~verdict.near_noise
        state = Outcome(search, goal, ritz, residuals, verdict, wanted, True, self._steps)
        return self._looking_further(side, state)

    def _looking_further(self, side: Side, state: Outcome) -> Outcome:
        """With the work that is needed to find any larger eigenvalue that has been missed."""
        k, verdict, wanted = state.goal.count, state.verdict, state.wanted.copy()
        bounds = {end: own.bounds for end, own in state.residuals.items()}
        is_open = bounds[side] > verdict.floors
        # Until its gap shows, a residual may itself lie along such an eigenvalue.
        if self._steps < pace.WARM_UP * len(bounds) and self._start.random_lengths.any():
            is_unknown = (verdict.likely.outside == 1) & ~accuracy.looks_zero(verdict.likely)
            wanted[:k] |= (is_open & is_unknown)[:k]
        if self._missed.rules_out(verdict.threshold, state.ritz, bounds):
            return dataclasses.replace(state, wanted=wanted)
        guards = slice(k, k + ACTIVE_GUARDS)
        # Until the guards have shown how wide the gaps are, work on a good guess may be wasted.
        wanted &= not (self._start.is_guess and is_open[guards].any())
        wanted[guards] = is_open[guards]
        for targets in verdict.targets.values():
            targets[guards] = verdict.floors[guards]
        # What guards that are down to the noise do not show, the arithmetic cannot.
        is_complete = bool(verdict.near_noise[guards].all())
        return dataclasses.replace(state, wanted=wanted, is_complete=is_complete)

    def _early_ending(self, side: Side, state: Outcome, is_slow: bool) -> Ending | None:
        search = self._search
        # Only double precision shows that a plateau is flat, or what lies far below the top.
        is_flat = pace.is_plateau(state) and math.isfinite(state.goal.angle)
        if search.terms.single and (is_flat or state.goal.count < self._goal.count):
            return Ending.COARSE
        if self._progress.has_stalled(state):
            return Ending.SETTLED
        if budget.is_spent(search, side, state.wanted):
            return Ending.OUT_OF_BYTES
        return Ending.SLOW if is_slow and pace.calls_for_gram(state, self._start) else None

    def _last_ending(self, side: Side, state: Outcome) -> Ending:
        return (
            Ending.OUT_OF_BYTES
            if budget.is_spent(self._search, side, state.wanted)
            else Ending.SETTLED
        )

    def _receive_residuals(self, side: Side, state: Outcome, asked: int) -> Conversation[Outcome]:
        """Until enough has arrived of each wanted one to make a direction of it."""
        search, ritz = self._search, state.ritz
        for attempt in range(asked, asked + _MOST_CORRECTIONS):
            wanted = budget.affordable(search, side, state.wanted)
            errors = rounding.of_corrections(state, side, wanted, attempt)
            if np.isinf(errors).all():
                break
            own, room = state.residuals[side], budget.room_for_residuals(search.problem)
            own = yield from search.correct(side, ritz.coefficients[side], own, errors, room)
            state = self._judge(side, ritz, state.residuals | {side: own})
        return state

    def _grow(self, side: Side, state: Outcome) -> Conversation[bool]:
        """Make directions of the side's residuals. Returns whether the next ones came with them."""
        search, own, grown = self._search, state.residuals[side], self._search.space.opposite(side)
        wanted = budget.affordable(search, side, state.wanted, is_received=True)
        units, combinations = directions.independent(own.received, wanted, grown.room)
        self._idle = 0 if len(units) else self._idle + 1
        if self._idle:
            return False
        # A direction is as fine as its own residual.
        parts = rounding.of_directions(state, own.lengths, state.verdict.targets[side])
        errors = parts[[np.flatnonzero(row)[-1] for row in combinations]]
        kept = self._make_room(grown, len(units), state)
        self._missed.note_extension(side, state.ritz, combinations, kept)
        operand, vectors = directions.sent(search, grown, units, errors)
        ahead = next_residuals(state, grown, vectors, wanted)
        yield from search.extend(grown, operand, vectors, ahead=ahead)
        self._steps += 1
        return ahead is not None

    def _make_room(self, side: Side, count: int, state: Outcome) -> Array | None:
        """If the basis is full, cut it down, and return the combinations of it that were kept."""
        search, current = self._search, state.ritz.coefficients[side]
        before = self._before.get(side)
        self._before[side] = current
        most = search.most_vectors(len(current), self._steps // len(search.sides))
        if side.size + count <= most or before is None:
            return None
        thick = search.ritz(max(most // 2 - len(current), len(current))).coefficients[side]
        # The step that led here is kept too, which makes this a conjugate gradient method.
        moves = linalg.project_out(_padded(before, current.shape), thick)
        moves = directions.independent(moves, state.wanted, side.size - len(thick))[0]
        shortest = np.min([own.lengths for own in state.residuals.values()], axis=0)
        others = len(thick) + len(moves) - len(current)
        errors = rounding.of_restart(state.ritz, np.maximum(shortest, state.verdict.floors), others)
        kept = search.restart(side, np.concatenate([thick, moves]), errors)
        self._before[side] = current @ kept.T
        return kept


def _padded(matrix: Array, shape: tuple[int, ...]) -> Array:
    return np.pad(matrix, [(0, full - own) for full, own in zip(shape, matrix.shape, strict=True)])
