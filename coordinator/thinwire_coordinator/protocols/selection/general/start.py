"""A first H from rough right singular vectors, after Boutsidis and Gallopoulos's NNDSVD.

The vectors come from a few steps of subspace iteration, whose products are sums over the sites.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import hashing, linalg
from thinwire_common.v1.core_steps_pb2 import Product
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import products
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.rounds import Conversation, Run

_SPARE_VECTORS = 4
_LEAST_STEPS = 3
# Rounding follows the last step's values. If the k-th then falls to this part, it was only noise.
_FALL = 0.25
# Rounding errs by this part of a vector's length, on the way down and on the way up.
_DOWN_ERROR, _UP_ERROR = 0.03, 0.03
# An energy below this part of the whole is taken to be this.
_LEAST_ENERGY = 1e-14
# One is clear of that floor if it is so many times as large.
_CLEAR = 10


@dataclass(frozen=True)
class Start:
    components: Array  # k non-negative rows of length 1
    energies: Array  # about how much each will explain
    spares: Array  # more such rows, to replace one that no row uses
    tails: Array  # about the SVD's residual at each rank from 0 to k

    @property
    def has_rank_k(self) -> bool:
        """Whether the k-th singular value showed at all beside the first."""
        return bool(self.energies[-1] > _LEAST_ENERGY * self.tails[0] * _CLEAR)


def find(run: Run, layout: Layout, k: int, squares: Array) -> Conversation[Start]:
    d, energy, sites = len(squares), float(squares.sum()), len(run.servers)
    # Columns that weigh more matter more, and the leading vector is near the columns' norms.
    vectors = hashing.normal(run.seed("start"), np.arange(min(k + _SPARE_VECTORS, d)), d)
    vectors[0] = 1
    vectors = linalg.orthonormalise(vectors * np.sqrt(squares / energy))
    values = np.maximum(np.abs(vectors) ** 2 @ squares, _LEAST_ENERGY * energy)
    values[0] = energy
    # A vector's own rounding brings this much of the largest direction into its image. That is
    # taken out again with the largest image, whose error must then not drown the k-th.
    leak, steps, expected = _DOWN_ERROR / math.sqrt(d), 0, 0.0
    while steps < _LEAST_STEPS or values[k - 1] < _FALL * expected:
        steps, expected = steps + 1, values[k - 1]
        sent = codec.round_matrix(vectors, products.rounding(leak))
        errors = _UP_ERROR * np.minimum(values, expected / leak)
        rounding = products.rounding(errors / math.sqrt(d * sites))
        product = Product(right=products.side(vectors=sent.message), gram=True, rounding=rounding)
        lengths = 2 * values + leak * energy
        (image,) = yield from products.multiply(run, layout, "start", [product], lengths=[lengths])
        values, vectors = linalg.right_singular(image.values)
        values = np.maximum(values, _LEAST_ENERGY * energy)
    rising, falling = np.maximum(vectors, 0), np.maximum(-vectors, 0)
    is_rising = (np.vecdot(rising, rising) >= np.vecdot(falling, falling))[:, None]
    longer, shorter = np.where(is_rising, rising, falling), np.where(is_rising, falling, rising)
    rows = unit_rows(np.concatenate([longer, shorter[1:]]))
    # Beside a large value the difference is all rounding, and the small values bound it.
    tail = np.clip(energy - values[:k].sum(), values[k:].sum(), (d - k) * values[k - 1])
    tails = tail + np.append(np.cumsum(values[:k][::-1])[::-1], 0)
    return Start(rows[:k], values[:k], rows[k:], tails)


def unit_rows(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows / np.where(lengths > 0, lengths, 1))
