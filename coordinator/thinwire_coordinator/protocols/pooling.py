"""Asks the sites for a declared statistic, in the same way whether the run is open or masked."""

import dataclasses
import math
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError, InputError
from thinwire_common.v1.masks_pb2 import TermForm
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_coordinator.protocols import older_servers, sums
from thinwire_coordinator.protocols.masked import forms
from thinwire_coordinator.protocols.masked.forms import Forecast
from thinwire_coordinator.protocols.rounds import Conversation, Run
from thinwire_data.sums import arguments, declaration
from thinwire_data.sums.declaration import Axis, Count, Output, Rounded

# Up to so many entries, an exact masked sum takes one round, at three times the bytes of several.
_MOST_WIDE_ENTRIES = 256


def pooled(run: Run, name: str, /, **given: Any) -> Conversation[Array]:
    """The exact sum over the sites of a statistic with one output."""
    (total,) = yield from totals(run, name, given)
    return total.values


def totals(
    run: Run,
    name: str,
    given: dict[str, Any],
    precision: Forecast | Rounding | None = None,
    label: str = "",
) -> Conversation[list[sums.Total]]:
    """Of each output. `precision` is for those declared as rounded, and `label` names the round."""
    statistic, label = declaration.named(name), label or name.replace("_", " ")
    if why := statistic.objection(run.partition):
        raise InputError(why)
    given = arguments.completed(statistic, given)
    outputs = statistic.outputs(given)
    axes = [1 if output.shape[1] is _stacked_axis(run) else None for output in outputs]
    precisions = [_precision(run, output, precision) for output in outputs]
    if knows(run, name):
        steps = [arguments.to_step(statistic, given, span) for span in run.column_spans]
        if precision and not run.is_masked:
            for index, step in enumerate(steps):
                step.roundings.extend(_of_site(own, index) for own in precisions)
        found = yield from sums.ask(run, label, steps, axes, precisions)
    else:
        found = yield from older_servers.ask(run, name, given, label, axes, precisions)
    return [_checked(run, name, *pair) for pair in zip(found, outputs, strict=True)]


def knows(run: Run, name: str) -> bool:
    return declaration.named(name).key in run.statistics


def _stacked_axis(run: Run) -> Axis | bool:
    return {"rows": Axis.ROWS, "columns": Axis.COLUMNS}.get(run.partition, False)


def _precision(run: Run, output: Output, asked: Forecast | Rounding | None) -> sums.Precision:
    if isinstance(output, Count):
        return forms.plain(0, (output.per_row * run.rows).bit_length() + 1)
    if isinstance(output, Rounded) and asked:
        return asked
    # A row's shares may cancel to an exact zero, which the noise in a wide sum would spoil.
    lengths = declaration.lengths(output, 0, run.columns)
    entries = math.prod(length or math.inf for length in lengths)
    return TermForm(is_wide=True) if run.takes_batches and entries <= _MOST_WIDE_ENTRIES else None


def _of_site(precision: sums.Precision, index: int) -> Rounding:
    asked, own = precision.rounding if isinstance(precision, Forecast) else precision, Rounding()
    if isinstance(asked, Rounding):
        own.CopyFrom(asked)
        own.dither_seed += index * bool(own.dither_seed)  # equal shares must not make equal errors
    return own


def _checked(run: Run, name: str, total: sums.Total, output: Output) -> sums.Total:
    if not declaration.fits(total.values.shape, output, run.rows, run.columns):
        raise CorruptError(f"the servers' terms of {name} have the wrong shape")
    if isinstance(output, Count):
        return dataclasses.replace(total, values=total.values.astype(np.int64))
    return total
