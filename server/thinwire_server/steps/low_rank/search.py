"""The steps of the block iteration. Every reply is one term of a sum over the sites."""

from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.search_space import SearchSpace, Side, coreset_images
from thinwire_common.native import skinny
from thinwire_common.numerics import linalg
from thinwire_common.numerics.compact import Compact
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_server.session import Session
from thinwire_server.steps.low_rank.coreset import Surveyed
from thinwire_server.steps.registry import answers


@dataclass
class _Search:
    terms: pb.SearchTerms
    space: SearchSpace
    coreset: Compact | None  # the part of the share that the coordinator applies itself
    lacks_images: bool = False  # of its first vectors, which were only measured

    def side(self, is_left: bool) -> Side:
        return self.space.left if is_left else self.space.right


@answers(pb.Extend)
def extend(session: Session, step: pb.Extend) -> pb.Matrices:
    search = _begin(session, step) if step.HasField("begin") else _resume(session)
    side = search.side(step.left)
    opposite = search.space.opposite(side)
    if step.HasField("restart"):
        kept = codec.decode(step.restart, (None, side.size))
        limits.check("the number of vectors kept", len(kept), side.size)
        search.space.restart(side, linalg.orthonormalise(kept))
    vectors = _new_vectors(session, step, side)
    take_in = _measure if _is_likely_last(step) else _append
    coordinates, probed = take_in(session, search, side, vectors)
    session.hold(search.terms.slot, search.space.right.spanned)
    outside = probed - coordinates @ opposite.probed
    term = session.term(np.hstack([coordinates, outside]), step.rounding)
    return pb.Matrices(matrices=[term.message])


@answers(pb.Correct)
def correct(session: Session, step: pb.Correct) -> pb.Matrices:
    search = _resume(session)
    side = search.side(step.left)
    coefficients = codec.decode(step.coefficients, (None, side.size)).astype(np.float64)
    limits.check("the number of corrections", len(coefficients), side.size)
    _guard(session, search, side, len(coefficients))
    rounded = session.term(search.space.remainders(side, coefficients), step.rounding)
    attribution = coefficients
    if step.HasField("attribution"):
        attribution = codec.decode(step.attribution, (len(coefficients), side.size))
    side.add(-attribution.astype(np.float64), rounded.values_in(side.dtype))
    return pb.Matrices(matrices=[rounded.message])


@answers(pb.Gram)
def gram(session: Session, step: pb.Gram) -> pb.Matrices:
    """Of a tall share. It then stands in for passes over the rows."""
    share = session.share
    limits.check("the side of a Gram matrix", share.shape[1], limits.GRAM_COLUMNS)
    if share.is_spanned_by(share.shape[1]):
        session.reveal("a Gram matrix that spans every row")
    diagonals = linalg.wrapped_diagonals(share.gram(share.precision(True)))
    return pb.Matrices(matrices=[session.term(diagonals.astype(np.float64), step.rounding).message])


def _begin(session: Session, step: pb.Extend) -> _Search:
    terms, share = step.begin, session.share
    if not terms.two_sided and share.shape[1] != terms.columns:
        raise InputError("a search on one side needs whole rows")
    fits = share.first_column + share.shape[1] <= terms.columns and not share.first_row
    if terms.two_sided and not (fits and share.row_keys is None):
        raise InputError("a search on two sides needs every share to have the same, matched rows")
    locked = session.operand(terms.locked) if terms.HasField("locked") else None
    coreset = session.recall(Surveyed).correction if terms.less_coreset else None
    if terms.less_coreset and (coreset is None or terms.two_sided):
        raise InputError("the search has no coreset to leave out")
    return session.keep(
        _Search(terms, SearchSpace((share.shape[0], terms.columns), terms, locked), coreset)
    )


def _resume(session: Session) -> _Search:
    search = session.recall(_Search)
    if search.lacks_images:
        side = search.space.right
        side.remainders[:] = _images(session, search, side, side.basis)
        search.lacks_images = False
    return search


def _is_likely_last(step: pb.Extend) -> bool:
    """Whether the step begins a search that checks an earlier one's vectors in double precision."""
    terms = step.begin
    is_plain = not (
        terms.single or terms.two_sided or terms.less_coreset or terms.HasField("locked")
    )
    return step.HasField("begin") and is_plain and bool(step.directions.combines_slot)


def _append(session: Session, search: _Search, side: Side, vectors: Array) -> tuple[Array, Array]:
    """Returns their images times the opposite basis, and times its probes."""
    opposite = search.space.opposite(side)
    images = opposite.unlocked(_images(session, search, side, vectors))
    side.append(vectors, images)
    if search.coreset is not None:
        side.remainders[-len(vectors) :] -= coreset_images(search.coreset, vectors)
    coordinates = skinny.inner(images, opposite.basis).astype(np.float64)
    return coordinates, skinny.inner(images, opposite.probes)


def _measure(session: Session, search: _Search, side: Side, vectors: Array) -> tuple[Array, Array]:
    """As `_append` for a search's first vectors. Their images wait until a step needs them."""
    products = session.share.gram_within(np.concatenate([vectors, side.probes]))[: len(vectors)]
    side.append(vectors, 0.0)
    search.lacks_images = True
    return products[:, : len(vectors)], products[:, len(vectors) :]


def _new_vectors(session: Session, step: pb.Extend, side: Side) -> Array:
    given = np.zeros((0, side.length))
    if step.HasField("directions"):
        given = session.operand(step.directions, side.dtype)
    count = len(step.random_lengths) or len(given)
    if given.shape[1] != side.length or not len(given) <= count <= side.room or not count:
        raise InputError(f"{count} directions of length {given.shape[1]} do not fit the search")
    limits.check_shape(count, side.length)
    vectors = side.straightened(side.with_random_parts(given, step.random_lengths))
    if vectors is None:
        raise InputError("the new directions are not independent")
    return vectors


def _images(session: Session, search: _Search, side: Side, vectors: Array) -> Array:
    share = session.share
    dtype = share.precision(search.terms.single)
    own = slice(share.first_column, share.first_column + share.shape[1])
    if not search.terms.two_sided:
        images = share.gram_times(vectors, dtype)
    elif side is search.space.right:
        images = share.times(vectors[:, own], dtype).T
    else:
        images = np.zeros((len(vectors), search.terms.columns), dtype)
        images[:, own] = share.combine(vectors, None, dtype)
    return np.ascontiguousarray(images, side.dtype)


def _guard(session: Session, search: _Search, side: Side, count: int) -> None:
    n, d = session.share.shape
    if not search.terms.two_sided:
        if session.share.is_spanned_by(count):
            session.reveal("products that span nearly every row")
    elif n and 0 < (d if side is search.space.right else n) <= count:
        session.reveal("enough to rebuild every entry")
