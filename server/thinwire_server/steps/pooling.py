"""Gives a site's terms of any declared statistic, within what its declaration says."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from google.protobuf.message import Message

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError, InternalError
from thinwire_common.v1.core_steps_pb2 import Matrices, Pool
from thinwire_common.v1.matrix_pb2 import Rounding
from thinwire_data.sums import arguments, declaration, released
from thinwire_data.sums.declaration import ROWS, Count, Output, Reads, Rounded, Statistic
from thinwire_server.session import Session

_OF_LOW_RANK = declaration.LOW_RANK_TASKS, declaration.SCALING_TASKS


@dataclass(frozen=True)
class Asked:
    statistic: Statistic
    arguments: dict[str, Any]
    outputs: tuple[Output, ...]
    roundings: Sequence[Rounding]

    def has_axis(self, axis: declaration.Axis) -> bool:
        return any(output.shape[1] is axis for output in self.outputs)


def asked_by(step: Message) -> Asked | None:
    if isinstance(step, Pool):
        statistic, roundings = declaration.named(step.statistic), list(step.roundings)
        given = arguments.from_step(statistic, step)
    elif isinstance(step, released.TYPES):
        name, fields = released.from_step(step)
        statistic, roundings = declaration.named(name), []
        given = arguments.completed(statistic, fields)
    else:
        return None
    outputs = statistic.outputs(given)
    return Asked(statistic, given, outputs, roundings or [Rounding()] * len(outputs))


def answer(session: Session, asked: Asked) -> Matrices:
    statistic, outputs = asked.statistic, asked.outputs
    if session.refusal and not statistic.takes_gaps:
        raise InputError(session.refusal)
    if not (statistic.reads is Reads.SHARE and statistic.tasks in _OF_LOW_RANK):
        session.require_no_origin()
    if len(asked.roundings) != len(outputs):
        raise InputError(f"{statistic.name} has {len(outputs)} outputs to round")
    rows, columns = (session.shard if statistic.reads is Reads.TABLE else session.share).shape
    arguments.check_widths(statistic, asked.arguments, columns)
    for output in outputs:
        limits.check_shape(*(length or 1 for length in declaration.lengths(output, rows, columns)))
    terms = _terms(session, asked)
    for term, output in zip(terms, outputs, strict=True):
        if not (
            declaration.fits(term.shape, output, rows, columns) and _counts(term, output, rows)
        ):
            raise InternalError(f"{statistic.name} does not give what it declares")
    _reveal_lone_rows(session, asked, terms)
    rounded = (
        session.term(term, rounding if isinstance(output, Rounded) else Rounding())
        for term, output, rounding in zip(terms, outputs, asked.roundings, strict=True)
    )
    return Matrices(matrices=[term.message for term in rounded])


def _terms(session: Session, asked: Asked) -> list[Array]:
    function, given, reads = asked.statistic.function, asked.arguments, asked.statistic.reads

    def work(argument: Any, _: int = 0) -> list[Array]:
        terms = function(argument, **given)
        return list(map(np.atleast_2d, terms if isinstance(terms, tuple) else [terms]))

    if reads in (Reads.SHARE, Reads.TABLE):
        return work(session)
    share, totals = session.share, None
    for terms in share.map_raw(work):
        totals = terms if totals is None else list(map(_joined, totals, terms, asked.outputs))
    if totals is None:
        shapes = (declaration.lengths(output, *share.shape) for output in asked.outputs)
        return [np.zeros((height or 1, width or 0), np.int64) for height, width in shapes]
    return [total.astype(np.float64) if total.dtype.kind == "f" else total for total in totals]


def _joined(total: Array, term: Array, output: Output) -> Array:
    return np.hstack([total, term]) if output.shape[1] is ROWS else total + term


def _counts(term: Array, output: Output, rows: int) -> bool:
    """As it says, if it says so."""
    if not isinstance(output, Count):
        return True
    return term.dtype.kind in "iu" and bool(np.all((term >= 0) & (term <= output.per_row * rows)))


def _reveal_lone_rows(session: Session, asked: Asked, terms: list[Array]) -> None:
    behind = asked.statistic.rows_behind
    if behind.counts is None:  # under masks, the other sites' rows are behind it too
        is_alone = session.shard.shape[0] == 1 and not session.masked
    else:
        is_alone = bool(np.any(behind.counts(terms) == 1))
    if is_alone:
        session.reveal(behind.alone.format(**asked.arguments))
