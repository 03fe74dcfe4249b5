"""The steps of CX and of separable NMF."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_common.methods.subsets import coding
from thinwire_common.methods.subsets.least_squares import Reduced, stack
from thinwire_common.numerics import linalg
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec
from thinwire_data.centred import Centred
from thinwire_data.sources.memory import tiles
from thinwire_server.session import Session
from thinwire_server.share import stack_triangles
from thinwire_server.steps.registry import answers

# A residual below this fraction of the energy is not found by subtraction, nor blurred by rounding.
_FAINT = 1e-6
_PROJECTION_ERROR = 1e-7

Entry = tuple[int, float]  # a row, and a value in it


@answers(pb.FetchColumns)
def fetch_columns(session: Session, step: pb.FetchColumns) -> Matrices:
    indices = _indices(session, step.indices)
    limits.check_shape(session.share.shape[0], len(indices))
    session.reveal("some of its columns")
    parts = session.share.map_raw(lambda block, _: dense(block[:, indices]))
    columns = np.concatenate([np.zeros((0, len(indices))), *parts])
    return Matrices(matrices=[coding.encode_raw(columns.T)])


@answers(pb.FitColumns)
def fit_columns(session: Session, step: pb.FitColumns) -> pb.ColumnFit:
    n, d = session.share.shape
    given = codec.decode(step.columns, (None, n)).T if step.HasField("columns") else None
    indices = _indices(session, step.indices)
    count = len(indices) if given is None else given.shape[1]
    limits.check_shape(count, max(d, count))
    if 0 < n <= count:
        session.reveal("enough to rebuild every entry")

    def work(block: Block, start: int) -> Reduced:
        rows = slice(start, start + block.shape[0])
        return _reduce(block, dense(block[:, indices]) if given is None else given[rows])

    whole = Reduced(np.zeros((0, count)), np.zeros((0, d)), 0.0)
    for part in session.share.map_raw(work):
        whole = stack([whole, part])
    return pb.ColumnFit(
        triangle=codec.encode(whole.triangle), projection=_projection(whole), outside=whole.outside
    )


@answers(pb.NonNegativeTriangle)
def non_negative_triangle(session: Session, _: pb.NonNegativeTriangle) -> Matrices:
    n, d = session.share.shape
    limits.check_shape(min(n, d), d)
    if 0 < n <= d:
        session.reveal("a triangular factor that spans every row")
    triangle, sums = np.zeros((0, d)), np.zeros(d)
    for part, part_sums, negative in session.share.map_raw(_triangle_and_sums):
        if negative:
            raise _negative_error(session, *negative)
        triangle = stack_triangles([triangle, part], d) if len(triangle) else part
        sums += part_sums
    return Matrices(matrices=[codec.encode(triangle), codec.encode(sums)])


def _indices(session: Session, indices: Sequence[int]) -> Array:
    if any(index >= session.share.shape[1] for index in indices):
        raise InputError("a column index is out of range")
    return np.array(indices, np.int64)


def _reduce(block: Block, columns: Array) -> Reduced:
    q, triangle = np.linalg.qr(columns.astype(np.float64))
    plain = Centred(block, None, None, np.float64)
    projection = plain.transposed_times(q).T
    if sp.issparse(block):
        energy = linalg.energy(block.data.astype(np.float64))
        if (outside := energy - linalg.energy(projection)) > _FAINT * energy:
            return Reduced(triangle, projection, outside)
    pieces = plain.explicit(1 << 18)
    return Reduced(
        triangle, projection, sum(linalg.energy(t - q[rows] @ projection) for rows, t in pieces)
    )


def _projection(reduced: Reduced) -> Matrix:
    columns = reduced.projection.T
    if reduced.outside <= _FAINT * reduced.energy or not columns.size:
        return codec.encode(columns)
    sizes = np.abs(columns).max(axis=1)
    errors = np.where(sizes > 0, _PROJECTION_ERROR * sizes, 1)
    return codec.round_matrix(columns, Rounding(errors=errors.tolist())).message


def _triangle_and_sums(block: Block, start: int) -> tuple[Array, Array, Entry | None]:
    d = block.shape[1]
    triangle, sums = np.zeros((0, d)), np.zeros(d)
    for rows in tiles(block, max(1 << 21, 4 * d * d)):
        tile = dense(block[rows]).astype(np.float64)
        if tile.min() < 0:
            row, column = np.argwhere(tile < 0)[0]
            return triangle, sums, (start + rows.start + int(row), float(tile[row, column]))
        triangle = linalg.triangular(np.concatenate([triangle, tile]))
        sums += tile.sum(axis=0)
    return triangle, sums, None


def _negative_error(session: Session, row: int, value: float) -> InputError:
    """The run may have reordered the columns, so the place is looked up in the shard as loaded."""

    def find(block: Block, start: int) -> list[int]:
        if not 0 <= row - start < block.shape[0]:
            return []
        entries = dense(block[row - start : row - start + 1])[0].astype(np.float64)
        return [int(np.argmax(entries == value))]

    column = next(found[0] for found in session.shard.source.map_blocks(find) if found)
    entry = "the entry" if session.site.withholds_raw else f"{value:g}"
    return InputError(
        f"{session.shard.locate(row, column)}: {entry} is negative, and NMF needs non-negative data"
    )
