"""What the protocols of this family have in common."""

import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.subsets.least_squares import Reduced
from thinwire_common.v1.selection_pb2 import ColumnFit
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.rounds import Outcome


def check_count(name: str, count: int, available: int, what: str) -> None:
    if count < 1:
        raise InputError(f"{name} must be at least 1")
    if count > available:
        raise InputError(f"{name} = {count} is too large: the matrix has {available:,} {what}")


def reduced(reply: ColumnFit, count: int, width: int) -> Reduced:
    """A share of `width` columns, fitted to `count`."""
    triangle = codec.decode(reply.triangle, (None, count)).astype(np.float64)
    projection = codec.decode(reply.projection, (width, len(triangle))).astype(np.float64)
    return Reduced(triangle, projection.T, reply.outside)


def column_outcome(
    task: str, layout: Layout, columns: Array, arrays: dict[str, Array], facts: dict[str, object]
) -> Outcome:
    labels = {}
    if names := layout.columns:
        labels = {"column_names": names, "column_labels": [names[j] for j in columns]}
    chosen = {"columns": columns.tolist(), "labels": labels.get("column_labels")}
    return Outcome(task, {"columns": columns, **arrays}, labels, layout.facts() | chosen | facts)


def error_facts(residual: float, energy: float) -> dict[str, object]:
    """From two squared Frobenius norms."""
    return {
        "residual": residual,
        "error": math.sqrt(residual),
        "relative_error": math.sqrt(residual / energy) if energy else 0.0,
    }
