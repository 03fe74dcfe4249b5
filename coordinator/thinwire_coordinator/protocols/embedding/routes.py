"""Two ways to get the products G U and G V that a fit needs, where G is the servers' sum.

counts: each server sends its G_t once, at about 2 bytes for each distinct pair of words.
iterate: G_t stays put. Each step sends the change in [U V] down and the change in G_t [U V] up,
which is 4 n d numbers a server, at about 2 bits each.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array, Block
from thinwire_common.methods.counts import pair_counts
from thinwire_common.v1 import embedding_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec
from thinwire_common.wire.codec import matrix
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run


@dataclass(frozen=True)
class Grid:
    """Vectors travel as multiples of a power of two, so that sums of changes are exact."""

    exponent: int

    @classmethod
    def suiting(cls, dimension: int) -> "Grid":
        """Moves a vector by 0.05 to 0.1, where a typical one is 2 or 3 long."""
        return cls(math.floor(math.log2(1 / 3 / math.sqrt(dimension))))

    @property
    def step(self) -> float:
        return 2.0**self.exponent

    def snap(self, vectors: Array) -> Array:
        return np.asarray(np.rint(vectors / self.step) * self.step + 0.0)  # no negative zeros

    def encode(self, snapped: Array) -> Matrix:
        message = matrix.pack((snapped / self.step).astype(np.int32), Matrix.KIND_ROUNDED)
        message.step_exponents.append(self.exponent * matrix.STEPS_AN_OCTAVE)
        return message


class Gathered:
    def __init__(self, run: Run, task: pb.EmbedTask, n: int, replies: list[pb.PairCounts]) -> None:
        triangle = sum(pair_counts.decode(reply.pairs, (n, n)) for reply in replies)
        counts: Block = triangle + np.transpose(triangle)
        self.masses = counts.sum(axis=1) / task.window
        self.pooled = pair_counts.pool(counts) / task.window
        self._bands = pair_counts.Bands(counts)
        self._run, self._window = run, task.window

    def multiply(self, name: str, vectors: Array) -> Conversation[Array]:
        # A round with no messages shows progress, and lets the run be cancelled.
        yield Round(name, [None] * len(self._run.servers))
        return self._bands.times(vectors) / self._window


class Held:
    def __init__(self, run: Run, task: pb.EmbedTask, n: int, replies: list[pb.PairCounts]) -> None:
        row_sums = [pair_counts.decode_naturals(reply.row_sums, n) for reply in replies]
        shape = (pair_counts.group_count(n), n)
        self.masses = np.sum(row_sums, axis=0) / task.window
        self.pooled = sum(pair_counts.decode(reply.pairs, shape) for reply in replies) / task.window
        self._scales = [pair_counts.row_scales(sums) / task.window for sums in row_sums]
        self._run, self._grid = run, Grid.suiting(task.k)
        # A few times the error that snapping the vectors puts in a product: far below the
        # sampling noise of the counts.
        self._rounding = Rounding(errors=[self._grid.step * math.sqrt(task.window)])
        self._sent: Array = np.zeros((n, 2 * task.k), np.float32)
        self._product: Array = self._sent

    def multiply(self, name: str, vectors: Array) -> Conversation[Array]:
        change, self._sent = self._grid.encode(vectors - self._sent), vectors
        step = pb.MultiplyPairs(change=change, rounding=self._rounding)
        replies = yield from self._run.ask(name, step, pb.PairProduct)
        for scales, reply in zip(self._scales, replies, strict=True):
            received = codec.decode(reply.change, vectors.shape).astype(np.float32)
            self._product = self._product + scales * received
        return self._product


# Each has `masses`, which is G 1, and `pooled`, the sum of each group of G's rows. `multiply` gives
# G times vectors that lie on the grid, in a round of the name that it is given.
Route = Gathered | Held
ROUTES: dict[str, type[Route]] = {"counts": Gathered, "iterate": Held}
