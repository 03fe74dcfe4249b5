"""Lloyd's iteration, and groups to start it from, out of masked sums.

No site sends groups of its own. The pooled rows start as one group, and the groups with the largest
costs are split in two, again and again, with a few of Lloyd's iterations between.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.methods.subsets import coding
from thinwire_common.numerics import hashing
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Operand
from thinwire_common.v1.masks_pb2 import TermForm
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.masked import counts, forms
from thinwire_coordinator.protocols.masked.forms import Forecast
from thinwire_coordinator.protocols.masked.rounds import Sums
from thinwire_coordinator.protocols.rounds import Conversation, Run

# Rounding moves a mean by this part of the rows' distance from their centres; so few entries, less.
_ERROR, _FEW_ENTRIES, _FINE_ERROR = 0.01, 512, 1e-12
# The halves of a group start this part of its radius from its mean.
_NUDGE = 0.1
_ITERATIONS_A_SPLIT = 2
# A smaller group is split only while there are too few, since a small group's mean is nearly a row.
_LEAST_SPLIT = 10


@dataclass(frozen=True)
class Groups:
    counts: Array  # without the rows that their sites withheld for being alone
    offsets: Array  # of the means from the centres
    costs: Array  # of each group if that was asked for, and else of all


@dataclass(frozen=True)
class MaskedClusters:
    """The methods of `OpenClusters`."""

    run: Run
    rows: int
    deviations: Array  # of the whole matrix's columns

    def step(
        self, name: str, move: Matrix, k: int, width: int, lift: bool = False
    ) -> Conversation[tuple[Array, Array, float]]:
        found = yield from self._groups(name, pb.SumClusters(move=move, lift=lift), k, width)
        return found.counts, found.offsets, float(found.costs.sum())

    def assign(
        self, move: Matrix, k: int, width: int
    ) -> Conversation[tuple[Array, float, list[pb.RowsAssigned]]]:
        _, sizes, costs = yield from self._count("sizes", pb.SumClusters(move=move), k)
        step = pb.AssignRows(move=codec.encode(np.zeros((width, k), np.int64)))
        replies = yield from self.run.ask("assign", step, pb.RowsAssigned, last=True)
        return sizes[0], float(costs.sum()), replies

    def _groups(self, name: str, step: pb.SumClusters, k: int, width: int) -> Conversation[Groups]:
        """Whole rows travel in units of each column's deviation, so that all keep their digits."""
        units = np.ones(width)
        if width == len(self.deviations):
            exponents = np.frexp(self.deviations)[1]
            step.unit_exponents.CopyFrom(codec.encode(exponents.astype(np.int64)))
            units = np.ldexp(self._varies(width), exponents)
        sums, sizes, costs = yield from self._count(name, step, k)
        weights = np.maximum(sizes[1], 1)
        radius = math.sqrt(costs.sum() / self.rows / (float(units @ units) or 1))
        error = _ERROR if k * width > _FEW_ENTRIES else _FINE_ERROR
        errors = weights * error * radius / math.sqrt(sums.sites)
        # A mean is near its centre, except that a lift measures it from the origin.
        reach = math.sqrt(width) * (max(radius, 1) if step.lift else radius)
        forecast = Forecast((k, width), Rounding(errors=errors.tolist()), weights * reach)
        totals = np.zeros((k, width))
        if reach:
            form = forms.rounded(forecast, sums.sites, self.run.seed("rotation", name))
            totals = (yield from sums.totals({2: form}))[2]
        if totals.shape != (k, width):
            raise CorruptError("the servers' sums of clusters have the wrong shape")
        return Groups(sizes[1], totals * units / weights[:, None], costs)

    def small_groups(
        self, basis: Operand | None, width: int, wanted: int, k: int
    ) -> Conversation[tuple[Array, Array, float]]:
        """The means and counts of about `wanted` groups, and their cost."""
        means, cost = np.zeros((1, width)), 0.0
        # Twice the depth of a level tree, since one costly branch may need splitting many times.
        for level in range(2 * wanted.bit_length()):
            for _ in range(_ITERATIONS_A_SPLIT if level else 1):
                step = pb.SumClusters(basis=basis, for_start=True)
                step.move.CopyFrom(coding.encode_centres(means, means, cost / self.rows))
                held, basis = coding.decode_centres(step.move, *means.shape), None
                found = yield from self._groups("groups", step, *means.shape)
                means, cost = held + found.offsets, float(found.costs.sum())
            costs = (found.costs - found.counts * np.vecdot(found.offsets, found.offsets)).clip(0)
            result = means, found.counts, float(costs.sum())
            means, sizes, costs = (x[found.counts > 0] for x in (means, found.counts, costs))
            chosen = _to_split(sizes, costs, wanted, k)
            if not len(chosen):
                break
            nudges = hashing.normal(self.run.seed("split", level), chosen, width)
            nudges *= (
                self._varies(width)
                * _NUDGE
                * np.sqrt(costs[chosen] / sizes[chosen] / width)[:, None]
            )
            halves = means[chosen] + nudges
            means[chosen] -= nudges
            means = np.concatenate([means, halves])
        return result

    def _varies(self, width: int) -> Array:
        """0 for a constant column, in which no centre ever moves, and else 1."""
        return 1.0 * (self.deviations > 0) if width == len(self.deviations) else np.ones(width)

    def _count(
        self, name: str, step: pb.SumClusters, k: int
    ) -> Conversation[tuple[Sums, Array, Array]]:
        sums = Sums(self.run, name, [step] * len(self.run.servers), [TermForm()] * 3, setup=False)
        norm = (yield from sums.norms({1: TermForm()}))[1]
        exact = Forecast((1, k if step.for_start else 1), Rounding(errors=[0]), norm)
        found = yield from sums.totals(
            {0: counts.form(self.rows), 1: forms.rounded(exact, sums.sites, 0)}
        )
        if found[0].shape != (2, k) or found[1].shape != exact.shape:
            raise CorruptError("the servers sent counts for the wrong number of clusters")
        return sums, found[0].astype(np.int64), found[1][0].clip(0) * (norm > 0)


def _to_split(sizes: Array, costs: Array, wanted: int, k: int) -> Array:
    """The costliest groups first, down to half the average cost of those that may be split."""
    may = np.flatnonzero((costs > 0) & (sizes >= (2 if len(sizes) < 2 * k else _LEAST_SPLIT)))
    may = may[np.argsort(-costs[may], kind="stable")]
    costly = may[2 * len(may) * costs[may] >= costs[may].sum()]
    return np.asarray(costly[: max(wanted - len(sizes), 0)])
