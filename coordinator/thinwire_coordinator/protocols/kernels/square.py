"""A square matrix on the servers, with its rows put in the order of its columns."""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.numerics import hashing
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.kernels.krylov import Multiply
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.rounds import Conversation, Run, only_matrix


@dataclass(frozen=True)
class Square:
    run: Run
    layout: Layout
    order: Array  # the row that goes with each column
    trace: float
    diagonal: Array | None  # None if a site withholds it

    @property
    def n(self) -> int:
        return self.layout.shape[0]

    def times(self, name: str, step: pb.SketchSquare, count: int) -> Conversation[Array]:
        """(A S)^T for the `count` columns of S."""
        replies = yield from self.run.ask(name, step, Matrices)
        total = np.zeros((count, self.n))
        for reply, span in zip(replies, self.layout.row_spans, strict=True):
            total[:, span] += only_matrix(reply, (count, span.stop - span.start))
        return total[:, self.order]

    def times_vectors(self, name: str, vectors: Array) -> Conversation[Array]:
        return self.times(name, pb.SketchSquare(vectors=codec.encode(vectors)), len(vectors))

    def multiplier(self, name: str) -> Multiply:
        terms = len(self.run.servers) if self.layout.partition == "sum" else 1

        def multiply(vectors: Matrix, error: float) -> Conversation[Array]:
            rounding = Rounding(errors=[error / math.sqrt(terms)]) if error else None
            step = pb.SketchSquare(vectors=vectors, rounding=rounding)
            return self.times(name, step, vectors.rows)

        return multiply


def open_square(run: Run, layout: Layout) -> Conversation[Square]:
    n, d = layout.shape
    if n != d:
        raise InputError(
            f"the matrix is {n:,} x {d:,}, so it is not symmetric; check {opt.partition}, or give "
            f"{opt.kernel} for the kernel matrix of its rows"
        )
    step = pb.FindDiagonal(with_entries=not layout.withholds_raw)
    order = None
    if layout.columns and all(site.rows_fingerprint for site in layout.sites if site.rows):
        step.column_keys.CopyFrom(codec.encode(hashing.label_keys(layout.columns)))
        replies = yield from run.ask("diagonal", step, pb.SquareDiagonal)
        order = _order_by_label(layout, replies)
    if order is None:
        _refuse_unlike_headers(layout)
        step, order = pb.FindDiagonal(with_entries=step.with_entries), np.arange(n)
        replies = yield from run.ask("diagonal", step, pb.SquareDiagonal)
    trace = sum(reply.trace for reply in replies)
    if not step.with_entries:
        return Square(run, layout, order, trace, None)
    diagonal = np.zeros(n)
    for reply, span in zip(replies, layout.row_spans, strict=True):
        diagonal[span] += codec.decode(reply.entries, (1, span.stop - span.start))[0]
    return Square(run, layout, order, trace, diagonal[order])


def _refuse_unlike_headers(layout: Layout) -> None:
    """Matching has moved some site's columns, and its rows have not moved with them."""
    if len({site.columns_fingerprint for site in layout.sites if site.rows}) > 1:
        raise InputError(
            "the sites' headers differ, and the rows have no labels to pair them with the "
            f"columns; give every site the same header, or label the rows ({opt.row_id})"
        )


def _order_by_label(layout: Layout, replies: list[pb.SquareDiagonal]) -> Array | None:
    """None if the rows' labels are of another kind than the columns'."""
    positions = np.full(layout.shape[0], -1)
    for reply, span in zip(replies, layout.row_spans, strict=True):
        own = codec.decode(reply.positions, (1, span.stop - span.start))[0]
        positions[span] = np.maximum(positions[span], own)
    if np.all(positions < 0):
        return None
    if len(missing := np.setdiff1d(np.arange(len(positions)), positions)):
        label = (layout.columns or [])[missing[0]]
        raise InputError(f"the matrix is not symmetric: it has a column {label!r} and no such row")
    return np.argsort(positions)
