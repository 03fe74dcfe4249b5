"""A growing sample of the rows of f(A_1 + ... + A_s), with each row's chance of being in it.

Site t draws row i with probability 1 - exp(-rate w_ti), for its own weight w_ti. So some site draws
it with probability 1 - exp(-rate w_i), where w_i is the sum of those weights, and drawing again
only adds to the rate. No site needs another's weights, and no row is sent twice.
"""

import math

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block
from thinwire_common.errors import CorruptError
from thinwire_common.methods.row_samples import coding
from thinwire_common.v1 import row_samples_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank.problem import Problem
from thinwire_coordinator.protocols.rounds import Conversation, Round
from thinwire_data.prepare import wire
from thinwire_data.prepare.contexts import Entries
from thinwire_data.prepare.recipe import Recipe

# Rows that several sites draw, or one site heavily, make a batch short. This part of it will do.
_ENOUGH = 0.7
# A sample does not understate the matrix's energy by this factor.
_CHANCE = 2
# Rows whose weights add up to w are all missed with probability exp(-rate w): 5% if rate w is this.
_MISSED = 3.0


class Sample:
    def __init__(self, problem: Problem, recipe: Recipe) -> None:
        self._problem, self._recipe = problem, recipe
        self._rate, self._draws = 0.0, 0
        self._weights: Array = np.zeros(0)
        self._unsent = 0.0  # the weight of the rows outside the sample
        self._before_batch = (0, 0.0)  # the size and the rate
        self.rows: Block = sp.csr_array((0, problem.d))

    @property
    def size(self) -> int:
        return len(self._weights)

    @property
    def is_whole(self) -> bool:
        """Any row outside it is a row of zeros."""
        return not self._unsent

    @property
    def shows_cancellation(self) -> bool:
        """Half the weight is the shares' energy after f. Without cancellation, the sum's own is at
        least 1 / s of that."""
        energy = float(self.multiplicities() @ self.rows.power(2).sum(axis=1))
        shares = (float(self._weights.sum()) + self._unsent) / 2
        return not self.is_whole and _CHANCE * self._problem.s * energy < shares

    @property
    def unseen_energy(self) -> float:
        """What a kind of row could hold and yet be missed altogether, if such rows are as long for
        their weight as the others outside the sample. It is not centred, since an odd row can be
        as far from the mean as it is long."""
        if self.is_whole:
            return 0.0
        others = self.multiplicities() - 1
        energy = float(others @ self.rows.power(2).sum(axis=1))
        weight = min(_MISSED / self._rate, self._unsent)
        return weight * energy / (float(others @ self._weights) or math.inf)

    def weigh(self) -> Conversation[None]:
        problem = self._problem
        step = pb.WeighShare(
            recipe=wire.encode(self._recipe).recipe,
            rank=problem.k,
            centre=problem.task.centre,
            seed=problem.run.seed("leverage"),
        )
        self._note_unsent((yield from problem.run.ask("weigh", step, pb.RowSample)))

    def add_batch(self, count: int) -> Conversation[None]:
        """Of about `count` rows, or all that are left."""
        first = self.size
        self._before_batch = first, self._rate
        while self.size - first < _ENOUGH * count and not self.is_whole:
            yield from self._draw((count - (self.size - first)) / self._unsent)

    def multiplicities(self) -> Array:
        """How many rows of the matrix each one stands for."""
        return _multiplicities(self._weights, self._rate, self._unsent)

    def fresh_multiplicities(self) -> Array:
        """The same, if the rows of the last batch alone stand for all that came after the rest."""
        first, rate = self._before_batch
        fresh = _multiplicities(self._weights[first:], self._rate - rate, self._unsent)
        return np.concatenate([np.ones(first), fresh])

    def standard_error(self, terms: Array, multiplicities: Array) -> float:
        """Of their product. What is in proportion to the weights is known, and adds nothing."""
        others = multiplicities - 1
        slope = float(others @ terms) / (float(others @ self._weights) or math.inf)
        deviations = np.sqrt(multiplicities * others) * (terms - slope * self._weights)
        return float(np.linalg.norm(deviations))

    def _draw(self, rate: float) -> Conversation[None]:
        run, (n, d) = self._problem.run, self._problem.layout.shape
        self._rate, self._draws = self._rate + rate, self._draws + 1
        seeds = (run.seed("rows", self._draws, site) for site in range(len(run.servers)))
        steps = [pb.DrawRows(rate=rate, seed=seed) for seed in seeds]
        drawn = yield from run.ask_each(Round("draw rows", steps), pb.RowSample)
        own = [coding.decode_positions(reply.positions, n) for reply in drawn]
        positions = np.unique(np.concatenate(own))
        if not len(positions):
            return
        step = pb.FetchDrawnRows(positions=coding.encode_positions(positions))
        replies = yield from run.ask("fetch rows", step, pb.RowSample)
        shares = [coding.decode_rows(reply.rows, d, len(positions)) for reply in replies]
        weights = np.sum([codec.decode(r.weights, (1, len(positions)))[0] for r in replies], axis=0)
        rows = sum(shares[1:], shares[0])
        if weights.min() <= 0 or (rows.data.min(initial=0) < 0 and self._recipe.floor()):
            raise CorruptError("the servers sent rows that could not have been drawn")
        self._recipe.change(Entries(rows, 0))
        self.rows = sp.vstack([self.rows, rows], "csr")
        self._weights = np.concatenate([self._weights, weights])
        self._note_unsent(replies)

    def _note_unsent(self, replies: list[pb.RowSample]) -> None:
        self._unsent = sum(reply.unsent_weight for reply in replies)
        if not 0 <= self._unsent < math.inf:
            raise CorruptError("the servers' rows have an impossible weight")


def _multiplicities(weights: Array, rate: float, unsent: float) -> Array:
    """One over each row's chance. What they stand for beyond themselves is scaled to the known
    weight of the unsent rows, which takes out the luck in how many were drawn."""
    others = np.exp(-rate * weights) / -np.expm1(-rate * weights)
    expected = float(others @ weights)
    return np.asarray(1 + others * min(unsent / (expected or math.inf), 2.0))
