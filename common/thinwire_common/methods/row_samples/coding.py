"""Raw rows and their positions on the wire. A sparse row costs by its entries, not its length."""

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import CorruptError
from thinwire_common.methods.subsets.coding import encode_raw
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.v1.row_samples_pb2 import RawRows
from thinwire_common.wire import codec

# In rows this full, the coder's zeros cost less than a list of the other entries' columns.
_DENSE = 1 / 8


def encode_rows(rows: Block) -> RawRows:
    rows = sp.csr_array(rows, dtype=np.float64, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    if rows.nnz > _DENSE * rows.shape[0] * rows.shape[1]:
        return RawRows(values=encode_raw(rows.toarray()))
    counts, gaps = np.diff(rows.indptr), np.diff(rows.indices, prepend=0)
    firsts = rows.indptr[:-1][counts > 0]
    gaps[firsts] = rows.indices[firsts]
    return RawRows(
        values=encode_raw(rows.data), counts=codec.encode(counts), gaps=codec.encode(gaps)
    )


def decode_rows(message: RawRows, width: int, count: int | None = None) -> Block:
    """As a sparse matrix of doubles."""
    if not message.HasField("counts"):
        return sp.csr_array(codec.decode(message.values, (count, width)).astype(np.float64))
    counts = _below(codec.decode(message.counts, (1, count))[0], width + 1)
    starts = np.concatenate([[0], np.cumsum(counts)])
    limits.check_shape(1, int(starts[-1]))
    values = codec.decode(message.values, (1, starts[-1]))[0].astype(np.float64)
    ends = np.cumsum(_below(codec.decode(message.gaps, (1, starts[-1]))[0], width))
    columns = _below(ends - np.repeat(np.append(0, ends)[starts[:-1]], counts), width)
    return sp.csr_array((values, columns, starts), shape=(len(counts), width))


def encode_positions(positions: Array) -> Matrix:
    return codec.encode(np.diff(positions, prepend=0))


def decode_positions(message: Matrix, bound: int) -> Array:
    gaps = _below(codec.decode(message, (1, None))[0], bound)
    if not gaps[1:].all():
        raise CorruptError("a sample of rows names one row twice")
    return _below(np.cumsum(gaps), bound)


def _below(indices: Array, bound: int) -> Array:
    if indices.dtype != np.int64 or np.any((indices < 0) | (indices >= bound)):
        raise CorruptError("a sample of rows does not fit the matrix")
    return indices
