"""The steps of CX: fetch some columns, and fit the share to them."""

import math
from collections.abc import Iterator, Sequence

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
from thinwire_data.centred import centred
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers

# A residual below this fraction of the energy is not found by subtraction, nor blurred by rounding.
_FAINT = 1e-6
_PROJECTION_ERROR = 1e-7
# A fit that costs more than this part of shipping the shard is rounded as far as is allowed.
_SHIPPING_PART = 0.5
_ROUGH_COLUMN_ERROR = 0.03
# Below this, a product of whole numbers is the nearest whole number to that of its factors.
_EXACT_PRODUCTS = 1e11
# A coordinator of the first release would add up the squares of whole numbers in 64 bits.
_INTEGER_ENERGY = 2.0**62


@answers(pb.MultiplyRowGram)
def multiply_row_gram(session: Session, step: pb.MultiplyRowGram) -> Matrices:
    share, basis = session.share, session.operand(step.basis)
    n, d = share.shape
    if basis.shape[1] != n or not basis.size:
        raise InputError(f"a basis of shape {basis.shape} does not fit the share")
    limits.check_shape(len(basis), max(d, len(basis)))
    if d and len(basis) > limits.most_directions(d):
        session.reveal("products that span nearly every column")
    across = share.combine(basis, None)
    image = share.times(across).T
    sizes = np.sqrt(np.mean(np.square(image), axis=1))
    errors = step.error * np.where(sizes > 0, sizes, 1)
    rounded = codec.round_matrix(image, Rounding(errors=errors.tolist())).message
    exact = map(codec.encode, (across @ across.T, np.array([share.energy()])))
    return Matrices(matrices=[rounded, *exact])


@answers(pb.FetchColumns)
def fetch_columns(session: Session, step: pb.FetchColumns) -> Matrices:
    indices = checked_indices(session, step.indices)
    limits.check_shape(session.share.shape[0], len(indices))
    session.reveal("some of its columns")
    parts = session.share.map_raw(lambda block, _: dense(block[:, indices]))
    columns = np.concatenate([np.zeros((0, len(indices))), *parts])
    return Matrices(matrices=[coding.encode_raw(columns.T)])


@answers(pb.FitColumns)
def fit_columns(session: Session, step: pb.FitColumns) -> pb.ColumnFit:
    n, d = session.share.shape
    given = codec.decode(step.columns, (None, n)).T if step.HasField("columns") else None
    indices = checked_indices(session, step.indices)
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
    whole = whole.trimmed()
    fine = pb.ColumnFit(
        triangle=codec.encode(whole.triangle), projection=_projection(whole), outside=whole.outside
    )
    fits, allowed = [fine], _SHIPPING_PART * session.shard.profile.packed_bytes
    if 0 < n <= count and whole.energy < _INTEGER_ENERGY:
        fits.append(_rows_as_fit(session, indices, given))
    if 0 < step.allowed_noise < math.inf and whole.projection.size and fine.ByteSize() > allowed:
        products = whole.triangle.T @ whole.projection
        is_whole = session.shard.is_integer and (given is None or given.dtype.kind == "i")
        is_exact = is_whole and np.abs(products).max() < _EXACT_PRODUCTS
        if is_exact and whole.outside > _FAINT * whole.energy:
            exact = coding.encode_raw(np.rint(products))
            fits.append(pb.ColumnFit(products=exact, outside=whole.outside))
        fits += _rough_fits(whole, step.allowed_noise)
    return min(fits, key=lambda fit: max(fit.ByteSize(), allowed))


def checked_indices(session: Session, indices: Sequence[int]) -> Array:
    if any(index >= session.share.shape[1] for index in indices):
        raise InputError("a column index is out of range")
    return np.array(indices, np.int64)


def _reduce(block: Block, columns: Array) -> Reduced:
    q, triangle = np.linalg.qr(columns.astype(np.float64))
    plain = centred(block, None, None, np.float64)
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


def _rough_fits(reduced: Reduced, noise: float) -> Iterator[pb.ColumnFit]:
    """One in which faint columns keep some digits, and one in which they may round to nothing."""
    columns = reduced.projection.T
    error = math.sqrt(noise / columns.size)
    sizes = np.sqrt(np.mean(np.square(columns), axis=1))
    own_errors = np.where(sizes > 0, np.minimum(_ROUGH_COLUMN_ERROR * sizes, error), error)
    for errors in (own_errors.tolist(), [error]):
        rounded = codec.round_matrix(columns, Rounding(errors=errors))
        yield pb.ColumnFit(
            triangle=codec.encode(reduced.triangle),
            projection=rounded.message,
            outside=reduced.outside,
            noise=linalg.energy(rounded.values - columns),
        )


def _rows_as_fit(session: Session, indices: Array, given: Array | None) -> pb.ColumnFit:
    """With Q = I, so that whole numbers stay whole."""
    rows = np.concatenate(list(session.share.map_raw(lambda block, _: dense(block).copy())))
    columns = rows[:, indices] if given is None else given
    return pb.ColumnFit(triangle=coding.encode_raw(columns), projection=coding.encode_raw(rows.T))
