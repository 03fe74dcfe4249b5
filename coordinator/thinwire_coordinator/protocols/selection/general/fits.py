"""One round of general NMF: the sites take a new H, fit their weights to it, and send sums.

H moves down, and the gradient comes up, each rounded so that the residual suffers by a stated part.
That part does not depend on the number of rows, and so neither do the bytes.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.methods import nonnegative
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import sums
from thinwire_coordinator.protocols.masked.forms import Forecast
from thinwire_coordinator.protocols.rounds import Conversation, Run

# Of the energy, which bounds every entry of W^T W: how finely that and the residual are summed.
_PRECISION = 1e-14
# A residual under this part of the energy would keep fewer than six digits, and is summed exactly.
_FAINT = 1e-8
# Parts of the energy under which a residual is the arithmetic's own error. The first allows for the
# ridge of `nonnegative.solve`. The second holds if a site only subtracts one energy from another.
FLOOR, OLDER_FLOOR = 1e-24, 1e-13
# A component counts as explaining at least this part of the residual, so that a new one is heard.
_LEAST_PART = 1e-3
# Moving a row of H by its own length counts as this part of the residual, or of the row's energy if
# that is less. Where weights depend on each other, as they do when k is above the rank, the
# gradient's rounding would otherwise throw H far off. By energy alone, one heavy row of A would
# hold back every component that it uses.
_DAMPING = 1e-3
# A component that explains less than this part of the residual is as good as unused.
_UNUSED = 1e-9
_FORECAST_MARGIN = 1.5


@dataclass(frozen=True)
class Fit:
    """An H whose rows have about length 1, and the sums of its best weights W."""

    components: Array
    residual: float
    gram: Array  # W^T W
    gradient: Array | None = None  # W^T (A - W H)

    @property
    def is_used(self) -> Array:
        return np.asarray(self.gram.diagonal() > _UNUSED * self.residual)

    @property
    def damping(self) -> Array:
        """What H's step adds to the diagonal of W^T W."""
        return np.asarray(_DAMPING * np.minimum(self.gram.diagonal(), self.residual))


class Sites:
    """`best` is the fit that the next move starts from."""

    def __init__(self, run: Run, energy: float, floor: float, guess: Fit) -> None:
        self.best = guess
        self.least_residual = floor * energy  # that can be told from zero
        self.must_undo = False  # the sites hold a later H than the best
        self._run, self._energy = run, energy

    def attempt(
        self,
        wanted: Array,
        part: float,
        exponents: Array | None = None,
        with_gradient: bool = True,
        leeway: float = 0,
    ) -> Conversation[bool]:
        """Whether an H near `wanted` became the best. Rounding may add `part` of the residual.

        It does if it lowers the residual, or raises it by less than the part `leeway`.
        Under `exponents`, each column's rounding is finer by 2 to that power.
        """
        k, d = wanted.shape
        allowed = part * max(self.best.residual, self.least_residual) / (k * d)
        units = np.ones(d) if exponents is None else np.ldexp(1.0, exponents)
        step = pb.FitWeights(undo=self.must_undo)
        if exponents is not None:
            step.unit_exponents.CopyFrom(codec.encode(exponents.astype(np.int64)))
        components = self._move(step, wanted, allowed, units)
        sites = len(self._run.servers)
        shapes = [(1, 1 + k * (k + 1) // 2)]
        precisions: list[sums.Precision] = [None]
        if is_rounded := not self._is_faint():
            step.gram_rounding.errors.append(_PRECISION * self._energy / math.sqrt(sites))
            precisions = [Forecast(shapes[0], step.gram_rounding, self._energy)]
        if with_gradient:
            rounding = Rounding(errors=np.sqrt(allowed * self._apart() / sites).tolist())
            step.gradient_rounding.CopyFrom(rounding)
            shapes.append((k, d))
            precisions.append(Forecast((k, d), rounding, self._gradient_lengths(units)))
        steps, axes = [step] * sites, [None] * len(shapes)
        totals = yield from sums.ask(self._run, "weights", steps, axes, precisions)
        if [total.values.shape for total in totals] != shapes:
            raise CorruptError("the servers' sums of weights have the wrong shape")
        residual, gram = max(float(totals[0].values[0, 0]), 0.0), np.zeros((k, k))
        gram[np.triu_indices(k)] = totals[0].values[0, 1:]
        gradient = totals[1].values * units if with_gradient else None
        self.must_undo = leeway < math.inf and residual >= (1 + leeway) * self.best.residual
        if not self.must_undo:
            self.best = Fit(components, residual, gram + np.triu(gram, 1).T, gradient)
        if is_rounded and self._is_faint():
            yield from self.attempt(components, part, exponents, with_gradient, math.inf)
        return not self.must_undo

    def _is_faint(self) -> bool:
        return self.best.residual < _FAINT * self._energy

    def _move(self, step: pb.FitWeights, wanted: Array, allowed: float, units: Array) -> Array:
        """Fills in the move, and returns the H that it leads to."""
        held = self.best.components
        energies = self._energies()
        if held.any():  # a component that enters may explain all that is left
            energies = np.where(held.any(axis=1), energies, energies.clip(self.best.residual))
        errors = np.sqrt(allowed / energies)
        # The sites clip at zero, so a move that overshoots by a step lands on it exactly.
        overshoot = 2 * errors[:, None] * ((wanted == 0) & (held > 0))
        rounding = Rounding(errors=errors.tolist(), largest_step=math.sqrt(12) * errors.max())
        step.move.CopyFrom(
            codec.round_matrix((wanted - held) / units - overshoot, rounding).message
        )
        return np.asarray(np.maximum(held + codec.decode(step.move).astype(np.float64) * units, 0))

    def _energies(self) -> Array:
        least = max(_LEAST_PART * self.best.residual, self.least_residual)
        return np.asarray(np.maximum(self.best.gram.diagonal(), least))

    def _apart(self) -> Array:
        """The energy of each component's weights outside the span of the others'."""
        energies = self._energies()
        unit = self.best.gram / np.sqrt(np.outer(energies, energies))
        damping = np.maximum(self.best.damping / energies, nonnegative.RIDGE)
        np.fill_diagonal(unit, 1 + damping)
        values, vectors = np.linalg.eigh(unit)
        return np.asarray(energies / (vectors**2 @ (1 / np.maximum(values, damping.min()))))

    def _gradient_lengths(self, units: Array) -> Array:
        """For masks, which need the size of a sum beforehand."""
        if self.best.gradient is None:
            return np.asarray(np.sqrt(self._energies() * self.best.residual))
        return np.asarray(_FORECAST_MARGIN * np.linalg.norm(self.best.gradient / units, axis=1))
