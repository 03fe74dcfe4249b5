"""The rounds of k-means in an open run, where each site sends its own counts and means."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.methods.subsets import coding
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Operand
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_coordinator.protocols.rounds import Conversation, Run


@dataclass(frozen=True)
class OpenClusters:
    run: Run

    def small_groups(
        self, basis: Operand | None, width: int, wanted: int, k: int
    ) -> Conversation[tuple[Array, Array, float]]:
        """The means and counts of `wanted` groups from each site, and their cost."""
        step = pb.GroupRows(basis=basis, groups=wanted, seed=self.run.seed("groups"))
        replies = yield from self.run.ask("groups", step, pb.RowGroups)
        means = [coding.decode_centres(r.means, len(r.counts), width) for r in replies]
        counts = np.array([count for reply in replies for count in reply.counts])
        return np.concatenate(means), counts, sum(reply.cost for reply in replies)

    def step(
        self, name: str, move: Matrix, k: int, width: int, lift: bool = False
    ) -> Conversation[tuple[Array, Array, float]]:
        """Over all the sites: the counts, each mean less its centre, and the cost."""
        replies = yield from self.run.ask(name, pb.MoveCentres(move=move, lift=lift), pb.RowGroups)
        counts, sums = np.zeros(k), np.zeros((k, width))
        for reply in replies:
            own = _counts(reply.counts, k)
            counts += own
            sums += own[:, None] * coding.decode_centres(reply.means, k, width)
        return counts, sums / np.maximum(counts, 1)[:, None], sum(reply.cost for reply in replies)

    def assign(
        self, move: Matrix, k: int, width: int
    ) -> Conversation[tuple[Array, float, list[pb.RowsAssigned]]]:
        """Ends the run. The clusters' sizes, the cost, and the sites' replies."""
        step = pb.AssignRows(move=move)
        replies = yield from self.run.ask("assign", step, pb.RowsAssigned, last=True)
        sizes = np.sum([_counts(reply.counts, k) for reply in replies], axis=0)
        return sizes, sum(reply.cost for reply in replies), replies


def _counts(sent: Iterable[int], k: int) -> Array:
    counts = np.array(list(sent), np.int64)
    if len(counts) != k:
        raise CorruptError("a server sent counts for the wrong number of clusters")
    return counts
