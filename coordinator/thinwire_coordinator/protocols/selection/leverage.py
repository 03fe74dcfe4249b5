"""The columns' rank-k leverage scores, for CX. They need only be rough.

They come from an SVD, by whichever protocol is cheapest. But an SVD passes vectors as long as a row
up and down, which on wide data with its columns spread costs as much as the data. There the left
vectors U are found first, by subspace iteration on the sum of A_t A_t^T, and U^T A goes up once.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.numerics import hashing, linalg
from thinwire_common.v1 import core_steps_pb2 as core
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.v1.selection_pb2 import MultiplyRowGram
from thinwire_common.wire import codec, handshake
from thinwire_coordinator.protocols import products, sums
from thinwire_coordinator.protocols.layout import Layout, outdated_servers
from thinwire_coordinator.protocols.low_rank import task as low_rank
from thinwire_coordinator.protocols.rounds import Conversation, Run

EPS = 0.01
# The SVD is rougher if so many bytes for each of its s k d numbers would be more than the data,
# unless that is too small to matter.
_ROUGH_EPS, _SVD_BYTES, _SMALL_BYTES = 0.1, 8, 10_000
_SPARE_VECTORS = 2
# The iteration ends when a step gains less than this part of the residual, or at a limit.
_LEAST_GAIN, _MOST_STEPS = 0.03, 12
# Rounding errs by this part of a vector: in the first step, and in the scores.
_ERROR, _FINAL_ERROR = 0.2, 0.1
# Energies below this part of the whole are lost in the subtraction.
_FAINT = 1e-14
_EXACT_RATIO = 1 + 1e-9
_SLOT = 1


@dataclass(frozen=True)
class Leverage:
    scores: Array
    tail: float  # the SVD's residual
    is_estimate: bool  # of the tail


def is_dear(run: Run, layout: Layout, k: int) -> bool:
    """Whether an SVD of the usual accuracy would cost about as much as the data."""
    numbers = len(run.servers) * k * layout.shape[1]
    return _SVD_BYTES * numbers > layout.shipping_bytes > _SMALL_BYTES


def may_take_short_cuts(run: Run, layout: Layout) -> bool:
    """They need newer steps, which can show a site's rows or columns."""
    return not (layout.withholds_raw or outdated_servers(run, layout, handshake.COLUMN_PRODUCTS))


def of_matrix(matrix: Array, k: int) -> Leverage:
    values, vectors = linalg.right_singular(matrix, k)
    scores = np.square(vectors[values[:k] > _FAINT * values[0]]).sum(axis=0)
    return Leverage(scores, linalg.energy(values[k:]), False)


def find(run: Run, layout: Layout, k: int) -> Conversation[Leverage]:
    (n, d), is_rough = layout.shape, is_dear(run, layout, k)
    is_wide = layout.partition == "columns" and k < n < d
    if is_rough and is_wide and may_take_short_cuts(run, layout):
        return (yield from _from_the_left(run, layout, k))
    task = LowRankTask(k=k, eps=_ROUGH_EPS if is_rough else EPS)
    if is_rough and layout.partition == "rows":
        task.protocol = "fss"  # `auto` may go on to iterate, which wide rows pay for at every step
    svd = yield from low_rank.decompose(run, layout, task)
    components = linalg.final_components(svd.solution.basis, svd.solution.rotation)
    # Past the rank, components are arbitrary and say nothing about the columns.
    scores = np.square(components[np.array(svd.facts["singular_values"]) > 0]).sum(axis=0)
    # A measured residual is that of the rough components, and so above the best.
    is_best = (svd.facts["ratio_bound"] or math.inf) <= _EXACT_RATIO
    is_estimate = "residual" in svd.facts["estimates"] or not is_best
    return Leverage(scores, svd.facts["residual"], is_estimate)


def _from_the_left(run: Run, layout: Layout, k: int) -> Conversation[Leverage]:
    n, d = layout.shape
    width, sites = min(k + _SPARE_VECTORS, n), len(run.servers)
    vectors = linalg.orthonormalise(hashing.normal(run.seed("left"), np.arange(width), n))
    error, tail = _ERROR, math.inf
    for _ in range(_MOST_STEPS):
        sent = codec.round_matrix(vectors, products.rounding(error / math.sqrt(n))).message
        basis = core.Operand(value=sent, orthonormalise=True, slot=_SLOT)
        step = MultiplyRowGram(basis=basis, error=error)
        totals = yield from sums.ask(run, "leverage", [step] * sites, [None] * 3)
        if [total.values.shape for total in totals] != [(width, n), (width, width), (1, 1)]:
            raise CorruptError("the servers' products have the wrong shape")
        image, gram, whole = (total.values for total in totals)
        energies, rotation = np.linalg.eigh(gram)
        energy, before = float(whole[0, 0]), tail
        tail = max(energy - float(energies[-k:].sum()), 0.0)
        if tail <= _FAINT * energy or tail > (1 - _LEAST_GAIN) * before:
            break
        vectors = linalg.orthonormalise(rotation.T[::-1] @ image)
        # Not the root: the next product magnifies what rounding mixes in of the largest vector.
        error = _ERROR * tail / energy
    kept = np.flatnonzero(energies > _FAINT * energy)[-k:]
    if not len(kept):
        return Leverage(np.zeros(d), tail, True)
    whitening = codec.encode((rotation[:, kept] / np.sqrt(energies[kept])).T)
    left = core.Side(vectors=core.Operand(value=whitening, combines_slot=_SLOT))
    product = core.Product(left=left, rounding=products.rounding(_FINAL_ERROR / math.sqrt(d)))
    (right,) = yield from products.multiply(run, layout, "scores", [product])
    return Leverage(np.square(right.values).sum(axis=0), tail, True)
