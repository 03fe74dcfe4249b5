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
from thinwire_coordinator.protocols.rounds import Conversation, Run
from thinwire_coordinator.protocols.setup.layout import Layout

_SPARE_VECTORS = 4
_STEPS = 3
# Rounding errs by this part of a vector's length, on the way down and on the way up.
_DOWN_ERROR, _UP_ERROR = 0.03, 0.03
# An energy below this part of the whole is taken to be this.
_LEAST_ENERGY = 1e-14


@dataclass(frozen=True)
class Start:
    components: Array  # k non-negative rows of length 1
    energies: Array  # about how much each will explain
    spares: Array  # more such rows, to replace one that no row uses
    tail: float  # about the SVD's residual


def find(run: Run, layout: Layout, k: int, squares: Array) -> Conversation[Start]:
    d, energy, sites = len(squares), float(squares.sum()), len(run.servers)
    # Columns that weigh more matter more, and the leading vector is near the columns' norms.
    vectors = hashing.normal(run.seed("start"), np.arange(min(k + _SPARE_VECTORS, d)), d)
    vectors[0] = 1
    vectors = linalg.orthonormalise(vectors * np.sqrt(squares / energy))
    values = np.maximum(np.abs(vectors) ** 2 @ squares, _LEAST_ENERGY * energy)
    values[0] = energy
    for _ in range(_STEPS):
        sent = codec.round_matrix(vectors, products.rounding(_DOWN_ERROR / math.sqrt(d)))
        rounding = products.rounding(_UP_ERROR * values / math.sqrt(d * sites))
        product = Product(right=products.side(vectors=sent.message), gram=True, rounding=rounding)
        # A vector's own rounding brings in a little of the largest direction.
        lengths = 2 * values + _DOWN_ERROR * energy / math.sqrt(d)
        (image,) = yield from products.multiply(run, layout, "start", [product], lengths=[lengths])
        values, vectors = linalg.right_singular(image.values)
        values = np.maximum(values, _LEAST_ENERGY * energy)
    rising, falling = np.maximum(vectors, 0), np.maximum(-vectors, 0)
    is_rising = (np.vecdot(rising, rising) >= np.vecdot(falling, falling))[:, None]
    longer, shorter = np.where(is_rising, rising, falling), np.where(is_rising, falling, rising)
    rows = unit_rows(np.concatenate([longer, shorter[1:]]))
    return Start(rows[:k], values[:k], rows[k:], max(energy - float(values[:k].sum()), 0.0))


def unit_rows(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows / np.where(lengths > 0, lengths, 1))
