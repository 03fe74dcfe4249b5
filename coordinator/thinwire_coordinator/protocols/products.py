"""Products of the whole matrix, put together from the servers' products of their shares."""

import itertools
from collections.abc import Sequence

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding, Sketch
from thinwire_coordinator.protocols import sums
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.masked.forms import Forecast
from thinwire_coordinator.protocols.rounds import Conversation, Run


def side(sketch_: Sketch | None = None, vectors: Matrix | None = None) -> pb.Side:
    return pb.Side(sketch=sketch_, vectors=None if vectors is None else pb.Operand(value=vectors))


def size_of(sketch_: Sketch | None, dimension: int) -> int:
    return dimension if sketch_ is None else sketch_.size


def rounding(errors: float | Array, dither_seed: int = 0, max_bytes: int = 0) -> Rounding:
    """`dither_seed` may have any width; 0 rounds to the nearest."""
    seed = dither_seed and (dither_seed % 0x7FFF0000 + 1)
    return Rounding(errors=np.atleast_1d(errors).tolist(), dither_seed=seed, max_bytes=max_bytes)


def multiply(
    run: Run,
    layout: Layout,
    name: str,
    products: Sequence[pb.Product],
    *,
    single: bool = False,
    exact: bool = False,
    own_vectors: Sequence[Matrix] | None = None,
    lengths: Sequence[Array | float] = (),
) -> Conversation[list[sums.Total]]:
    """One round. `own_vectors` gives each server its own right vectors for the first product.

    `lengths` are about those of each product's rows. Under masks they save a round, and bits.
    """
    steps = [pb.Multiply(products=products, single=single, exact=exact) for _ in run.servers]
    for index, step in enumerate(steps):
        if own_vectors:
            step.products[0].right.vectors.value.CopyFrom(own_vectors[index])
        for product in step.products:
            if run.is_masked:
                product.ClearField("rounding")
            elif product.rounding.dither_seed:  # equal shares must not make equal errors
                product.rounding.dither_seed += index
    axes = [_stacking_axis(layout, product) for product in steps[0].products]
    precisions = [
        _masked_precision(run, layout, sent, product.rounding, known)
        for sent, product, known in itertools.zip_longest(steps[0].products, products, lengths)
        if run.is_masked
    ]
    return (yield from sums.ask(run, name, steps, axes, precisions))


def _masked_precision(
    run: Run, layout: Layout, product: pb.Product, asked: Rounding, lengths: Array | float | None
) -> sums.Precision:
    if not asked.errors:
        return None
    # Rounded to the nearest, the small terms of many sites could all vanish.
    dithered = rounding(np.array(asked.errors), asked.dither_seed or run.seed("masked dither"))
    dithered.max_bytes, dithered.relative = asked.max_bytes, asked.relative
    if lengths is None:
        return dithered
    height, width = _size(product.left, layout.shape[0]), _size(product.right, layout.shape[1])
    return Forecast((width, height) if product.transpose else (height, width), dithered, lengths)


def _size(side_: pb.Side, dimension: int) -> int:
    return side_.vectors.value.rows or side_.sketch.size or dimension


def _stacking_axis(layout: Layout, product: pb.Product) -> int | None:
    """A side left as the identity runs over the share's own rows or columns only."""
    if product.gram:
        return None
    if layout.partition == "rows" and not product.left.ListFields():
        return int(product.transpose)
    plain_right = not product.right.ListFields() and not product.HasField("without")
    return 1 - int(product.transpose) if layout.partition == "columns" and plain_right else None
