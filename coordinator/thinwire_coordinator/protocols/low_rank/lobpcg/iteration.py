"""One search, from its first directions until its goal is met or it can do no better."""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InternalError
from thinwire_common.methods.search_space import Side
from thinwire_common.numerics import hashing, linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank.lobpcg import precision
from thinwire_coordinator.protocols.low_rank.lobpcg.foresight import first_residuals, foresee
from thinwire_coordinator.protocols.low_rank.lobpcg.precision import Precision
from thinwire_coordinator.protocols.low_rank.lobpcg.scouting import Scouting
from thinwire_coordinator.protocols.low_rank.lobpcg.search import (
    Foresight,
    Residuals,
    Ritz,
    Search,
    row_lengths,
)
from thinwire_coordinator.protocols.low_rank.lobpcg.start import Start
from thinwire_coordinator.protocols.low_rank.lobpcg.stopping import Goal, Progress, Verdict, judge
from thinwire_coordinator.protocols.rounds import Conversation

# A backstop. Ties are named, so only a dense spectrum of very narrow gaps gets near it.
_MOST_STEPS = 3000
# A residual is asked for again, more finely, if it turns out far shorter than it seemed.
_MOST_CORRECTIONS = 3
# A unit residual adds nothing if the others span all but this much of it.
_DEPENDENT = 0.03
# In fewer dimensions than this for each vector, random signs may be nearly dependent. The random
# parts are then drawn at the coordinator, and sent.
_NARROW = 8
# So many guards go on until no hidden direction is possible.
_SCOUTS = 2
# First images that were foreseen may have this many times the error that is usually asked for.
_IMAGE_SLACK = 2.5


@dataclass(frozen=True)
class Outcome:
    ritz: Ritz
    verdict: Verdict
    is_finished: bool  # it met its goal or the noise, and did not run out of bytes or steps


class Iteration:
    def __init__(self, search: Search, goal: Goal, fineness: Precision, start: Start) -> None:
        self._search, self._goal, self._precision, self._start = search, goal, fineness, start
        self._scouting = Scouting(search, np.hypot(start.random_lengths, start.was_random))
        self._before: dict[Side, Array] = {}  # the Ritz vectors before each side last grew

    def run(self) -> Conversation[Outcome]:
        search, idle, progress = self._search, 0, Progress()
        yield from self._begin()
        is_foreseen = False
        for step in range(_MOST_STEPS):
            side = search.sides[::-1][step % len(search.sides)]
            ritz = search.ritz(self._start.size)
            residuals = {end: search.residuals(end, ritz.coefficients[end]) for end in search.sides}
            verdict, wanted = self._judge(side, ritz, residuals)
            wanted = affordable = self._precision.affordable(search, side, wanted)
            for repeat in range(_MOST_CORRECTIONS):
                own, targets = residuals[side], verdict.targets[side]
                parts = precision.relative_errors(ritz, own.lengths, targets)
                errors = precision.of_corrections(own, targets, parts, wanted, repeat)
                asked = np.isfinite(errors)
                if not asked.any() or (is_foreseen and precision.are_usable(own, asked)):
                    break
                if not self._precision.affords(search, side, int(wanted.sum())):
                    return Outcome(ritz, verdict, is_finished=False)
                residuals[side] = yield from search.correct(
                    side, ritz.coefficients[side], own, errors, self._precision.upload_room
                )
                is_foreseen = False
                verdict, wanted = self._judge(side, ritz, residuals)
                if self._precision.is_nearly_spent(search, side, wanted):
                    wanted &= affordable
                    break
            if progress.has_stalled(ritz, residuals):
                return Outcome(ritz, verdict, is_finished=True)
            wanted = self._precision.affordable(search, side, wanted, is_corrected=True)
            directions, combinations = _independent(residuals[side].received, wanted)
            count = min(len(directions), search.space.opposite(side).room)
            idle, is_foreseen = 0 if count else idle + 1, False
            if idle == len(search.sides):
                return Outcome(ritz, verdict, is_finished=True)
            if count:
                if not self._precision.affords(search, side, count, is_corrected=True):
                    return Outcome(ritz, verdict, is_finished=False)
                # A direction is as fine as its own residual.
                errors = parts[[np.flatnonzero(row)[-1] for row in combinations[:count]]]
                grown = search.space.opposite(side)
                kept = self._make_room(grown, count, ritz, verdict, residuals, wanted)
                self._scouting.note_extension(side, ritz, combinations[:count], kept)
                is_foreseen = yield from self._grow(
                    grown, directions[:count], errors, ritz, verdict.targets[grown], wanted
                )
        return Outcome(search.ritz(self._start.size), verdict, is_finished=False)

    def _begin(self) -> Conversation[None]:
        """With two sides, the first left basis is the image of the first right one."""
        search, start, fineness = self._search, self._start, self._precision
        directions, errors, random = self._first_directions()
        operand, vectors = self._sent(search.right, directions, errors, random)
        error = fineness.of_coordinates(None)
        lengths = random.tolist() if random.any() else []
        extension = search.extend(search.right, operand, vectors, error, lengths)
        if not search.terms.two_sided:
            return (yield from extension)
        identity = np.eye(start.size)
        images = yield from self._first_images(extension)
        sizes = np.maximum(images.lengths, fineness.arithmetic or 1)
        basis = linalg.orthonormalise(images.received / sizes[:, None])
        self._scouting.note_extension(
            search.right,
            Ritz(
                np.zeros(start.size),
                {search.right: identity, search.left: identity[:, :0]},
                sizes,
                sizes,
            ),
            np.diag(1 / sizes),
        )
        operand, vectors = self._sent(
            search.left, basis, np.full(start.size, precision.FIRST_IMAGES)
        )
        extension = search.extend(search.left, operand, vectors, error)
        ahead = first_residuals(search, sizes)
        yield from search.correct_ahead(search.left, extension, ahead) if ahead else extension

    def _first_images(self, extension: Conversation[None]) -> Conversation[Residuals]:
        """They come with the first extension if the start knows about how long they are."""
        search, fineness, expected = self._search, self._precision, self._start.image_lengths
        identity, slack = np.eye(self._start.size), 0.0
        if expected is not None and expected.all() and search.problem.run.takes_batches:
            errors = np.maximum(precision.FIRST_IMAGES * expected, fineness.arithmetic)
            ahead, slack = Foresight(identity, identity, expected, errors), _IMAGE_SLACK
            extension = search.correct_ahead(search.right, extension, ahead)
        yield from extension
        images = search.residuals(search.right, identity)
        errors = np.maximum(precision.FIRST_IMAGES * images.lengths, fineness.arithmetic)
        if np.all(images.unsent < slack * errors):
            return images
        return (
            yield from search.correct(search.right, identity, images, errors, fineness.room / 3)
        )

    def _first_directions(self) -> tuple[Array, Array, Array]:
        """With their errors, and the lengths of the random parts that the servers add."""
        start, side = self._start, self._search.right
        if start.random_lengths.any() and side.room < _NARROW * start.size:
            mixed = side.with_random_parts(start.vectors, start.random_lengths.tolist())
            if side.straightened(mixed) is None:
                draws = hashing.normal(
                    hashing.derive(self._search.terms.seed, "narrow"),
                    np.arange(start.size),
                    side.length,
                )
                mixed = start.random_lengths[:, None] * draws / math.sqrt(side.length)
                mixed = side.unlocked(linalg.pad_rows(start.vectors, start.size) + mixed)
                errors = np.append(
                    start.errors, np.full(start.size - len(start.errors), _DEPENDENT)
                )
                return linalg.orthonormalise(mixed), errors, np.zeros(start.size)
        return start.vectors, start.errors, start.random_lengths

    def _judge(
        self, side: Side, ritz: Ritz, residuals: dict[Side, Residuals]
    ) -> tuple[Verdict, Array]:
        """The verdict, and which of the side's residuals are to become directions."""
        k, verdict = self._goal.count, judge(self._search, self._goal, ritz, residuals)
        bounds = {end: own.bounds for end, own in residuals.items()}
        wanted = bounds[side] > verdict.targets[side]
        is_settled = all(np.all(bounds[end][:k] <= verdict.targets[end][:k]) for end in bounds)
        if verdict.is_met or (is_settled and not self._goal.angle):
            wanted[:] = False
        if not self._scouting.rules_out(verdict.neighbour, ritz, bounds):
            scouts = slice(k, k + _SCOUTS)
            # Until the scouts have shown how wide the gaps are, work on a good guess may be wasted.
            if self._start.is_guess and np.any(bounds[side][scouts] > verdict.floors[scouts]):
                wanted[:] = False
            wanted[scouts] = bounds[side][scouts] > verdict.floors[scouts]
            for targets in verdict.targets.values():
                targets[scouts] = verdict.floors[scouts]
        return verdict, wanted

    def _make_room(
        self,
        side: Side,
        count: int,
        ritz: Ritz,
        verdict: Verdict,
        residuals: dict[Side, Residuals],
        wanted: Array,
    ) -> Array | None:
        """If the basis is full, cut it down, and return the combinations of it that were kept."""
        current, before = ritz.coefficients[side], self._before.get(side)
        self._before[side] = current
        if side.size + count <= self._search.terms.capacity or before is None:
            return None
        # The step that led here is kept too, which makes this a conjugate gradient method.
        moves = linalg.project_out(linalg.pad_rows(before.T, side.size).T, current)
        moves = _independent(moves, wanted)[0][: side.size - len(current)]
        shortest = np.min([own.lengths for own in residuals.values()], axis=0)
        errors = precision.of_restart(ritz, np.maximum(shortest, verdict.floors), len(moves))
        kept = self._search.restart(side, np.concatenate([current, moves]), errors)
        self._before[side] = current @ kept.T
        return kept

    def _grow(
        self,
        side: Side,
        directions: Array,
        errors: Array,
        ritz: Ritz,
        targets: Array,
        wanted: Array,
    ) -> Conversation[bool]:
        """Whether the next residuals came in the same round."""
        search = self._search
        operand, vectors = self._sent(side, directions, errors)
        error = self._precision.of_coordinates(ritz)
        ahead = foresee(search, side, vectors, ritz, targets, wanted)
        extension = search.extend(side, operand, vectors, error)
        yield from search.correct_ahead(side, extension, ahead) if ahead else extension
        return ahead is not None

    def _sent(
        self, side: Side, directions: Array, errors: Array, random_lengths: Array | None = None
    ) -> tuple[pb.Operand | None, Array]:
        """The directions rounded, and the basis vectors that every party will make of them."""
        lengths = [] if random_lengths is None else random_lengths.astype(np.float32).tolist()
        room = self._precision.room / 2
        while True:
            rounded = codec.round_matrix(
                directions, self._search.rounding(errors, side.length, room)
            )
            vectors = side.straightened(side.with_random_parts(rounded.values, lengths))
            if vectors is not None:
                return pb.Operand(value=rounded.message) if len(directions) else None, vectors
            if errors.max(initial=0) < 1e-9:
                raise InternalError("the search's new directions depend on its basis")
            # Where few dimensions are left, rounding can fold one direction into another.
            errors, room = errors / 8, math.inf


def _independent(residuals: Array, wanted: Array) -> tuple[Array, Array]:
    """Orthonormal rows that span the wanted residuals, and how they combine all of them."""
    lengths = row_lengths(residuals)
    chosen = np.flatnonzero(wanted & (lengths > 0))
    units = residuals[chosen] * (1 / lengths[chosen, None]).astype(residuals.dtype)
    gram, rows = (units @ units.T).astype(np.float64), np.zeros((0, len(chosen)))
    for row in np.eye(len(chosen)):
        row = row - (rows @ gram @ row) @ rows
        if (square := row @ gram @ row) > _DEPENDENT**2:
            rows = np.vstack([rows, row / math.sqrt(square)])
    combinations = np.zeros((len(rows), len(residuals)))
    combinations[:, chosen] = rows / lengths[chosen]
    return rows.astype(units.dtype) @ units, combinations
