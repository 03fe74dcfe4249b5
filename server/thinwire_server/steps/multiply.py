"""The step that multiplies the share by sketches and vectors on either side."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array, Block, Precision, dense
from thinwire_common.errors import InputError
from thinwire_common.native import library
from thinwire_common.numerics import integers, linalg, sketch
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Sketch
from thinwire_data.centred import Centred
from thinwire_data.share import Share, add_up
from thinwire_data.sources.memory import InMemory, tiles
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers

# Up to this many rows, a right sketch is quicker to apply as a dense matrix.
_DENSE_SKETCH = 160
_DENSE_ENTRIES = 1 << 24


@dataclass(frozen=True)
class _Side:
    sketch: Sketch | None
    vectors: Array | None

    def size(self, identity: int) -> int:
        if self.vectors is not None:
            return len(self.vectors)
        return identity if self.sketch is None else self.sketch.size


@dataclass(frozen=True)
class _WholeShare:
    """The share, while a sketch of its rows stands in for it."""

    share: Share


@dataclass(frozen=True)
class _ShortPresketch:
    share: Share


@answers(pb.Multiply)
def multiply(session: Session, step: pb.Multiply) -> pb.Matrices:
    reply = pb.Matrices()
    for product in step.products:
        share = session.recall(_ShortPresketch).share if product.coarse else session.share
        left, right = _side(session, product.left), _side(session, product.right)
        _check(session, share, left, right, product.gram)
        if step.exact:
            result = _exact_product(share, left, right)
        else:
            without = session.operand(product.without) if product.HasField("without") else None
            dtype = share.precision(step.single)
            factor = _right_factor(share, right, without, dtype)
            result = _product(share, left, factor, product.gram, dtype)
        result = result.T if product.transpose else result
        reply.matrices.append(session.term(result, product.rounding).message)
    return reply


@answers(pb.Fold)
def presketch(session: Session, step: pb.Fold) -> pb.Done:
    session.placed = (session.find(_WholeShare) or session.keep(_WholeShare(session.share))).share
    session.forget(_ShortPresketch)
    if step.HasField("sketch"):
        session.placed = _presketched(session, step.sketch)
    if step.HasField("coarse"):
        session.keep(_ShortPresketch(_presketched(session, step.coarse)))
    return pb.Done()


def _presketched(session: Session, rows: Sketch) -> Share:
    share = session.share
    limits.check_shape(rows.size, share.shape[1])
    dtype = share.precision(True)
    source = InMemory(share.sketched(rows, dtype).astype(dtype, copy=False))
    sketched = Share(share.shard, source, session.checkpoint())
    sketched.first_column = share.first_column
    return sketched


def _side(session: Session, side: pb.Side) -> _Side:
    return _Side(
        side.sketch if side.HasField("sketch") else None,
        session.operand(side.vectors) if side.HasField("vectors") else None,
    )


def _check(session: Session, share: Share, left: _Side, right: _Side, gram: bool) -> None:
    n, d = share.shape
    height, width = left.size(n), right.size(d)
    for side in (left, right):
        if side.sketch is not None:
            limits.check("the sketch size", side.sketch.size, limits.SKETCH_SIZE)
            if side.vectors is not None and side.vectors.shape[1] != side.sketch.size:
                raise InputError("the vectors of a product do not fit its sketch")
    limits.check_shape(*((width, d) if gram else (height, width)))
    if left.sketch is not None and right.vectors is not None:
        limits.check_shape(left.sketch.size, width)
    if gram and (left.sketch or left.vectors is not None or right.vectors is None):
        raise InputError("a Gram product takes vectors on the right and nothing on the left")
    if not gram and height >= n > 0 and width >= d:
        session.reveal("enough to rebuild every entry")


def _own(vectors: Array, first: int, count: int) -> Array:
    """The share's own stretch of vectors that may span the whole matrix."""
    own = vectors if vectors.shape[1] == count else vectors[:, first : first + count]
    if own.shape[1] != count:
        raise InputError(f"vectors of length {vectors.shape[1]} do not fit the share")
    return own


def _right_factor(
    share: Share, right: _Side, without: Array | None, dtype: Precision
) -> Block | None:
    d = share.shape[1]
    if without is not None:
        if right.vectors is not None:
            raise InputError("only a sketch or the identity can have a basis projected out")
        return _own(_projected(right.sketch, without.astype(dtype)), share.first_column, d)
    if right.sketch is None:
        return None if right.vectors is None else _own(right.vectors, share.first_column, d)
    factor = sketch.columns(right.sketch, share.column_keys())
    if right.vectors is not None:
        limits.check_shape(len(right.vectors), d)
        return right.vectors.astype(np.float64) @ factor
    small = right.sketch.size <= _DENSE_SKETCH and right.sketch.size * d <= _DENSE_ENTRIES
    # A sparse product costs by the sketch's entries a column, unless native code takes them all.
    pays = not share.shard.is_sparse or (library.is_loaded() and share.shard.stored > 8 * d)
    return dense(factor) if small and pays else factor


def _projected(right: Sketch | None, basis: Array) -> Array:
    """The sketch, or the identity, with the basis projected out of its rows."""
    width = basis.shape[1]
    limits.check_shape(width if right is None else right.size, width)
    if right is None:
        return linalg.project_out(np.eye(width, dtype=basis.dtype), basis)
    columns = sketch.columns(right, np.arange(width), basis.dtype.type)
    projected = dense(columns).T  # in the memory order of a product's operand
    projected -= basis.T @ (columns @ basis.T).T
    return projected.T


def _product(share: Share, left: _Side, right: Block | None, gram: bool, dtype: Precision) -> Array:
    if gram:
        return share.gram_times(dense(right), dtype)
    if left.vectors is not None:
        vectors = left.vectors
        if left.sketch is None:
            vectors = _own(vectors, share.first_row, share.shape[0])
        combined = share.combine(vectors, left.sketch, dtype)
        return combined if right is None else np.asarray(combined @ right.T)
    if left.sketch is not None and _sketch_rows_first(share, left.sketch, right):
        sketched = share.sketched(left.sketch, dtype)
        return sketched if right is None else np.asarray(sketched @ right.T)
    keys, rows = share.keys(), left.sketch
    width = share.shape[1] if right is None else right.shape[0]

    def work(block: Centred, start: int) -> Array:
        own = keys(start, block.shape[0])
        if isinstance(right, np.ndarray):
            image = block.times(right.T)
            return image if rows is None else sketch.times(rows, own, image)
        columns = None if rows is None else sketch.columns(rows, own, dtype)
        return block.sketched(columns, None if right is None else right.astype(dtype))

    if rows is None:
        return np.concatenate([np.zeros((0, width), dtype), *share.map(work, dtype)])
    return add_up(share.map(work, dtype), (rows.size, width))


def _sketch_rows_first(share: Share, left: Sketch, right: Block | None) -> bool:
    """Each of a sparse sketch's entries a column costs about as much as eight dense vectors."""
    small = left.size * share.shape[1] <= _DENSE_ENTRIES // 4 and not share.shard.is_sparse
    return right is None or (small and right.shape[0] > 8 * (left.nonzeros or left.size))


def _exact_product(share: Share, left: _Side, right: _Side) -> Array:
    """L (n A_t - 1 sums^T) R^T if the share is centred, else L A_t R^T, in whole numbers."""
    operands = [side.vectors for side in (left, right) if side.vectors is not None]
    if not share.shard.is_integer or share.weights is not None:
        raise InputError("exact products need unscaled integer data")
    if any(operand.dtype.kind == "f" for operand in operands):
        raise InputError("exact products need integer vectors")
    if right.sketch is not None and right.vectors is not None:
        raise InputError("an exact product takes a sketch or vectors on the right, not both")
    factor = (
        None if right.vectors is None else _own(right.vectors, share.first_column, share.shape[1])
    )
    if right.sketch is not None:
        factor = sketch.sign_columns(right.sketch, share.column_keys())
    result, ones = _exact_left(share, left)
    centre = (share.exact_sums(), share.shape[0]) if share.centres_itself else share.exact_centre
    if centre is not None:
        offset = integers.product(ones, centre[0][None])
        result = integers.total([integers.times(result, centre[1]), -offset])
    return result if factor is None else integers.product(result, factor.T)


def _exact_left(share: Share, left: _Side) -> tuple[Array, Array]:
    """L A_t and L 1."""
    keys, rows = share.keys(), left.sketch
    height = share.shape[0] if rows is None else rows.size
    limits.check_shape(height, share.shape[1])

    def work(block: Block, start: int) -> Array:
        ones = np.ones((block.shape[0], 1), np.int8)
        if rows is None:
            return np.hstack([integers.narrow(dense(integers.from_floats(block))), ones])
        signs = sketch.sign_columns(rows, keys(start, block.shape[0]))
        spans = [slice(None)] if sp.issparse(block) else tiles(block, 1 << 22)
        parts = (integers.product(signs[:, s], integers.from_floats(block[s])) for s in spans)
        return np.hstack([integers.total(parts), integers.product(signs, ones)])

    nothing = np.zeros((0 if rows is None else height, share.shape[1] + 1), np.int64)
    parts = [nothing, *share.map_raw(work)]
    result = np.concatenate(parts) if rows is None else integers.total(parts)
    if left.vectors is not None:
        vectors = left.vectors if rows else _own(left.vectors, share.first_row, share.shape[0])
        result = integers.product(vectors, result)
    return result[:, :-1], result[:, -1:]
