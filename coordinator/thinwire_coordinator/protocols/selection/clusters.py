"""Lloyd's iteration out of sums, and small groups of rows to start it from.

In an open run each site sends groups of its own. Under masks the pooled rows start as one group,
and the costliest are split in two, again and again, with a few of Lloyd's iterations between.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.methods.subsets import coding
from thinwire_common.numerics import hashing, linalg
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Operand
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import pooling
from thinwire_coordinator.protocols.masked.forms import Forecast
from thinwire_coordinator.protocols.rounds import Conversation, Run

# Rounding moves a mean by this part of the rows' distance from their centres; so few entries, less.
_ERROR, _FEW_ENTRIES, _FINE_ERROR = 0.01, 512, 1e-12
# The cost is taken as at least this part of the energy, so that the next sums cannot overflow.
_LEAST_COST = 1e-24
# The halves of a group start this part of its radius from its mean.
_NUDGE = 0.1
_ITERATIONS_A_SPLIT = 2
# A smaller group is split only while there are too few, since a small group's mean is nearly a row.
_LEAST_SPLIT = 10


@dataclass(frozen=True)
class Groups:
    sizes: Array
    counts: Array  # without the rows that their sites withheld for being alone
    offsets: Array  # of the means from the centres
    costs: Array  # of each group if that was asked for, and else of all

    @property
    def cost(self) -> float:
        return float(self.costs.sum())


@dataclass(frozen=True)
class Clusters:
    run: Run
    deviations: Array  # of the whole matrix's columns

    def step(
        self, name: str, request: pb.SumClusters, counts: Array, cost: float
    ) -> Conversation[Groups]:
        """The clusters are expected to have about these counts and this cost. Whole rows travel in
        units of each column's deviation, so that all keep their digits."""
        run, k = self.run, len(counts)
        width = len(self.deviations) if request.lift else request.move.rows
        units = np.ones(width)
        if width == len(self.deviations):
            exponents = np.frexp(self.deviations)[1]
            request.unit_exponents.CopyFrom(codec.encode(exponents.astype(np.int64)))
            units = np.ldexp(self._varies(width), exponents)
        least = _LEAST_COST * linalg.energy(self.deviations) or 1.0
        radius = math.sqrt(max(cost / run.rows, least) / (float(units @ units) or 1))
        is_fine, weights = k * width <= _FEW_ENTRIES, np.maximum(counts, 1)
        errors = weights * (_FINE_ERROR if is_fine else _ERROR) * radius / len(run.servers) ** 0.5
        # A mean is near its centre, except that a lift measures it from the origin.
        reach = math.sqrt(width) * (max(radius, 1) if request.lift else radius)
        lengths = reach * (np.full(k, run.rows) if is_fine else weights)
        forecast = Forecast((k, width), Rounding(errors=errors.tolist()), lengths)
        totals = yield from pooling.totals(
            run, "cluster_sums", {"request": request}, forecast, name
        )
        (sizes, found), (costs,), sums = (total.values for total in totals)
        offsets = sums * units * (found > 0)[:, None] / np.maximum(found, 1)[:, None]
        return Groups(sizes, found, offsets, costs.clip(0))

    def assign(
        self, move: Matrix, counts: Array, cost: float
    ) -> Conversation[tuple[Array, float, list[pb.RowsAssigned]]]:
        """Ends the run. The clusters' sizes, the cost, and the sites' replies."""
        found = None
        if self.run.is_masked:  # the replies then hold neither
            found = yield from self.step("sizes", pb.SumClusters(move=move), counts, cost)
            move = codec.encode(np.zeros((move.rows, move.columns), np.int64))
        replies = yield from self.run.ask(
            "assign", pb.AssignRows(move=move), pb.RowsAssigned, last=True
        )
        if found:
            return found.sizes, found.cost, replies
        if any(len(reply.counts) != len(counts) for reply in replies):
            raise CorruptError("a server sent counts for the wrong number of clusters")
        sizes = np.sum([reply.counts[:] for reply in replies], axis=0)
        return sizes, sum(reply.cost for reply in replies), replies

    def small_groups(
        self, basis: Operand | None, width: int, wanted: int, k: int
    ) -> Conversation[tuple[Array, Array, float]]:
        """The means and counts of about `wanted` groups, and their cost."""
        if self.run.is_masked:
            return (yield from self._split(basis, width, wanted, k))
        step = pb.GroupRows(basis=basis, groups=wanted, seed=self.run.seed("groups"))
        replies = yield from self.run.ask("groups", step, pb.RowGroups)
        means = [coding.decode_centres(r.means, len(r.counts), width) for r in replies]
        counts = np.array([count for reply in replies for count in reply.counts])
        return np.concatenate(means), counts, sum(reply.cost for reply in replies)

    def _split(
        self, basis: Operand | None, width: int, wanted: int, k: int
    ) -> Conversation[tuple[Array, Array, float]]:
        rows = self.run.rows
        means, sizes = np.zeros((1, width)), np.array([rows])
        cost = rows * linalg.energy(self.deviations)
        # Twice the depth of a level tree, since one costly branch may need splitting many times.
        for level in range(2 * wanted.bit_length()):
            for _ in range(_ITERATIONS_A_SPLIT if level else 1):
                step = pb.SumClusters(basis=basis, for_start=True)
                step.move.CopyFrom(coding.encode_centres(means, means, cost / rows))
                held, basis = coding.decode_centres(step.move, *means.shape), None
                found = yield from self.step("groups", step, sizes, cost)
                means, sizes = held + found.offsets, found.counts
                costs = (found.costs - sizes * np.vecdot(found.offsets, found.offsets)).clip(0)
                cost = float(costs.sum())
            result = means, sizes, cost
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
            sizes[chosen] //= 2
            means, sizes = np.concatenate([means, halves]), np.append(sizes, sizes[chosen])
        return result

    def _varies(self, width: int) -> Array:
        """0 for a constant column, in which no centre ever moves, and else 1."""
        return 1.0 * (self.deviations > 0) if width == len(self.deviations) else np.ones(width)


def _to_split(sizes: Array, costs: Array, wanted: int, k: int) -> Array:
    """The costliest groups first, down to half the average cost of those that may be split."""
    may = np.flatnonzero((costs > 0) & (sizes >= (2 if len(sizes) < 2 * k else _LEAST_SPLIT)))
    may = may[np.argsort(-costs[may], kind="stable")]
    costly = may[2 * len(may) * costs[may] >= costs[may].sum()]
    return np.asarray(costly[: max(wanted - len(sizes), 0)])
