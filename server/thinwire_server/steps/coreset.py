"""Steps for row partitions: the share's leading directions, and how well components fit it."""

import numpy as np

from thinwire_common import codec, hashing, limits, linalg, sketch
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_server import tail_bound
from thinwire_server.blocks import dense
from thinwire_server.centred import Centred
from thinwire_server.factorise import Factors, factorise, residual_of
from thinwire_server.session import Session
from thinwire_server.share import Share, stack_triangles
from thinwire_server.steps.moments import column_means
from thinwire_server.steps.registry import answers


@answers(pb.Survey)
def survey(session: Session, step: pb.Survey) -> pb.Spectrum:
    share = session.share
    limits.check_shape(min(step.directions, *share.shape), share.shape[1])
    if not step.directions:
        raise InputError("a survey needs at least one direction")
    factors: Factors | None = session.memory.get("factors")
    if factors is None or not factors.is_exact:
        factors = session.memory["factors"] = factorise(share, step)
        session.memory["sent"] = np.zeros((0, share.shape[1]), factors.dtype)
    return pb.Spectrum(
        values=(factors.values[: step.directions] / (factors.energy**0.5 or 1)).tolist(),
        energy=factors.energy,
        rest=factors.tail(step.directions),
        is_exact=factors.is_exact,
    )


@answers(pb.Coreset)
def coreset(session: Session, step: pb.Coreset) -> pb.Directions:
    factors: Factors = session.recall("factors")
    rows, sent = factors.rows[: step.directions], session.recall("sent")
    if len(rows) < len(sent):
        raise InputError("a coreset can only grow")
    if len(rows) >= session.share.shape[0] - session.share.centres_itself > 0:
        session.reveal("a coreset that spans every row")
    sent = linalg.pad_rows(sent, len(rows))
    rounded = codec.round_matrix(rows - sent, step.rounding)
    sent = session.memory["sent"] = (sent + rounded.values).astype(factors.dtype)
    errors = np.square(rows - sent).sum(axis=1, dtype=np.float64) / (factors.energy or 1)
    reply = pb.Directions(correction=rounded.message, errors=errors.tolist())
    if step.HasField("means"):
        reply.moments.CopyFrom(column_means(session, step.means, factors.dtype))
    return reply


@answers(pb.Examine)
def examine(session: Session, step: pb.Examine) -> pb.Evidence:
    share, basis = session.share, _basis(session, step.basis)
    factors: Factors = session.recall("factors")
    sent, k, dtype = session.recall("sent"), len(basis), factors.dtype
    count = 0 if factors.is_exact else tail_bound.PROBES
    probes = hashing.normal(step.seed, np.arange(share.shape[1]), count).T
    vectors = np.concatenate([basis, probes], dtype=dtype)
    triangle, images = _apply(share, vectors, k, factors)
    reply = _fit(share, basis, triangle, factors)
    if step.HasField("mean"):
        _move_to_mean(share, basis, session.operand(step.mean)[0], triangle, factors, reply)
    else:
        reply.triangle.CopyFrom(codec.encode(triangle))
    unseen = images[k:] - (vectors[k:] @ factors.rows.T) @ factors.rows
    rest_top = tail_bound.top_energy(unseen, k, step.failure_probability) if count else 0.0
    rest_tail = max(factors.rest - rest_top, 0.0)
    reply.own_tail = linalg.energy(factors.values[k:]) + rest_tail
    reply.dropped_tail = linalg.energy(factors.values[len(sent) + k :]) + rest_tail
    reply.is_certain = not rest_tail
    if step.HasField("probe"):
        kept, exact = factors.rows[: len(sent)], vectors[:k]
        through_kept, through_sent = (exact @ kept.T) @ kept, (exact @ sent.T) @ sent
        probe = dense(sketch.columns(step.probe, np.arange(share.shape[1]), dtype))
        for field, cross in (
            (reply.dropped_cross, images[:k] - through_kept),
            (reply.rounding_cross, through_kept - through_sent),
        ):
            field.CopyFrom(_coarse(linalg.project_out(cross, exact) @ probe.T))
    return reply


@answers(pb.Triangle)
def triangle(session: Session, step: pb.Triangle) -> pb.Evidence:
    share = session.share
    basis = _basis(session, step.basis) if step.HasField("basis") else None
    width = share.shape[1] if basis is None else len(basis)
    limits.check_shape(min(share.shape[0], width), width)
    if basis is None and 0 < share.shape[0] - share.centres_itself <= width:
        session.reveal("a triangular factor that spans every row")
    factor = share.triangle(basis)
    reply = pb.Evidence(triangle=codec.round_matrix(factor, step.rounding).message)
    if basis is not None:
        reply.residual, reply.arithmetic_error = residual_of(
            share, basis, share.energy(), linalg.energy(factor)
        )
    return reply


def _basis(session: Session, operand: pb.Operand) -> Array:
    basis = session.operand(operand)
    if basis.shape[1] != session.share.shape[1] or not 0 < len(basis) <= basis.shape[1]:
        raise InputError(f"a basis of shape {basis.shape} does not fit the share")
    return basis.astype(np.float64, copy=False)


def _apply(share: Share, vectors: Array, k: int, factors: Factors) -> tuple[Array, Array]:
    """In one pass: R of A_t V for the first k vectors, and the Gram images of all."""
    single = factors.dtype is np.float32

    def work(block: Centred, _: int) -> tuple[Array, Array]:
        scores, images = block.gram_times(vectors.T)
        scores = scores[:, :k].astype(np.float64)
        return _root(scores.T @ scores) if single else stack_triangles([scores], k), images

    triangle, total = np.zeros((0, k)), np.zeros(vectors.shape[::-1], factors.dtype)
    for root, images in share.map(work, factors.dtype):
        triangle = stack_triangles([np.concatenate([triangle, root])], k)
        total += images
    return triangle, total.T


def _root(gram: Array) -> Array:
    energies, vectors = np.linalg.eigh(gram)
    return np.asarray((vectors * np.sqrt(energies.clip(0))).T)


def _fit(share: Share, basis: Array, triangle: Array, factors: Factors) -> pb.Evidence:
    kept = linalg.energy(triangle)
    if factors.dtype is np.float32:
        return pb.Evidence(residual=max(factors.energy - kept, 0), arithmetic_error=factors.error)
    residual, error = residual_of(share, basis, factors.energy, kept)
    return pb.Evidence(residual=residual, arithmetic_error=error + factors.error)


def _move_to_mean(
    share: Share, basis: Array, mean: Array, triangle: Array, factors: Factors, reply: pb.Evidence
) -> None:
    """Centring on the model's mean and not the share's own adds one row to its Gram factor."""
    own = share.shift(factors.dtype)
    if own is None or own.shape != mean.shape:
        raise InputError("a mean was sent that does not fit the share")
    row = (
        share.shape[0] ** 0.5 * (own - mean)[None] * (1 if share.weights is None else share.weights)
    )
    reply.residual += linalg.energy(linalg.project_out(row, basis))
    moved = stack_triangles([np.concatenate([triangle, row @ basis.T])], len(basis))
    reply.triangle.CopyFrom(codec.encode(moved))


def _coarse(values: Array) -> Matrix:
    """Only the size of each row matters."""
    errors = 0.15 * np.sqrt(np.square(values, dtype=np.float64).mean(axis=1))
    return codec.round_matrix(values, Rounding(errors=np.maximum(errors, 1e-280).tolist())).message
