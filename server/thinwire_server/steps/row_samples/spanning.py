"""The steps of bwz-sparse, which sees the share through the span of some real rows."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.methods.row_samples import coding
from thinwire_common.methods.row_samples.span import RowSpan
from thinwire_common.numerics import linalg
from thinwire_common.v1 import row_samples_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Done, Matrices
from thinwire_common.wire import codec
from thinwire_data.centred import Centred, centred
from thinwire_data.share import Share, stack_triangles
from thinwire_server.session import Session
from thinwire_server.steps.low_rank.coreset import Surveyed
from thinwire_server.steps.registry import answers
from thinwire_server.steps.row_samples.drawing import keep_weights, raw_rows

T = TypeVar("T")

_TILE_ENTRIES = 1 << 23
# A residual comes from a subtraction, which hides this part of the row's squared norm.
_HIDDEN = 1e-14


@answers(pb.PickRows)
def pick_rows(session: Session, step: pb.PickRows) -> pb.RowSample:
    """Each next row is the farthest from those before it, within the leading directions."""
    factors = session.recall(Surveyed).factors
    leading = factors.rows[: step.count][factors.values[: step.count] > 0]
    positions = np.zeros(0, np.int64)
    if len(leading):
        scores = session.share.times(linalg.orthonormalise(leading))
        order = scipy.linalg.qr(scores.T, mode="r", pivoting=True)[1]
        positions = np.sort(order[: len(leading)])
    return pb.RowSample(
        positions=coding.encode_positions(positions), rows=raw_rows(session, positions)
    )


@answers(pb.WeighResiduals)
def weigh_residuals(session: Session, step: pb.WeighResiduals) -> pb.RowSample:
    def residuals(tiles: Iterator[tuple[Centred, Array]]) -> list[Array]:
        pairs = ((tile.row_energies(), np.vecdot(within, within)) for tile, within in tiles)
        return [np.maximum(whole - within, _HIDDEN * whole) for whole, within in pairs]

    parts = _map_coordinates(session.share, _extended(session, step.rows), residuals)
    return keep_weights(session, np.concatenate([np.zeros(0), *(t for p in parts for t in p)]))


@answers(pb.FactorInSpan)
def factor_in_span(session: Session, step: pb.FactorInSpan) -> Matrices:
    span = _extended(session, step.rows)
    size = span.size
    parts = _map_coordinates(
        session.share, span, lambda tiles: stack_triangles((within for _, within in tiles), size)
    )
    factor = stack_triangles(parts, size)
    if session.share.is_spanned_by(size):
        session.reveal("a triangular factor that spans every row")
    return Matrices(matrices=[codec.round_matrix(factor, step.rounding).message])


@answers(pb.CombineRows)
def combine_rows(session: Session, step: pb.CombineRows) -> Done:
    span = session.recall(RowSpan)
    coefficients = codec.decode(step.coefficients, (None, span.size))
    if not 0 < len(coefficients) <= span.size:
        raise InputError(f"{span.size} rows do not span {len(coefficients)} directions")
    session.hold(step.slot, span.combinations(linalg.orthonormalise(coefficients)))
    return Done()


def _extended(session: Session, message: pb.RawRows) -> RowSpan:
    share = session.share
    rows = coding.decode_rows(message, share.shape[1])
    if earlier := session.find(RowSpan):
        rows = sp.vstack([earlier.rows, rows], "csr")
    span = RowSpan(rows, share.shift(), share.weights)
    if span.size > len(span.columns) + 1:
        raise InputError("the rows that were sent are not independent")
    return session.keep(span)


def _map_coordinates(
    share: Share, span: RowSpan, work: Callable[[Iterator[tuple[Centred, Array]]], T]
) -> Iterator[T]:
    """For each block, `work` on its tiles, each with its rows' coordinates in the span."""
    shift, weights, columns, rest = share.shift(), share.weights, span.columns, span.rest
    own = [None if vector is None else vector[columns] for vector in (shift, weights)]
    in_columns, along_rest = np.ascontiguousarray(span.basis[:, :-1].T), span.basis[:, -1]

    def tiles(block: Block) -> Iterator[tuple[Centred, Array]]:
        widest = len(along_rest) if sp.issparse(block) else block.shape[1]
        height = max(_TILE_ENTRIES // max(widest, 1), 1)
        for start in range(0, block.shape[0], height):
            raw = block[start : start + height]
            tile = centred(raw, shift, weights, np.float64)
            within = tile.times(rest[:, None]) * along_rest
            if in_columns.size:
                within += centred(raw[:, columns], own[0], own[1], np.float64).times(in_columns)
            yield tile, within

    return share.map_raw(lambda block, _: work(tiles(block)))
