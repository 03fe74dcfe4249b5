"""Adds landmarks until the kernel matrix's eigenvalues are right: a randomly pivoted Cholesky
factorisation K ~ F F^T, in batches.

    up    landmark rows: at first uniform, then drawn by what F leaves of each row's kernel(x, x)
    down  those rows, from which each server builds its rows of F
    up    the trace T of K - F F^T
    both  products with F^T F, whose eigenvalues are those of F F^T

No eigenvalue is short by more than T. With L landmarks each is short by about T / L, as under
ridge regression with L degrees of freedom. That is an estimate, and is what ends most runs.
"""

import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.mentions import opt
from thinwire_common.methods.kernels.mixing import sample
from thinwire_common.methods.kernels.whitening import Whitening
from thinwire_common.numerics import hashing
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import sums
from thinwire_coordinator.protocols.kernels import krylov
from thinwire_coordinator.protocols.kernels.choices import Choice
from thinwire_coordinator.protocols.kernels.inputs import Inputs
from thinwire_coordinator.protocols.kernels.landmarks import LANDMARK_SLOT, KernelSketch, fetch
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run, only_matrix

# The estimated shortfall that is accepted, as a part of the k-th eigenvalue. It varies from draw to
# draw, so these lie well inside the 2% promised for a kernel matrix and the 5% for kernel PCA.
_SHORTFALL, _CENTRED_SHORTFALL = 0.007, 0.02
# The last batch should have drawn so many rows from any overlooked group as heavy as that value.
_EXPECTED_HITS = 5
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 2.0
# Every party factorises a square matrix of this side, and holds the landmarks as a dense array.
_MOST_LANDMARKS, _MOST_ENTRIES = 4096, 1 << 26
# The jitter leaves about its own part of the trace unexplained, whatever is drawn.
_JITTERS_OF_NOISE = 10
# With so few landmarks, rounding would save little beside a round's own bytes.
_FEW = 32


class _Factor:
    """What the coordinator knows of F. The servers hold its rows."""

    def __init__(self, run: Run, inputs: Inputs, centre: bool) -> None:
        self.run, self.inputs, self.centre = run, inputs, centre
        self.landmarks = np.zeros((0, inputs.layout.shape[1]))

    def add(self, rows: Array) -> Conversation[None]:
        self.landmarks, counts = np.vstack([self.landmarks, rows]), self.inputs.layout.counts
        self.whitening = Whitening.least_jittered(self.inputs.row_kernel, self.landmarks)
        step = pb.AddLandmarks(
            kernel=self.inputs.kernel,
            rows=codec.encode(rows),
            jitter=self.whitening.jitter,
            slot=LANDMARK_SLOT,
        )
        replies = yield from self.run.ask("factor", step, pb.FactorSums)
        means = np.concatenate([codec.decode(reply.mean, (1, self.size)) for reply in replies])
        self.mean = counts @ means / counts.sum()
        between = np.sqrt(counts)[:, None] * (means - self.mean * self.centre)
        self._between = self.whitening.whiten(between)
        self.trace = sum(reply.trace for reply in replies)
        self.remainders = np.array([reply.remainder for reply in replies]).clip(0)

    @property
    def size(self) -> int:
        return len(self.landmarks)

    @property
    def remainder(self) -> float:
        return float(self.remainders.sum())

    def draw(self, count: int) -> Conversation[Array]:
        """Each site gives its part of `count`, by its part of the remainder."""
        seed = self.run.seed("pivots", self.size)
        offset = hashing.uniform(seed, np.arange(1))[0, 0]
        ends = np.floor(count * np.cumsum(self.remainders) / self.remainder + offset)
        steps = [
            pb.DrawLandmarks(count=int(own), seed=hashing.derive(seed, site)) if own else None
            for site, own in enumerate(np.diff(ends, prepend=0))
        ]
        replies = yield from self.run.ask_each(Round("landmarks", steps), Matrices)
        shape = None, self.landmarks.shape[1]
        return np.concatenate([only_matrix(reply, shape) for reply in replies])

    def space(self) -> krylov.Subspace:
        return krylov.Subspace(self.size, self._multiply, is_exact=self.size <= _FEW)

    def _multiply(self, vectors: Matrix, error: float) -> Conversation[Array]:
        rounding = Rounding(errors=[error / math.sqrt(len(self.run.servers))]) if error else None
        step = pb.MultiplyFactor(vectors=vectors, rounding=rounding)
        within = yield from sums.ask_for_one(self.run, "refine", step, (vectors.rows, self.size))
        return np.asarray(within + codec.decode(vectors) @ self._between.T @ self._between)


def refine(run: Run, inputs: Inputs, choice: Choice, centre: bool) -> Conversation[KernelSketch]:
    n, factor = inputs.layout.shape[0], _Factor(run, inputs, centre)
    picks = sample(run.seed("columns"), np.ones(n), choice.size)
    yield from factor.add((yield from fetch(run, inputs.layout, picks)))
    level, is_enough = yield from _grow(factor, choice.k)
    pairs, has_settled = yield from krylov.leading(
        factor.space(), choice.k, run.seed("start"), level
    )
    revealed = min(factor.size, n)
    if not (is_enough and has_settled):
        shortfall = factor.remainder / factor.size
        run.note(
            f"the eigenvalues are lower bounds, each about {shortfall:.2g} too small: "
            f"{factor.size:,} landmarks are not enough for this kernel. {_remedy(inputs)}"
        )
    elif revealed > max(n / 2, _MOST_GROWTH * choice.size):
        run.note(
            f"the eigenvalues needed {revealed:,} of the {n:,} rows as landmarks, which every "
            f"site has seen and the model holds; {opt.size} sets a limit. {_remedy(inputs)}"
        )
    return KernelSketch(
        factor.landmarks,
        pairs.values,
        factor.whitening.weights(pairs.vectors),
        factor.mean,
        factor.trace,
        factor.remainder,
        revealed,
        is_enough and has_settled,
    )


def _grow(factor: _Factor, k: int) -> Conversation[tuple[float, bool]]:
    """A lower bound on the k-th eigenvalue, and whether the landmarks are enough."""
    (n, d), run = factor.inputs.layout.shape, factor.run
    most = min(n, _MOST_LANDMARKS, _MOST_ENTRIES // d)
    part = _CENTRED_SHORTFALL if factor.centre else _SHORTFALL
    best, level, mass_a_draw = np.zeros((0, 0)), 0.0, math.inf
    while True:
        size, remainder = factor.size, factor.remainder
        if size >= n or remainder <= _JITTERS_OF_NOISE * factor.whitening.jitter * factor.trace:
            return level, True
        start = krylov.random_block(run.seed("glimpse", size), k + krylov.GUARDS, size)
        start[: len(best)] = np.pad(best, [(0, 0), (0, size - best.shape[1])])
        pairs = yield from krylov.glimpse(factor.space(), start, level)
        best, level = pairs.vectors[:k], max(level, pairs.values[k - 1])
        excess = remainder / (size * part * level) if level else math.inf
        if excess * size <= 1 or (excess <= 1 and _EXPECTED_HITS * mass_a_draw <= level):
            return level, True
        if size >= most:
            return level, False
        # The remainder falls too as landmarks are added.
        growth = min(max(math.sqrt(excess), _LEAST_GROWTH), _MOST_GROWTH)
        count = min(math.ceil(growth * size), most) - size
        if not len(rows := (yield from factor.draw(count))):
            return level, False
        mass_a_draw = remainder / count
        yield from factor.add(rows)


def _remedy(inputs: Inputs) -> str:
    scale = "" if inputs.kernel.scale else f"{opt.scale}, or "
    return f"A smoother kernel needs fewer: try {scale}a smaller {opt.gamma}"
