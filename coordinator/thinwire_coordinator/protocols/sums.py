"""The one way for a protocol to get a sum of matrices over the sites."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from google.protobuf.message import Message

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.numerics import integers
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.v1.masks_pb2 import TermForm
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols import batches
from thinwire_coordinator.protocols.masked import forms, unknown_size
from thinwire_coordinator.protocols.masked.forms import Forecast
from thinwire_coordinator.protocols.masked.rounds import Sums
from thinwire_coordinator.protocols.rounds import Conversation, Decoder, Round, Run

S = TypeVar("S", bound=Message)

# How finely a masked sum is taken. A forecast needs one round, and the fewest bits. A rounding
# alone needs masked probes of the norm first. None is exact, at about 12 bytes an entry.
Precision: TypeAlias = Forecast | Rounding | None

# Replies are decoded as they arrive if each, or all of them together, have no more entries.
_SMALL_ENTRIES, _SMALL_TOTAL = 1 << 18, 1 << 22


@dataclass(frozen=True)
class Total:
    values: Array
    noise: float  # the mean squared error that dithered rounding added to an entry
    step_noise: float = 0.0  # the same for any rounding; too high if most entries round to zero


@dataclass(frozen=True)
class Sum(Generic[S]):
    """One matrix, for which every server takes the same step."""

    name: str
    step: S
    shape: tuple[int, int]
    precision: Precision = None


def ask(
    run: Run,
    name: str,
    steps: Sequence[Message],
    axes: Sequence[int | None],
    precisions: Sequence[Precision] = (),
) -> Conversation[list[Total]]:
    """One round, in which each server's step gives its term of each of several sums.

    `axes` has an entry for each sum: None, or the axis along which the terms do not overlap, so
    that each server sends only its own stretch.

    In a masked run every server must get the same step, unless the partition is `columns`, and
    `precisions` takes the place of the steps' own roundings. It may take further rounds.
    """
    if run.is_masked:
        return (yield from _ask_masked(run, name, steps, axes, precisions or [None] * len(axes)))
    most = max(_SMALL_ENTRIES, _SMALL_TOTAL // len(run.servers))
    decoder = Decoder[Matrices, dict[int, Array]](lambda reply: _small_matrices(reply, most))
    replies = yield from run.ask_each(Round(name, steps, decoder=decoder), Matrices)
    for server, reply in zip(run.servers, replies, strict=True):
        if len(reply.matrices) != len(axes):
            raise CorruptError(f"server {server} sent the wrong number of matrices")
    totals, decoded = [], [decoder(reply) for reply in replies]
    for index, axis in enumerate(axes):
        terms = [reply.matrices[index] for reply in replies]
        values = _combine(terms, [own.get(index) for own in decoded], axis)
        energies = (sum(map(of, terms)) for of in (codec.dither_energy, codec.step_energy))
        totals.append(Total(values, *(energy / max(values.size, 1) for energy in energies)))
    return totals


def ask_for_one(
    run: Run, name: str, step: Message, shape: tuple[int, int], precision: Precision = None
) -> Conversation[Array]:
    """Every server takes the same step."""
    (total,) = yield from ask(run, name, [step] * len(run.servers), [None], [precision])
    return _shaped(total, shape)


def ask_together(run: Run, first: Sum[Any], second: Sum[Any] | None) -> Conversation[list[Array]]:
    """In one round, if the run `shares_sums`."""
    if second is None:
        return [(yield from _ask_alone(run, first))]
    if not (run.is_masked and run.shares_sums):
        both = _ask_alone(run, first), _ask_alone(run, second)
        return list((yield from batches.together(run, *both)))
    name, step = first.name + batches.JOINT + second.name, batches.of([first.step, second.step])
    precisions = first.precision, second.precision
    totals = yield from ask(run, name, [step] * len(run.servers), [None, None], precisions)
    return [_shaped(totals[0], first.shape), _shaped(totals[1], second.shape)]


def _ask_alone(run: Run, wanted: Sum[Any]) -> Conversation[Array]:
    return ask_for_one(run, wanted.name, wanted.step, wanted.shape, wanted.precision)


def _shaped(total: Total, shape: tuple[int, int]) -> Array:
    if total.values.shape != shape:
        raise CorruptError(f"the servers sent matrices of shape {total.values.shape}, not {shape}")
    return total.values


def _ask_masked(
    run: Run,
    name: str,
    steps: Sequence[Message],
    axes: Sequence[int | None],
    precisions: Sequence[Precision],
) -> Conversation[list[Total]]:
    blanks = [
        TermForm() if axis is None else TermForm(own_axis=axis + 1, whole_length=run.columns)
        for axis in axes
    ]
    sums = Sums(run, name, steps, blanks, setup=False)
    forecasts = {i: own for i, own in enumerate(precisions) if isinstance(own, Forecast)}
    unknown = {index: TermForm() for index in range(len(axes)) if index not in forecasts}
    norms = (yield from sums.norms(unknown)) if unknown else {}
    totals = {}
    for index, norm in norms.items():
        rounding = precisions[index]
        if norm and isinstance(rounding, Rounding) and rounding.errors:
            forecasts[index] = forms.from_norm(sums.shapes[index], rounding, norm, sums.sites)
        else:
            totals[index] = Total((yield from unknown_size.exactly(sums, index, norm)), 0.0)
    seed = run.seed("rotation", name)
    chosen = {index: forms.rounded(own, sums.sites, seed) for index, own in forecasts.items()}
    for index, values in (yield from sums.totals(chosen)).items():
        noise = forms.dither_variance(chosen[index], sums.sites)
        totals[index] = Total(values, noise, noise)
    return [totals[index] for index in range(len(axes))]


def _small_matrices(reply: Matrices, most: int) -> dict[int, Array]:
    """Large ones are decoded one at a time, as they are added up."""
    if sum(m.rows * m.columns for m in reply.matrices) > most:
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
