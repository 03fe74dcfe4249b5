"""What the protocols of this family have in common."""

import math

import numpy as np
from google.protobuf.message import Message

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.subsets.least_squares import Reduced
from thinwire_common.v1.selection_pb2 import ColumnFit
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, R, Round, Run


def check_count(name: str, count: int, available: int, what: str) -> None:
    if count < 1:
        raise InputError(f"{name} must be at least 1")
    if count > available:
        raise InputError(f"{name} = {count} is too large: the matrix has {available:,} {what}")


def holders(layout: Layout) -> list[int]:
    """The numbers of the servers that hold any data."""
    return [index for index, site in enumerate(layout.sites) if site.rows and site.columns]


def ask_holders(
    run: Run, layout: Layout, name: str, step: Message, reply_type: type[R]
) -> Conversation[dict[int, R]]:
    return ask_some(run, holders(layout), name, step, reply_type)


def ask_some(
    run: Run, asked: list[int], name: str, step: Message, reply_type: type[R]
) -> Conversation[dict[int, R]]:
    """The replies by the servers' numbers."""
    steps = [step if index in asked else None for index in range(len(run.servers))]
    replies = yield from run.ask_each(Round(name, steps), reply_type)
    return dict(zip(asked, replies, strict=True))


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
