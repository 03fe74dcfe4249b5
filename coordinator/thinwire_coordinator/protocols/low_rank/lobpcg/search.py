"""The coordinator's side of the search space: its two kinds of round, and Rayleigh-Ritz."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.search_space import PROBES, SearchSpace, Side, coreset_images
from thinwire_common.numerics import linalg
from thinwire_common.numerics.compact import Compact
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import products, sums
from thinwire_coordinator.protocols.batches import together
from thinwire_coordinator.protocols.low_rank.problem import Problem
from thinwire_coordinator.protocols.masked.forms import Forecast
from thinwire_coordinator.protocols.rounds import Conversation

SLOT = 3
# The probes are few, so a length that they show is taken at this many times its size.
PROBE_MARGIN = 2.5
# Rounding the coefficients of a correction may leave this part of its allowed error unsent.
_COEFFICIENT_PART = 0.3
# For masked sums, new directions' images are forecast at this many times the last ones' length.
_ROW_GROWTH = 2
# The first directions are forecast to have this part of the block's last energy.
_FIRST_ENERGY = 0.4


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
class Foresight:
    """Residuals to ask for before their Ritz vectors are known. Each has a row or an entry."""

    coefficients: Array  # in the basis as it will be once it has grown
    attribution: Array  # how what arrives is shared out among the images of that basis
    unsent: Array  # about the length of what will arrive
    errors: Array  # for rounding it


class Search:
    def __init__(
        self,
        problem: Problem,
        terms: pb.SearchTerms,
        locked: Array | None,
        coreset: Compact | None,
        arithmetic: float,
        norm: float,
    ) -> None:
        """`arithmetic` is the error that the servers' products leave in a singular value, and
        `norm` is above the largest."""
        self._arithmetic, self._norm = arithmetic, norm
        self.problem, self.terms, self._coreset = problem, terms, coreset
        self.space = SearchSpace((problem.n, problem.d), terms, locked)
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

    def ritz(self, count: int) -> Ritz:
        values, coefficients = self._eigenpairs(self._couplings, count)
        squares = sum(rows**2 @ self._errors[side] ** 2 for side, rows in coefficients.items())
        squares += (self._arithmetic * (1 if self.terms.two_sided else math.sqrt(values[0]))) ** 2
        return Ritz(
            values[:count], coefficients, np.sqrt(squares), np.sqrt(squares + self._rounded)
        )

    def next_coefficients(self, side: Side, vectors: Array, ritz: Ritz) -> Array:
        """About the side's Ritz coefficients once these vectors have joined its basis.

        Their couplings to the basis follow from what has been received of its images. Among
        themselves they are taken to be like the last directions.
        """
        new = (vectors @ self.space.opposite(side).remainders.T).astype(np.float64)
        couplings = np.concatenate([self._coordinates(side), new])
        if not self.terms.two_sided:
            energy = self.direction_energies[side].mean()
            energy = _FIRST_ENERGY * ritz.values[-1] if math.isinf(energy) else energy
            own = energy * np.eye(len(vectors))
            couplings = np.hstack([couplings, np.concatenate([new.T, own])])
        couplings = couplings if side is self.right else couplings.T
        return self._eigenpairs(couplings, len(ritz.values))[1][side]

    def residuals(self, side: Side, coefficients: Array) -> Residuals:
        opposite = self.space.opposite(side)
        inside = coefficients @ self._coordinates(side) @ opposite.probed
        probed = (coefficients @ self._probed[side] - inside) * (opposite.room > 0)
        received = self.space.remainders(side, coefficients)
        return _measured(received * (opposite.room > 0), probed, opposite)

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
        received, turn = before.received, (coefficients @ sent.values.T).astype(side.dtype)
        received += np.matmul(turn, corrections)
        if self.problem.run.is_masked:  # its rounding errors are dense, also within the basis
            received = opposite.outside(received)
        return _measured(received, before.probed, opposite)

    def correct_ahead(
        self, side: Side, extension: Conversation[None], ahead: Foresight
    ) -> Conversation[None]:
        """Fetch the foreseen residuals in the round of an extension that has not yet begun."""
        run, length = self.problem.run, self.space.opposite(side).length
        longest = max(self._longest_remainder(side), ahead.unsent.max())
        coefficients = self._rounded_rows(ahead.coefficients, ahead.errors / longest)
        attribution = self._rounded_rows(ahead.attribution, ahead.errors.min() / ahead.unsent)
        step = pb.Correct(
            left=side is not self.right,
            coefficients=coefficients.message,
            rounding=self.rounding(ahead.errors / math.sqrt(self.problem.s), length),
            attribution=attribution.message,
        )
        correction = sums.ask_for_one(run, "residuals", step, (len(ahead.errors), length))
        _, total = yield from together(run, extension, correction)
        side.add(attribution.values, total)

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
        dropped = linalg.project_out(coordinates, kept).astype(side.dtype) @ side.basis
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
        error: float,
        random_lengths: Sequence[float] = (),
    ) -> Conversation[None]:
        """Add `vectors`, which the servers make from `directions`. Their images' coordinates come
        back to within `error`."""
        opposite, count = self.space.opposite(side), len(vectors)
        step = pb.Extend(
            begin=None if self.right.size else self.terms,
            left=side is not self.right,
            restart=self._restart,
            directions=directions,
            random_lengths=random_lengths,
            rounding=self.rounding(np.array([error / math.sqrt(self.problem.s)]), 1),
        )
        old, self._restart = self._coordinates(side), None
        side.append(
            vectors, 0.0 if self._coreset is None else coreset_images(self._coreset, vectors)
        )
        shape = count, opposite.size + PROBES
        forecast = Forecast(shape, step.rounding, self._next_row_length(side))
        total = yield from sums.ask_for_one(self.problem.run, "directions", step, shape, forecast)
        self._longest_rows[side].append(float(row_lengths(total).max()))
        new, outside = total[:, :-PROBES], total[:, -PROBES:]
        if opposite is side:
            new[:, -count:] = (new[:, -count:] + new[:, -count:].T) / 2
            old = np.hstack([old, new[:, :-count].T])
        self._set_coordinates(side, np.concatenate([old, new]))
        self._probed[side] = np.concatenate([self._probed[side], outside + new @ opposite.probed])
        self._errors[side] = np.append(self._errors[side], np.full(count, error))
        self._rounded += count * error**2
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
        inside = self._coordinates(side) @ self.space.opposite(side).probed
        return float(_lengths(self._probed[side] - inside).max(initial=0))

    def _rounded_rows(self, rows: Array, parts: Array) -> codec.Rounded:
        """Coefficients of vectors whose combinations may err by these parts of their length."""
        fineness = _COEFFICIENT_PART * parts.clip(max=1)
        return codec.round_matrix(rows, self.rounding(fineness, rows.shape[1]))

    def _next_row_length(self, side: Side) -> float:
        """Of the coordinates and probes of a new direction's image."""
        if len(seen := self._longest_rows[side]) >= 2:
            return _ROW_GROWTH * seen[-1]
        return math.sqrt(PROBES + 1) * self._norm ** (1 if self.terms.two_sided else 2)

    def _coordinates(self, side: Side) -> Array:
        """Of the images of the side's basis, in the opposite one."""
        return self._couplings if side is self.right else self._couplings.T

    def _set_coordinates(self, side: Side, coordinates: Array) -> None:
        self._couplings = coordinates if side is self.right else coordinates.T


def _measured(received: Array, probed: Array, space: Side) -> Residuals:
    unsent = _lengths(probed - received @ space.probes.T)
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
