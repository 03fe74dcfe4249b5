"""Steps for row partitions: how well candidate components fit the share."""

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix, Rounding
from thinwire_common.wire import codec
from thinwire_data.centred import Centred
from thinwire_data.share import Share, stack_triangles
from thinwire_server.session import Session
from thinwire_server.steps.low_rank import tail_bound
from thinwire_server.steps.low_rank.coreset import Surveyed
from thinwire_server.steps.low_rank.factorise import Factors, residual_of
from thinwire_server.steps.registry import answers

_SUMMED_ROWS = 1024  # stay in the cache
_SINGLE_ROUNDING = Rounding(errors=[1e-7], relative=True)


@answers(pb.Examine)
def examine(session: Session, step: pb.Examine) -> pb.Evidence:
    share, basis = session.share, _basis(session, step.basis)
    surveyed = session.recall(Surveyed)
    factors, sent = surveyed.factors, surveyed.sent
    k, single = len(basis), factors.dtype is np.float32
    unseen = factors.rows[:0] if factors.unseen is None else factors.unseen
    vectors = np.concatenate([basis, unseen], dtype=factors.dtype)
    triangle, energies = _apply(share, vectors, k, factors)
    gram = triangle.T @ triangle
    held = (factors.rows @ vectors.T).astype(np.float64)
    kept = linalg.energy(triangle)
    residual, error = max(factors.energy - kept, 0), 0.0
    if not single:
        residual, error = residual_of(share, basis, factors.energy, kept)
    if step.HasField("mean"):
        row = _offset_row(share, session.operand(step.mean), factors)
        residual += linalg.energy(linalg.project_out(row, basis))
        triangle = stack_triangles([triangle, row @ basis.T], k)
    left_out = (energies - np.square(held).sum(axis=0))[k:]
    rest_tail = _rest_tail(factors, left_out, k, step.failure_probability)
    reply = pb.Evidence(
        residual=residual,
        arithmetic_error=error + factors.error,
        own_tail=linalg.energy(factors.values[k:]) + rest_tail,
        dropped_tail=linalg.energy(factors.values[len(sent) + k :]) + rest_tail,
        is_certain=not rest_tail,
    )
    rounding = _SINGLE_ROUNDING if single else Rounding()
    reply.triangle.CopyFrom(codec.round_matrix(triangle, rounding).message)
    if step.with_cross:
        crosses = _cross_terms(factors, sent, surveyed.probes(), vectors, gram, held[:, :k])
        reply.dropped_cross.CopyFrom(_coarse(crosses[0]))
        reply.rounding_cross.CopyFrom(_coarse(crosses[1]))
    return reply


@answers(pb.Triangle)
def triangle(session: Session, step: pb.Triangle) -> pb.Evidence:
    share = session.share
    basis = _basis(session, step.basis) if step.HasField("basis") else None
    width = share.shape[1] if basis is None else len(basis)
    limits.check_shape(min(share.shape[0], width), width)
    if basis is None and share.is_spanned_by(width):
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
    """In one pass: R of A_t V for the first k vectors V, and every image's energy."""
    single = factors.dtype is np.float32

    def work(block: Centred, _: int) -> tuple[Array, Array]:
        scores, gram = block.times(vectors.T), np.zeros((len(vectors), len(vectors)))
        for start in range(0, len(scores), _SUMMED_ROWS):
            stretch = scores[start : start + _SUMMED_ROWS].astype(np.float64, copy=False)
            gram += stretch.T @ stretch
        if not single:
            return linalg.triangular(scores[:, :k]), gram
        energies, turn = np.linalg.eigh(gram[:k, :k])
        return (turn * np.sqrt(energies.clip(0))).T, gram

    triangle, total = stack_triangles([], k), np.zeros((len(vectors), len(vectors)))
    for root, gram in share.map(work, factors.dtype):
        triangle = linalg.triangular(np.concatenate([triangle, root]))
        total += gram
    return triangle, total.diagonal()


def _cross_terms(
    factors: Factors, sent: Array, probes: Array, vectors: Array, gram: Array, held: Array
) -> tuple[Array, Array]:
    """V^T D (I - V V^T) W, for D what was dropped and what rounding lost, and W the probes.

    The survey has already applied to W what it left out, so this takes no pass over the data.
    """
    k, count = len(gram), len(sent)
    both = np.concatenate([vectors[:k], probes], dtype=factors.dtype)
    within = (both[:k] @ both[k:].T).astype(np.float64)
    found = (factors.rows @ both[k:].T) - held @ within
    dropped = held[count:].T @ found[count:]
    if factors.unseen is not None:
        dropped += factors.energy * (both[:k] @ factors.unseen.T).astype(np.float64)
        dropped -= (gram - held.T @ held) @ within
    along, across = np.split((sent @ both.T).astype(np.float64), [k], axis=1)
    lost = held[:count].T @ found[:count] - along.T @ (across - along @ within)
    return dropped / len(probes) ** 0.5, lost / len(probes) ** 0.5


def _rest_tail(factors: Factors, left_out: Array, k: int, failure_probability: float) -> float:
    """A lower bound on the energy beyond rank k of D, what the survey left out.

    `left_out` is the diagonal of U D U^T, for U the images of the probes under D / energy.
    """
    if factors.unseen is None:
        return 0.0
    slack = factors.error * linalg.energy(factors.unseen)
    cubed = (max(float(left_out.sum()), 0) + slack) / (factors.energy or 1)
    top = factors.energy * tail_bound.top_energy(cubed, k, failure_probability)
    return max(factors.rest - top - k * factors.error, 0.0)


def _offset_row(share: Share, mean: Array, factors: Factors) -> Array:
    """Centring on the model's mean and not the share's own adds one row to its Gram factor."""
    own = share.shift(factors.dtype)
    if own is None or mean.shape != (1, len(own)):
        raise InputError("a mean was sent that does not fit the share")
    weights = 1 if share.weights is None else share.weights
    return np.asarray(share.shape[0] ** 0.5 * (own - mean) * weights)


def _coarse(values: Array) -> Matrix:
    """Only the size of each row matters."""
    errors = 0.15 * np.sqrt(np.square(values).mean(axis=1))
    return codec.round_matrix(values, Rounding(errors=np.maximum(errors, 1e-280).tolist())).message
