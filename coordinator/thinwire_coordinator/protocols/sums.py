"""Adds up the sites' replies to any step. Statistics come through `pooling`, which is above it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from google.protobuf.message import Message

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError
from thinwire_common.numerics import integers
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.v1.masks_pb2 import TermForm
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.masked import forms, unknown_size
from thinwire_coordinator.protocols.masked.forms import Forecast
from thinwire_coordinator.protocols.masked.rounds import Sums
from thinwire_coordinator.protocols.rounds import Conversation, Decoder, Round, Run

# How finely a masked sum is taken. A form or a forecast needs one round. A rounding
# alone needs masked probes of the norm first. None is exact, at about 12 bytes an entry.
Precision: TypeAlias = TermForm | Forecast | Rounding | None

# Replies are decoded as they arrive if each, or all of them together, have no more entries.
_SMALL_ENTRIES, _SMALL_TOTAL = 1 << 18, 1 << 22


@dataclass(frozen=True)
class Total:
    values: Array
    noise: float  # the mean squared error that dithered rounding added to an entry
    step_noise: float = 0.0  # the same for any rounding; too high if most entries round to zero
    terms: Sequence[Matrix] = ()  # each site's, if the run is open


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
        with Sums(run, name, steps, axes) as masked:
            seed = run.seed("rotation", name)
            return (yield from _ask_masked(masked, seed, precisions or [None] * len(axes)))
    most = max(_SMALL_ENTRIES, _SMALL_TOTAL // len(run.servers))
    decoder = Decoder[Matrices, dict[int, Array]](lambda reply: _small_matrices(reply, most))
    replies = yield from run.ask_each(Round(name, steps, decoder=decoder), Matrices)
    for server, reply in zip(run.servers, replies, strict=True):
        if len(reply.matrices) != len(axes):
            raise CorruptError(f"server {server} sent the wrong number of matrices")
    return added([reply.matrices for reply in replies], axes, list(map(decoder, replies)))


def ask_for_one(
    run: Run, name: str, step: Message, shape: tuple[int, int], precision: Precision = None
) -> Conversation[Array]:
    """Every server takes the same step."""
    (total,) = yield from ask(run, name, [step] * len(run.servers), [None], [precision])
    if total.values.shape != shape:
        raise CorruptError(f"the servers sent matrices of shape {total.values.shape}, not {shape}")
    return total.values


def added(
    terms: Sequence[Sequence[Matrix]],
    axes: Sequence[int | None],
    decoded: Sequence[dict[int, Array]] = (),
) -> list[Total]:
    """Each site's open terms of several sums, some of which may have been `decoded` already."""
    totals = []
    for index, axis in enumerate(axes):
        own = [of_site[index] for of_site in terms]
        values = _combine(own, [x.get(index) for x in decoded] or [None] * len(own), axis)
        size = max(values.size, 1)
        dither, step = (sum(map(of, own)) / size for of in (codec.dither_energy, codec.step_energy))
        totals.append(Total(values, dither, step, own))
    return totals


def _ask_masked(
    sums: Sums, seed: int, precisions: Sequence[Precision]
) -> Conversation[list[Total]]:
    """First all that has a form, with the norms of the rest; then those, in the forms that suit."""
    chosen = {
        index: forms.rounded(own, sums.sites, seed) if isinstance(own, Forecast) else own
        for index, own in enumerate(precisions)
        if isinstance(own, Forecast | TermForm)
    }
    probes = {i: TermForm(norm_only=True) for i in range(len(precisions)) if i not in chosen}
    found = yield from sums.totals(chosen | probes)
    if too_wide := [index for index in chosen if index not in found]:
        found |= yield from sums.totals(dict.fromkeys(too_wide, TermForm(norm_only=True)))
    later = {}
    for index in (*probes, *too_wide):
        rounding, norm = precisions[index], float(found[index])
        if norm and isinstance(rounding, Rounding) and rounding.errors:
            forecast = forms.from_norm(sums.shapes[index], rounding, norm, sums.sites)
            later[index] = forms.rounded(forecast, sums.sites, seed)
        else:
            found[index] = yield from unknown_size.exactly(sums, index, norm)
    found |= yield from sums.totals(later)
    noises = {i: forms.dither_variance(form, sums.sites) for i, form in (chosen | later).items()}
    return [Total(found[i], noises.get(i, 0.0), noises.get(i, 0.0)) for i in range(len(precisions))]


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
