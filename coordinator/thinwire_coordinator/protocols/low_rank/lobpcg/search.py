"""The coordinator's side of the search space: its two kinds of round, and Rayleigh-Ritz."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.search_space import PROBES, SearchSpace, Side, coreset_images
from thinwire_common.native import skinny
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import products, sums
from thinwire_coordinator.protocols.batches import side_by_side
from thinwire_coordinator.protocols.low_rank import accuracy
from thinwire_coordinator.protocols.low_rank.lobpcg.deflation import Locked
from thinwire_coordinator.protocols.low_rank.lobpcg.start import Start
from thinwire_coordinator.protocols.low_rank.problem import SEARCH_SLOT, Problem
from thinwire_coordinator.protocols.masked.forms import Forecast
from thinwire_coordinator.protocols.rounds import Conversation

# Single precision errs by at most this part of the largest value, and mostly by its unit roundoff.
SINGLE = 2e-7
ROUNDOFF = float(np.finfo(np.float32).eps) / 2
# The basis holds this many blocks at first, and one more for every few steps, up to twice as many.
LEAST_BLOCKS, _STEPS_A_BLOCK = 4, 3
# Beyond the least, a basis stays within so many vectors and entries.
_MOST_VECTORS, _MOST_ENTRIES = 400, 1 << 23
# The probes are few, so a length that they show is taken at this many times its size.
PROBE_MARGIN = 2.5
# Rounding the coefficients of a correction may leave this part of its allowed error unsent.
_UNSENT_PART = 0.3
# For masked sums, new directions' images are forecast at this many times the last ones' length.
_ROW_GROWTH = 2
# Until a side has shown it, a direction's image is taken as this part of the block's last value.
# That is on the long side, because too fine a rounding cannot be taken back.
FIRST_IMAGE = 0.4


@dataclass(frozen=True)
class Ritz:
    """Approximate eigenpairs of A^T A if the search has one side; else singular triplets of A."""

    values: Array
    coefficients: dict[Side, Array]  # a row for each, in that side's basis
    errors: Array  # what rounding and arithmetic have left in each value
    noise: Array  # and in each residual


@dataclass(frozen=True)
class Residuals:
    """Of one side's Ritz vectors. They lie outside the opposite basis."""

    received: Array
    probed: Array  # the true residuals times the probes
    unsent: Array  # the length of what the sites still hold of each
    lengths: Array  # the best estimate
    bounds: Array  # hardly ever too low


@dataclass(frozen=True)
class Pipelined:
    """Residuals to ask for before their Ritz vectors are known. Each has a row or an entry."""

    coefficients: Array  # in the basis as it will be once it has grown
    attribution: Array  # how what arrives is shared out among the images of that basis
    unsent: Array  # about the length of what will arrive
    errors: Array  # for rounding it


class Search:
    def __init__(
        self, problem: Problem, start: Start, locked: Locked, single: bool, shares_norm: float
    ) -> None:
        self.problem, self.locked, self.shares_norm = problem, locked.vectors, shares_norm
        self.terms = _terms(problem, start, locked, single)
        self.zero = (accuracy.ZERO * shares_norm) ** 2  # an energy below this looks like none
        self._coreset = start.coreset
        self._power = 1 if self.terms.two_sided else 2  # of a singular value, in a Ritz value
        self._typical = (shares_norm / math.sqrt(min(problem.n, problem.d))) ** self._power
        # About the largest Ritz value and the last one wanted.
        self._top, self._kth = 0.0, start.scales.kth**self._power or self._typical
        self.space = SearchSpace((problem.n, problem.d), self.terms, locked.vectors)
        self.right, self.left = self.space.right, self.space.left
        self.sides = list(dict.fromkeys([self.right, self.left]))
        # The energies of each side's latest directions, which place residuals in the spectrum.
        self.direction_energies = {side: np.array([math.inf]) for side in self.sides}
        # And the typical length of their images outside the basis.
        self.remainder_lengths: dict[Side, float] = {}
        self._couplings = np.zeros((0, 0))  # a row for each right vector, a column for each left
        self._probed = {side: np.zeros((0, PROBES)) for side in self.sides}  # of whole images
        self._errors = {side: np.zeros(0) for side in self.sides}
        self._longest_rows: dict[Side, list[float]] = {side: [] for side in self.sides}
        self._rounded = 0.0  # the energy of the errors in any one vector's coordinates
        self._restart: Matrix | None = None

    @property
    def least_error(self) -> float:
        """What arithmetic is likely to leave in an image, however short that is."""
        if self.terms.single:
            return ROUNDOFF * self._typical
        top = 1 if self.terms.two_sided else math.sqrt(self._top)
        return accuracy.COUPLING * accuracy.ARITHMETIC * self.shares_norm * top

    @property
    def can_fill(self) -> bool:
        """Whether it has two sides, and one of them can hold its whole space."""
        return self.terms.two_sided and min(self.problem.n, self.problem.d) < self.terms.capacity

    def worst_arithmetic(self, ritz: Ritz) -> float:
        """Beyond double precision's, which every protocol allows for."""
        top = self.shares_norm if self.problem.layout.partition == "sum" else ritz.values[0]
        return SINGLE * float(top) * self.terms.single

    def energies(self, values: Array) -> Array:
        return values ** (2 // self._power)

    def most_vectors(self, block: int, steps: int) -> int:
        """A longer basis saves steps, and makes each dearer. So it grows with their number. Two
        sides lose most by restarts, so a long search fills the whole space if they can hold it."""
        blocks, capacity = steps // _STEPS_A_BLOCK, self.terms.capacity
        if blocks > 1 and self.can_fill:
            return capacity
        return min(min(max(blocks, LEAST_BLOCKS), 2 * LEAST_BLOCKS) * block, capacity)

    def ritz(self, count: int) -> Ritz:
        values, coefficients = self._eigenpairs(self._couplings, count)
        self._top, self._kth = values[0], values[self.problem.k - len(self.locked) - 1]
        squares = sum(rows**2 @ self._errors[side] ** 2 for side, rows in coefficients.items())
        noise = np.sqrt(squares + self._rounded + self.least_error**2)
        return Ritz(values[:count], coefficients, np.sqrt(squares), noise)

    def next_coefficients(self, side: Side, vectors: Array, ritz: Ritz) -> Array:
        """About the side's Ritz coefficients once these vectors have joined its basis.

        Their couplings to the basis follow from what has been received of its images. Among
        themselves they are taken to be like the last directions.
        """
        new = skinny.inner(vectors, self.space.opposite(side).remainders).astype(np.float64)
        couplings = np.concatenate([self._coordinates(side), new])
        if not self.terms.two_sided:
            energy = self.direction_energies[side].mean()
            energy = FIRST_IMAGE * ritz.values[-1] if math.isinf(energy) else energy
            own = energy * np.eye(len(vectors))
            couplings = np.hstack([couplings, np.concatenate([new.T, own])])
        couplings = couplings if side is self.right else couplings.T
        return self._eigenpairs(couplings, len(ritz.values))[1][side]

    def residuals(
        self, side: Side, coefficients: Array, received: Array | None = None
    ) -> Residuals:
        """`received` is what an earlier search has had of them."""
        opposite = self.space.opposite(side)
        inside = coefficients @ self._coordinates(side) @ opposite.probed
        probed = (coefficients @ self._probed[side] - inside) * (opposite.room > 0)
        if received is None:
            received = self.space.remainders(side, coefficients)
        return _measured(received if opposite.room else 0 * received, probed, opposite)

    def correct(
        self, side: Side, coefficients: Array, before: Residuals, errors: Array, max_bytes: float
    ) -> Conversation[Residuals]:
        """Fetch what is unsent of each residual, to within its error; inf leaves one out."""
        opposite, asked = self.space.opposite(side), np.flatnonzero(np.isfinite(errors))
        errors, s = errors[asked], self.problem.s
        sent = self._rounded_rows(
            coefficients[asked], errors / (self._longest_remainder(side) or 1)
        )
        rounding = self.rounding(errors / math.sqrt(s), opposite.length, max_bytes)
        step = pb.Correct(left=side is not self.right, coefficients=sent.message, rounding=rounding)
        shape = len(asked), opposite.length
        forecast = Forecast(shape, rounding, before.unsent[asked], is_flexible=True)
        total = yield from sums.ask_for_one(self.problem.run, "residuals", step, shape, forecast)
        corrections = total.astype(side.dtype, copy=False)
        side.add(sent.values, corrections)
        received = before.received
        skinny.add_combined(received, coefficients @ sent.values.T, corrections)
        if self.problem.run.is_masked:  # its rounding errors are dense, also within the basis
            received = opposite.outside(received)
        return _measured(received, before.probed, opposite)

    def restart(self, side: Side, wanted: Array, errors: Array) -> Array:
        """Cut the basis down to about these combinations, and return them as they were taken.

        The servers follow with the side's next extension.
        """
        sent = codec.round_matrix(wanted, self.rounding(errors, side.size))
        kept, opposite = linalg.orthonormalise(sent.values), self.space.opposite(side)
        self._restart = sent.message
        coordinates = self._coordinates(opposite)
        if opposite is side:
            coordinates = kept @ coordinates
        dropped = skinny.combined(linalg.project_out(coordinates, kept), side.basis)
        self.space.restart(side, kept)
        opposite.remainders[:] += dropped
        self._set_coordinates(opposite, coordinates @ kept.T)
        self._probed[side] = kept @ self._probed[side]
        self._errors[side] = np.sqrt(kept**2 @ self._errors[side] ** 2)
        return kept

    def extend(
        self,
        side: Side,
        directions: pb.Operand | None,
        vectors: Array,
        random_lengths: Sequence[float] = (),
        ahead: Pipelined | None = None,
    ) -> Conversation[None]:
        """Add `vectors`, which the servers make from `directions`, and fetch what is `ahead`."""
        correction = self._correction_ahead(side, ahead) if ahead else None
        length = self._next_row_length(side)
        error = self._coordinate_error(length)
        rounding = self.rounding(np.array([error / math.sqrt(self.problem.s)]), 1)
        step = pb.Extend(
            begin=None if self.right.size else self.terms,
            left=side is not self.right,
            restart=self._restart,
            directions=directions,
            random_lengths=random_lengths,
            rounding=rounding if error else None,
        )
        side.append(
            vectors, 0.0 if self._coreset is None else coreset_images(self._coreset, vectors)
        )
        shape = len(vectors), self.space.opposite(side).size + PROBES
        # With no forecast, a masked sum takes all the digits that its probed norm has.
        precision = Forecast(shape, rounding, length) if error else rounding
        asked = [sums.ask_for_one(self.problem.run, "directions", step, shape, precision)]
        if correction:
            asked.append(sums.ask_for_one(self.problem.run, "residuals", *correction))
        totals = yield from side_by_side(self.problem.run, asked)
        self._restart = None
        self._take_coordinates(side, totals[0], error)
        if correction:
            side.add(codec.decode(correction[0].attribution), totals[1])

    def _correction_ahead(
        self, side: Side, ahead: Pipelined
    ) -> tuple[pb.Correct, tuple[int, int], Forecast]:
        length = self.space.opposite(side).length
        longest = max(self._longest_remainder(side), ahead.unsent.max())
        coefficients = self._rounded_rows(ahead.coefficients, ahead.errors / longest)
        attribution = self._rounded_rows(ahead.attribution, ahead.errors.min() / ahead.unsent)
        step = pb.Correct(
            left=side is not self.right,
            coefficients=coefficients.message,
            rounding=self.rounding(ahead.errors / math.sqrt(self.problem.s), length),
            attribution=attribution.message,
        )
        shape = len(ahead.errors), length
        return step, shape, Forecast(shape, step.rounding, ahead.unsent, is_flexible=True)

    def _take_coordinates(self, side: Side, total: Array, error: float) -> None:
        """A row for each new basis vector: its image in the opposite basis, then probes."""
        opposite, count, old = self.space.opposite(side), len(total), self._coordinates(side)
        new, outside, lengths = total[:, :-PROBES], total[:, -PROBES:], row_lengths(total)
        if opposite is side:
            new[:, -count:] = (new[:, -count:] + new[:, -count:].T) / 2
            old = np.hstack([old, new[:, :-count].T])
        self._set_coordinates(side, np.concatenate([old, new]))
        self._probed[side] = np.concatenate([self._probed[side], outside + new @ opposite.probed])
        errors = np.hypot(error, np.finfo(side.dtype).eps / 2 * lengths)
        self._errors[side] = np.append(self._errors[side], errors)
        self._rounded += count * error**2
        self._longest_rows[side].append(float(lengths.max()))
        if len(old):
            squares = np.square(new).sum(axis=1) + _lengths(outside) ** 2
            energies = squares if self.terms.two_sided else new[:, -count:].diagonal()
            self.direction_energies[side] = energies
            self.remainder_lengths[side] = math.sqrt(np.mean(_lengths(outside) ** 2))

    def rounding(self, errors: Array, length: int, max_bytes: float = math.inf) -> Rounding:
        """`errors` are those of whole rows of this length. `max_bytes` covers all servers."""
        if self.problem.task.lossless:
            return Rounding()
        cap = 0 if math.isinf(max_bytes) else max(int(max_bytes / self.problem.s), 1)
        return products.rounding(np.maximum(errors / math.sqrt(length), 1e-280), 0, cap)

    def _eigenpairs(self, couplings: Array, count: int) -> tuple[Array, dict[Side, Array]]:
        if self.terms.two_sided:
            right, values, left = np.linalg.svd(couplings, full_matrices=False)
            return values, {self.right: right.T[:count], self.left: left[:count]}
        values, vectors = np.linalg.eigh(couplings)
        return values[::-1].clip(0), {self.right: vectors.T[::-1][:count]}

    def _longest_remainder(self, side: Side) -> float:
        """Above what the sites still hold of any basis vector's image."""
        inside = self._coordinates(side) @ self.space.opposite(side).probed
        whole = _lengths(self._probed[side] - inside)
        return float((whole + row_lengths(side.remainders)).max(initial=0))

    def _rounded_rows(self, rows: Array, parts: Array) -> codec.Rounded:
        """Coefficients of vectors whose combinations may err by these parts of their length."""
        errors = _UNSENT_PART * parts.clip(max=1)
        return codec.round_matrix(rows, self.rounding(errors, rows.shape[1]))

    def _next_row_length(self, side: Side) -> float:
        """Of the coordinates and probes of a new direction's image; 0 if there is no telling."""
        seen = self._longest_rows[side]
        if len(seen) >= 2:  # a row up to the largest value must still fit the widest word
            return _ROW_GROWTH * max(seen[-1], self._top / 2**6)
        if len(self.locked):  # the shares' norm is far above what is left of them
            return _ROW_GROWTH * math.sqrt(side.length) * seen[0] if seen else 0.0
        return math.sqrt(PROBES + 1) * float(self.shares_norm**self._power)

    def _coordinate_error(self, row_length: float) -> float:
        """Coordinates set the floor of the residuals, so they are as fine as the arithmetic."""
        if self.terms.single:
            return ROUNDOFF * max(self._kth, SINGLE * row_length)
        return math.ulp(0.5) * row_length * self.problem.run.is_masked  # open ones are not rounded

    def _coordinates(self, side: Side) -> Array:
        """Of the images of the side's basis, in the opposite one."""
        return self._couplings if side is self.right else self._couplings.T

    def _set_coordinates(self, side: Side, coordinates: Array) -> None:
        self._couplings = coordinates if side is self.right else coordinates.T


def _terms(problem: Problem, start: Start, locked: Locked, single: bool) -> pb.SearchTerms:
    two_sided = problem.layout.partition != "rows"
    longest = max(problem.d, problem.n * two_sided)
    most = min(_MOST_VECTORS, _MOST_ENTRIES // longest)
    return pb.SearchTerms(
        two_sided=two_sided,
        single=single,
        capacity=max(most, LEAST_BLOCKS * start.size),
        seed=problem.run.seed("search", len(locked.vectors)),
        less_coreset=start.coreset is not None,
        locked=locked.operand,
        slot=SEARCH_SLOT,
        columns=problem.d,
    )


def _measured(received: Array, probed: Array, space: Side) -> Residuals:
    unsent = _lengths(probed - skinny.inner(received, space.probes))
    known, shown = row_lengths(received), _lengths(probed)
    lengths = np.where(unsent < known, np.minimum(np.hypot(known, unsent), known + shown), shown)
    bounds = np.minimum(np.hypot(known, PROBE_MARGIN * unsent), (PROBE_MARGIN + 1) * shown)
    return Residuals(received, probed, unsent, np.minimum(lengths, bounds), bounds)


def _lengths(probed: Array) -> Array:
    return np.asarray(row_lengths(probed) / math.sqrt(PROBES))


def row_lengths(rows: Array) -> Array:
    """In double precision, and safe from overflow in single."""
    with np.errstate(over="ignore"):
        squares = np.vecdot(rows, rows).astype(np.float64)
    if rows.dtype == np.float32 and not np.all((squares > 1e-30) & (squares < 1e37)):
        return row_lengths(rows.astype(np.float64))
    return np.asarray(np.sqrt(squares))
