"""Products of the whole matrix, put together from the servers' products of their shares."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.numerics import integers, sketch
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding, Sketch
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.rounds import Conversation, Decoder, Round, Run
from thinwire_coordinator.protocols.setup.layout import Layout

_SMALL_ENTRIES = 1 << 18


@dataclass(frozen=True)
class Answer:
    values: Array
    noise: float  # the mean squared error that dithered rounding added to an entry


def side(sketch_: Sketch | None = None, vectors: Matrix | None = None) -> pb.Side:
    return pb.Side(sketch=sketch_, vectors=None if vectors is None else pb.Operand(value=vectors))


def row_sketch(layout: Layout, size: int, seed: int) -> Sketch | None:
    """None, the identity, once the size reaches the dimension that it would shrink."""
    if size >= layout.shape[0] and not layout.rows_by_label:
        return None
    limits.check("the sketch size", size, limits.SKETCH_SIZE)
    return sketch.sparse_sign(size, seed)


def column_sketch(layout: Layout, size: int, seed: int) -> Sketch | None:
    return None if size >= layout.shape[1] else sketch.sparse_sign(size, seed)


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
) -> Conversation[list[Answer]]:
    """One round. `own_vectors` gives each server its own right vectors for the first product."""
    steps = [pb.Multiply(products=products, single=single, exact=exact) for _ in run.servers]
    for index, step in enumerate(steps):
        if own_vectors:
            step.products[0].right.vectors.value.CopyFrom(own_vectors[index])
        for product in step.products:
            if product.rounding.dither_seed:  # equal shares must not make equal errors
                product.rounding.dither_seed += index
    decoder = Decoder(_small_matrices)
    replies = yield from run.ask_each(Round(name, steps, decoder=decoder), pb.Matrices)
    for server, reply in zip(run.servers, replies, strict=True):
        if len(reply.matrices) != len(products):
            raise CorruptError(f"server {server} sent the wrong number of matrices")
    answers, decoded = [], [decoder(reply) for reply in replies]
    for index, product in enumerate(steps[0].products):
        axis = _stacking_axis(layout, product)
        matrices = [reply.matrices[index] for reply in replies]
        values = _combine(matrices, [own.get(index) for own in decoded], axis)
        noises = [codec.dither_energy(matrix) for matrix in matrices]
        answers.append(Answer(values, sum(noises) / max(values.size, 1)))
    return answers


def _stacking_axis(layout: Layout, product: pb.Product) -> int | None:
    """A side left as the identity runs over the share's own rows or columns only."""
    if product.gram:
        return None
    if layout.partition == "rows" and not product.left.ListFields():
        return int(product.transpose)
    plain_right = not product.right.ListFields() and not product.HasField("without")
    return 1 - int(product.transpose) if layout.partition == "columns" and plain_right else None


def _small_matrices(reply: pb.Matrices) -> dict[int, Array]:
    """Large ones are decoded one at a time, as they are added up."""
    if sum(m.rows * m.columns for m in reply.matrices) > _SMALL_ENTRIES:
        return {}
    return dict(enumerate(map(codec.decode, reply.matrices)))


def _combine(matrices: list[Matrix], decoded: list[Array | None], axis: int | None) -> Array:
    shapes = {(m.rows * (axis != 0), m.columns * (axis != 1)) for m in matrices}
    if len(shapes) > 1:
        raise CorruptError("the servers' matrices differ in shape")
    parts = (codec.decode(m) if d is None else d for m, d in zip(matrices, decoded, strict=True))
    if axis is not None:
        return np.concatenate(list(parts), axis)
    if all(matrix.kind == Matrix.KIND_INTEGERS for matrix in matrices):
        return integers.total(parts)
    total = next(parts).astype(np.float64, copy=False)
    for part in parts:
        total += part
    return total
