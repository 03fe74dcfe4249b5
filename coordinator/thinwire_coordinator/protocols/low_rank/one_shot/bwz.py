"""The BWZ protocol (Boutsidis, Woodruff and Zhong 2016). Any partition.

    up    S A_t T      S and T preserve projection costs, with O(k / eps^2) rows and columns
    down  U            the top k left singular vectors of S A T
    up    U^T S A_t
    down  an orthonormal basis of U^T S A

Guarantee: ratio <= 1 + eps with constant probability. Cost: O(s k d) + s (k / eps^2)^2 numbers; the
term in d does not depend on eps.

Departure: U goes down in place of S A T, which is larger. The integer form sends round(2^q U). If
the rank is below 2k the optimum may be zero and U cannot be rounded at all, so the integer
adaptive-compress takes over with a sketch just above 2k rows.
"""

import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import linalg, sketch
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank import costs, noise_model
from thinwire_coordinator.protocols.low_rank.closing import close
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.interface import Protocol
from thinwire_coordinator.protocols.low_rank.one_shot import adaptive_compress
from thinwire_coordinator.protocols.low_rank.pilot import pilot
from thinwire_coordinator.protocols.low_rank.problem import Candidate, Problem, Solution, padded
from thinwire_coordinator.protocols.products import side, size_of
from thinwire_coordinator.protocols.rounds import Conversation

_ROUNDING_FRACTION = 0.05
_MOST_BITS = 52


def sizes(problem: Problem) -> tuple[int, int]:
    size = problem.task.sketch_size or math.ceil((problem.k + 12) / problem.eps**2)
    return size, problem.task.second_sketch_size or size


def solve(problem: Problem) -> Conversation[Solution]:
    k, exact = problem.k, problem.in_integers
    height, width = sizes(problem)
    seen = yield from pilot(problem)
    s, t = problem.row_sketch(height, "S"), problem.column_sketch(width, "T")
    height, width = size_of(s, problem.n), size_of(t, problem.d)
    shape = max(height, width), min(height, width)
    rounding = problem.white_rounding(_ROUNDING_FRACTION, seen.tail, shape, "core")
    product = pb.Product(left=side(s), right=side(t), rounding=rounding)
    (core,) = yield from problem.multiply("sketch", product, single=seen.single, exact=exact)
    values, u = linalg.right_singular(core.values.astype(np.float64).T, k)
    if exact and padded(values, 2 * k)[-1] <= 1e-12 * values[0]:
        short = sketch.dense_sign(2 * k + 16, problem.run.seed("short"))
        first = short if short.size < problem.n else None
        candidate = yield from adaptive_compress.compress(problem, first, s, seen)
        return (yield from close(problem, candidate))
    variance = sum(1 / sketch_.size for sketch_ in (s, t) if sketch_)
    loss = 0.0 if problem.lossless else 3 * _ROUNDING_FRACTION * problem.eps * seen.tail / k
    known = noise_model.of_sketch(problem, values, seen.tail, variance, loss)
    error = problem.error(_ROUNDING_FRACTION, seen.tail, problem.d, problem.s)
    product = pb.Product(left=side(s, _pack(problem, u, values)), rounding=problem.rounding(error))
    (rows,) = yield from problem.multiply("project", product, single=seen.single, exact=exact)
    values, basis = linalg.right_singular(rows.values.astype(np.float64), k)
    facts = {"sketch_sizes": [height, width]}
    candidate = Candidate(
        linalg.fill(basis, k), values, seen.tail, seen.single, facts, uncertainty=known
    )
    return (yield from close(problem, candidate))


def _pack(problem: Problem, u: Array, values: Array) -> Matrix:
    k, height = u.shape
    if problem.in_integers:
        spread = values[0] / math.sqrt(linalg.energy(values[k:]))
        bits = math.ceil(math.log2(math.sqrt(k * height) * max(spread, 1) / problem.eps))
        return codec.encode(np.rint(np.ldexp(u, min(bits, _MOST_BITS))).astype(np.int64))
    # Unbiased noise of variance e^2 an entry lets e^2 of the tail into each direction.
    error = min(problem.error(_ROUNDING_FRACTION, 1.0, 1), 0.1 / math.sqrt(height))
    return codec.round_matrix(u, problem.rounding(error, "U")).message


def cost(problem: Problem) -> Cost:
    height, width = sizes(problem)
    core = costs.core(problem, height, width, min(height, problem.n, width, problem.d))
    back = costs.numbers(problem, problem.k, min(height, problem.n), 0.7)
    back += costs.wide_vectors(problem, problem.k, 0.05)
    return costs.pilot(problem) + costs.rounds(problem, 2) + core + back + costs.close(problem, 0.1)


PROTOCOL = Protocol(solve, cost)
