"""What the protocols that pick columns or rows have in common."""

import math

from google.protobuf.message import Message

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, R, Round, Run
from thinwire_coordinator.protocols.setup.layout import Layout


def check_count(name: str, count: int, available: int, what: str) -> None:
    if count < 1:
        raise InputError(f"{name} must be at least 1")
    if count > available:
        raise InputError(f"{name} = {count} is too large: the matrix has {available:,} {what}")


def ask_holders(
    run: Run, layout: Layout, name: str, step: Message, reply_type: type[R]
) -> Conversation[dict[int, R]]:
    """The replies of the servers that hold any data, by the servers' numbers."""
    holders = [index for index, site in enumerate(layout.sites) if site.rows and site.columns]
    steps = [step if index in holders else None for index in range(len(run.servers))]
    replies = yield from run.ask_each(Round(name, steps), reply_type)
    return dict(zip(holders, replies, strict=True))


def column_outcome(
    task: str, layout: Layout, columns: Array, arrays: dict[str, Array], facts: dict[str, object]
) -> Outcome:
    labels = {}
    if names := layout.columns:
        labels = {"column_names": names, "column_labels": [names[j] for j in columns]}
    chosen = {"columns": columns.tolist(), "labels": labels.get("column_labels")}
    return Outcome(task, {"columns": columns, **arrays}, labels, layout.facts() | chosen | facts)


def error_facts(residual: float, energy: float, svd_residual: float) -> dict[str, object]:
    """From three squared Frobenius norms."""
    return {
        "residual": residual,
        "error": math.sqrt(residual),
        "relative_error": math.sqrt(residual / energy) if energy else 0.0,
        "svd_error": math.sqrt(svd_residual),
    }
