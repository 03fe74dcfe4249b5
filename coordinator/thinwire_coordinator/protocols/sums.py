"""The one way for a protocol to get a sum of matrices over the sites."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from google.protobuf.message import Message

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.numerics import integers
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.rounds import Conversation, Decoder, Round, Run

_SMALL_ENTRIES = 1 << 18


@dataclass(frozen=True)
class Total:
    values: Array
    noise: float  # the mean squared error that dithered rounding added to an entry


def ask(
    run: Run, name: str, steps: Sequence[Message], axes: Sequence[int | None]
) -> Conversation[list[Total]]:
    """One round, in which each server's step gives its term of each of several sums.

    `axes` has an entry for each sum: None, or the axis along which the terms do not overlap, so
    that each server sends only its own stretch.
    """
    decoder = Decoder(_small_matrices)
    replies = yield from run.ask_each(Round(name, steps, decoder=decoder), Matrices)
    for server, reply in zip(run.servers, replies, strict=True):
        if len(reply.matrices) != len(axes):
            raise CorruptError(f"server {server} sent the wrong number of matrices")
    totals, decoded = [], [decoder(reply) for reply in replies]
    for index, axis in enumerate(axes):
        terms = [reply.matrices[index] for reply in replies]
        values = _combine(terms, [own.get(index) for own in decoded], axis)
        totals.append(Total(values, sum(map(codec.dither_energy, terms)) / max(values.size, 1)))
    return totals


def ask_for_one(run: Run, name: str, step: Message, shape: tuple[int, int]) -> Conversation[Array]:
    """Every server takes the same step."""
    (total,) = yield from ask(run, name, [step] * len(run.servers), [None])
    if total.values.shape != shape:
        raise CorruptError(f"the servers sent matrices of shape {total.values.shape}, not {shape}")
    return total.values


def _small_matrices(reply: Matrices) -> dict[int, Array]:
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
