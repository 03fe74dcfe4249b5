"""The steps of separable NMF, whose first step at a site refuses a negative entry."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_common.methods.subsets import coding
from thinwire_common.numerics import linalg
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_common.wire import codec
from thinwire_data.centred import centred
from thinwire_data.share import add_up, stack_triangles
from thinwire_data.sources.memory import tiles
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers
from thinwire_server.steps.selection.columns import checked_indices

# Sums only put columns on one scale. Products give a residual by subtraction, and need more.
_SUM_BITS, _PRODUCT_BITS = 22, 30

_Entry = tuple[int, float]  # a row, and a value in it


@dataclass(frozen=True)
class _Multiplied:
    columns: frozenset[int] = frozenset()


@answers(pb.NonNegativeTriangle)
def non_negative_triangle(session: Session, _: pb.NonNegativeTriangle) -> Matrices:
    n, d = session.share.shape
    limits.check_shape(min(n, d), d)
    if 0 < n <= d:
        session.reveal("a triangular factor that spans every row")
    triangle, sums = np.zeros((0, d)), np.zeros(d)
    for part, part_sums, negative in session.share.map_raw(_triangle_and_sums):
        _refuse(session, negative)
        triangle = stack_triangles([triangle, part], d) if len(triangle) else part
        sums += part_sums
    return Matrices(matrices=[codec.encode(triangle), codec.encode(sums)])


@answers(pb.FetchRows)
def fetch_rows(session: Session, step: pb.FetchRows) -> Matrices:
    limits.check_shape(*session.share.shape)
    session.reveal("all of its rows")
    parts = session.share.map_raw(lambda block, _: np.array(dense(block), np.float64))
    rows = np.concatenate([np.zeros((0, session.share.shape[1])), *parts])
    if step.refuse_negative:
        _refuse(session, _first_negative(rows, 0))
    return Matrices(matrices=[coding.encode_raw(rows)])


@answers(pb.SurveyColumns)
def survey_columns(session: Session, step: pb.SurveyColumns) -> Matrices:
    n, d = session.share.shape
    if 0 < n <= 1 + step.with_sums and not session.masked:
        session.reveal("enough to rebuild every entry")
    totals = np.zeros((2, d))
    for part, negative in session.share.map_raw(_squares_and_sums):
        _refuse(session, negative)
        totals += part
    sums = coding.encode_digits(totals[1], _SUM_BITS) if step.with_sums else []
    return Matrices(matrices=[coding.encode_raw(totals[0]), *sums])


@answers(pb.MultiplyColumns)
def multiply_columns(session: Session, step: pb.MultiplyColumns) -> Matrices:
    share, indices = session.share, checked_indices(session, step.indices)
    n, d = share.shape
    limits.check_shape(len(indices), d)
    so_far = (session.find(_Multiplied) or _Multiplied()).columns.union(step.indices)
    if n <= d and share.is_spanned_by(len(so_far)):
        session.reveal("products that span nearly every row")
    session.keep(_Multiplied(so_far))

    def work(block: Block, _: int) -> Array:
        return centred(block, None, None, np.float64).transposed_times(dense(block[:, indices]))

    products = add_up(share.map_raw(work), (d, len(indices))).T
    return Matrices(matrices=coding.encode_digits(products, _PRODUCT_BITS))


def _triangle_and_sums(block: Block, start: int) -> tuple[Array, Array, _Entry | None]:
    d = block.shape[1]
    triangle, sums = np.zeros((0, d)), np.zeros(d)
    if negative := _first_negative(block, start):
        return triangle, sums, negative
    for rows in tiles(block, max(1 << 21, 4 * d * d)):
        tile = dense(block[rows]).astype(np.float64)
        triangle = linalg.triangular(np.concatenate([triangle, tile]))
        sums += tile.sum(axis=0)
    return triangle, sums, None


def _squares_and_sums(block: Block, start: int) -> tuple[Array, _Entry | None]:
    d = block.shape[1]
    if sp.issparse(block):
        values = block.data.astype(np.float64)
        totals = np.array([np.bincount(block.indices, own, d) for own in (values**2, values)])
    else:
        totals = np.zeros((2, d))
        for rows in tiles(block):
            tile = dense(block[rows]).astype(np.float64)
            totals += np.einsum("ij,ij->j", tile, tile), tile.sum(axis=0)
    return totals, _first_negative(block, start)


def _first_negative(block: Block, start: int) -> _Entry | None:
    if (block.data if sp.issparse(block) else block).min(initial=0) >= 0:
        return None
    row = int((block < 0).nonzero()[0].min())
    return start + row, float(block[row : row + 1].min())


def _refuse(session: Session, negative: _Entry | None) -> None:
    """The run may have reordered the columns, so the place is looked up in the shard as loaded."""
    if negative is None:
        return
    row, value = negative

    def find(block: Block, start: int) -> list[int]:
        if not 0 <= row - start < block.shape[0]:
            return []
        entries = dense(block[row - start : row - start + 1])[0].astype(np.float64)
        return [int(np.argmax(entries == value))]

    column = next(found[0] for found in session.shard.source.map_blocks(find) if found)
    entry = "the entry" if session.site.withholds_raw or session.masked else f"{value:g}"
    raise InputError(
        f"{session.shard.locate(row, column)}: {entry} is negative. "
        "Negative values in data rule out NMF"
    )
