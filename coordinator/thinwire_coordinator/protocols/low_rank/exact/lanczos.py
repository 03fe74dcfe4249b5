"""A block Lanczos eigensolver on the Gram matrix, as in Gittens' talk. Any partition.

    rows          down X, up A_t^T A_t X                       2 s d b numbers an iteration
    sum, columns  down X, up A_t X, down A X, up A_t^T A X     2 s (n + d) b numbers an iteration

It stops when every wanted Ritz vector's residual is at working precision, or for eps > 0 far
inside the budget. Small singular values drown in a Gram matrix, so converged vectors are locked
and the solver starts again on what is left, a few orders of magnitude at a time.

Departure: a sum whose shorter side is hardly longer than one block is multiplied by the identity.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError, InputError
from thinwire_common.mentions import opt
from thinwire_common.numerics import hashing, linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank import accuracy, costs, noise_model
from thinwire_coordinator.protocols.low_rank.closing import close, shares_energy
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.exact.tsqr import ROUNDING_FRACTION
from thinwire_coordinator.protocols.low_rank.interface import Protocol
from thinwire_coordinator.protocols.low_rank.pilot import pilot
from thinwire_coordinator.protocols.low_rank.problem import (
    NEGLIGIBLE,
    SMALL_BYTES,
    Candidate,
    Problem,
    Solution,
    padded,
)
from thinwire_coordinator.protocols.products import side
from thinwire_coordinator.protocols.rounds import Conversation
from thinwire_coordinator.protocols.setup import standardise

_STAGE_RANGE = 1e-4
_BLOCKS_KEPT = 10
_MOST_ITERATIONS = 1000
# A start block can look converged before a lone large value has shown itself.
_LEAST_ITERATIONS = 4
_DIRECT_SIDE = 200
# For the predicted cost. Shares that travel as doubles take this many times their shipping size.
_TYPICAL_ITERATIONS, _AS_DOUBLES = 6, 1.5


@dataclass(frozen=True)
class _Scales:
    shares: float  # the shares' energy, which sets the arithmetic error
    top: float  # about the largest singular value
    tail: float
    noise: float  # the error that rounding may add to a Gram product of a unit vector


def block_size(problem: Problem) -> int:
    return min(problem.task.sketch_size or problem.k + 5, problem.d)


def goes_direct(problem: Problem) -> bool:
    """One product with the identity is cheaper than iterating, and gives the exact residual."""
    if problem.layout.partition == "rows" or problem.layout.withholds_raw:
        return False
    shorter = min(problem.n, problem.d)
    pays = shorter <= 2 * block_size(problem) or (problem.lossless and shorter <= _DIRECT_SIDE)
    if not problem.is_auto:
        return pays
    return _shares_are_narrow(problem) or (pays and _direct_cost(problem).bytes <= SMALL_BYTES)


def _shares_are_narrow(problem: Problem) -> bool:
    """The scores of k components alone are enough to rebuild every share."""
    return min(problem.n, max(problem.layout.widths)) <= problem.k


def solve(problem: Problem) -> Conversation[Solution]:
    if goes_direct(problem):
        return (yield from _direct(problem))
    seen = yield from pilot(problem)
    noise = ROUNDING_FRACTION * problem.eps * seen.tail / min(problem.n, problem.d)
    shares = problem.s * (yield from shares_energy(problem))
    scales = _Scales(shares, 2 * float(seen.values.max(initial=0)), seen.tail, noise)
    basis, energies = np.zeros((0, problem.d)), np.zeros(0)
    while len(basis) < problem.k:
        vectors, found = yield from _stage(problem, basis, scales)
        energies = np.concatenate([energies[: len(basis)], found])
        basis = np.concatenate([basis, vectors])
    values = np.sqrt(energies.clip(0))
    loss = 10 * ROUNDING_FRACTION * problem.eps * seen.tail / problem.k
    known = noise_model.of_sketch(problem, values, seen.tail, loss=loss)
    candidate = Candidate(
        linalg.orthonormalise(basis),
        values,
        seen.tail,
        facts={"sketch_sizes": [block_size(problem)], "eps_reached": True},
        rounding_fraction=ROUNDING_FRACTION,
        uncertainty=dataclasses.replace(known, shares_norm=math.sqrt(shares)),
    )
    return (yield from close(problem, candidate))


def _direct(problem: Problem) -> Conversation[Solution]:
    values, vectors = linalg.right_singular((yield from _whole_matrix(problem)), problem.k)
    k, tail = problem.k, linalg.energy(values[problem.k :])
    facts = {"eps_reached": True}
    basis = linalg.fill(vectors, k)
    known = accuracy.of_exact(values, min(k + 1, problem.d), math.sqrt(linalg.energy(values)))
    unsent = pb.Operand(value=codec.encode(basis))
    return Solution(
        basis, np.eye(k), padded(values, k), tail, facts, unsent=unsent, uncertainty=known
    )


def _whole_matrix(problem: Problem) -> Conversation[Array]:
    """The shares travel as they were stored, which compresses best, and are centred here."""
    task = problem.task
    if task.centre or task.scale:
        yield from standardise.undo(problem.run, problem.layout)
    if problem.layout.partition == "sum":
        matrix, lost = yield from _added_shares(problem)
    else:
        (whole,) = yield from problem.multiply("multiply", pb.Product())
        matrix, lost = whole.values.astype(np.float64), np.zeros(problem.d)
    if isinstance(problem.weights, np.ndarray):  # later steps speak of the scaled matrix
        yield from standardise.weigh(problem.run, problem.layout, problem.weights)
    if task.centre:  # once more below, which takes out the rounding of a large mean
        matrix -= matrix.mean(axis=0)
    matrix += lost
    if task.centre:
        matrix -= matrix.mean(axis=0)
    return matrix * problem.weights


def _added_shares(problem: Problem) -> Conversation[tuple[Array, Array]]:
    """Their sum, and what rounding it lost (Knuth's two-sum), so shares may cancel to any depth."""
    run, shape = problem.run, problem.layout.shape
    replies = yield from run.ask("multiply", pb.Multiply(products=[pb.Product()]), pb.Matrices)
    total, lost = np.zeros((2, *shape))
    for server, reply in zip(run.servers, replies, strict=True):
        if len(reply.matrices) != 1:
            raise CorruptError(f"server {server} sent the wrong number of matrices")
        share, before = codec.decode(reply.matrices[0], shape).astype(np.float64), total
        total = before + share
        taken = total - before
        lost += (before - (total - taken)) + (share - taken)
    return total, lost


def _compresses(problem: Problem) -> bool:
    """Whether a site's estimate of its shipping size says what its share takes as doubles."""
    layout = problem.layout
    return layout.partition == "columns" or all(site.is_integer for site in layout.sites)


def _stage(problem: Problem, locked: Array, scales: _Scales) -> Conversation[tuple[Array, Array]]:
    """The leading eigenpairs outside `locked`, down to _STAGE_RANGE of the first, and the
    energies that follow them."""
    d, wanted = problem.d, problem.k - len(locked)
    size = min(max(block_size(problem), wanted), d - len(locked))
    block = hashing.normal(problem.run.seed("start", len(locked)), np.arange(size), d)
    basis, images = np.zeros((0, d)), np.zeros((0, d))
    for iteration in range(1, _MOST_ITERATIONS + 1):
        block = _new_directions(block, np.concatenate([locked, basis]))
        sent, image = yield from _gram_times(problem, block, scales, is_deflated=bool(len(locked)))
        basis, images = linalg.extend_basis(
            basis, images, *(linalg.project_out(x, locked) for x in (sent, image))
        )
        energies, turn = np.linalg.eigh((basis @ images.T + images @ basis.T) / 2)
        energies, turn = energies[::-1], turn[:, ::-1].T
        if len(basis) > _BLOCKS_KEPT * size:
            turn, energies = turn[: 4 * size], energies[: 4 * size]
            basis, images, turn = turn @ basis, turn @ images, np.eye(len(turn))
        vectors = turn[:size] @ basis
        block = turn[:size] @ images - energies[:size, None] * vectors
        if energies[0] <= NEGLIGIBLE * scales.shares:
            return vectors[:wanted], energies[:size]
        count = int(np.sum(energies[:wanted] >= _STAGE_RANGE * energies[0]))
        norms = np.linalg.norm(block[:count], axis=1)
        settled = np.all(norms <= _tolerances(problem, energies[:count], scales))
        if len(locked) + len(basis) >= d or (settled and iteration >= _LEAST_ITERATIONS):
            return vectors[:count], energies[:size]
    raise InputError(
        f"lanczos did not converge in {_MOST_ITERATIONS} iterations; try a larger {opt.sketch_size}"
    )


def _tolerances(problem: Problem, energies: Array, scales: _Scales) -> Array:
    arithmetic = 2e-14 * math.sqrt(scales.shares * energies[0])
    budget = np.sqrt(10 * ROUNDING_FRACTION * problem.eps * scales.tail * energies / problem.k)
    wanted = np.minimum(0.01 * problem.eps * energies, budget)
    return np.asarray(np.maximum(wanted, max(arithmetic, 10 * scales.noise)))


def _new_directions(block: Array, known: Array) -> Array:
    """Orthonormal rows outside `known`. Householder QR fills in for rows that add nothing."""
    count = min(len(block), block.shape[1] - len(known))
    fresh = block[:count]
    for _ in range(2):
        fresh = linalg.orthonormalise(linalg.project_out(fresh, known))
    if np.abs(fresh @ known.T).max(initial=0) < 1e-12:
        return fresh
    return np.asarray(np.linalg.qr(np.concatenate([known, block[:count]]).T)[0].T[len(known) :])


def _gram_times(
    problem: Problem, block: Array, scales: _Scales, is_deflated: bool
) -> Conversation[tuple[Array, Array]]:
    """The block as sent, and its image under A^T A.

    Rounding a deflated block would let the large values back in, and their arithmetic error.
    """
    n, d, s = problem.n, problem.d, problem.s
    error = 0.0 if is_deflated else 1e-3 * math.sqrt(ROUNDING_FRACTION / d)
    down = codec.round_matrix(block, problem.rounding(error))
    rounding = problem.rounding(scales.noise / math.sqrt(d * s))
    right = side(vectors=down.message)
    if problem.layout.partition == "rows":
        product = pb.Product(right=right, gram=True, rounding=rounding)
        (image,) = yield from problem.multiply("gram", product)
        return down.values, image.values
    half = problem.rounding(scales.noise / ((scales.top or 1) * math.sqrt(n * s)))
    product = pb.Product(right=right, transpose=True, rounding=half)
    (scores,) = yield from problem.multiply("multiply", product)
    left = side(vectors=codec.round_matrix(scores.values, half).message)
    (image,) = yield from problem.multiply(
        "multiply back", pb.Product(left=left, rounding=rounding)
    )
    return down.values, image.values


def _direct_cost(problem: Problem) -> Cost:
    stored = sum(site.stored for site in problem.layout.sites)
    filled = problem.n * costs.own_columns(problem) * problem.s
    size = costs.EXACT_BYTES * (
        filled if problem.task.centre and stored > filled / 9 else 9 * stored
    )
    whole = Cost(0, min(size, costs.EXACT_BYTES * filled), problem.n * problem.d)
    return costs.rounds(problem, 2) + whole + costs.means(problem) + costs.model(problem, 0)


def _raw_cost(problem: Problem) -> Cost:
    size = _AS_DOUBLES * sum(site.shipping_bytes for site in problem.layout.sites)
    doubles = costs.EXACT_BYTES * problem.n * costs.own_columns(problem) * problem.s
    whole = Cost(0, min(size, doubles), problem.n * problem.d)
    return costs.rounds(problem, 3) + whole + costs.means(problem) + costs.model(problem, 0)


def cost(problem: Problem) -> Cost:
    if goes_direct(problem):
        return _raw_cost(problem) if _compresses(problem) else _direct_cost(problem)
    by_rows = problem.layout.partition == "rows"
    iterations = _TYPICAL_ITERATIONS * (1 if problem.eps else 3)
    length = problem.d + (0 if by_rows else problem.n)
    width = costs.EXACT_BYTES if problem.lossless else 3.2
    one = costs.numbers(problem, block_size(problem), length, 2 * width * iterations)
    steps = costs.rounds(problem, 1 + iterations * (1 if by_rows else 2))
    return costs.pilot(problem) + steps + one + costs.close(problem, ROUNDING_FRACTION)


PROTOCOL = Protocol(
    solve,
    cost,
    is_accurate=True,
    needs_matched_rows=True,
    is_direct=goes_direct,
    reveals_too_much=lambda problem: block_size(problem) > problem.most_vectors,
)
