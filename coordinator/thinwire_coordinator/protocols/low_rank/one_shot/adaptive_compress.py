"""AdaptiveCompress (Kannan, Vempala and Woodruff 2014). Any partition.

    up    S A_t        S has O(k / eps) rows
    down  U            an orthonormal basis of the rows of S A
    up    P A_t U^T    P is a subspace embedding
    down  V U          V holds the top k right singular vectors of P A U^T

Guarantee: ratio <= 1 + eps with constant probability.
Cost: O(s k d / eps) + s poly(k / eps) numbers.
The integer form sends S A in place of U, and its products may pass 64 bits.
"""

import math

import numpy as np

from thinwire_common.numerics import linalg
from thinwire_common.v1.matrix_pb2 import Sketch
from thinwire_coordinator.protocols.low_rank import costs
from thinwire_coordinator.protocols.low_rank.closing import close
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.interface import Protocol
from thinwire_coordinator.protocols.low_rank.one_shot import row_space
from thinwire_coordinator.protocols.low_rank.pilot import pilot
from thinwire_coordinator.protocols.low_rank.problem import Candidate, Pilot, Problem, Solution
from thinwire_coordinator.protocols.products import size_of
from thinwire_coordinator.protocols.rounds import Conversation


def sizes(problem: Problem) -> tuple[int, int]:
    """The 1 / eps^2 term separates near ties between the k-th value and the next."""
    first = row_space.first_size(problem)
    return first, problem.task.second_sketch_size or math.ceil(4 * first + 12 / problem.eps**2)


def solve(problem: Problem) -> Conversation[Solution]:
    first, second = sizes(problem)
    seen = yield from pilot(problem)
    s, p = problem.row_sketch(first, "S"), problem.row_sketch(second, "P")
    return (yield from close(problem, (yield from compress(problem, s, p, seen))))


def compress(
    problem: Problem, s: Sketch | None, p: Sketch | None, seen: Pilot
) -> Conversation[Candidate]:
    space = yield from row_space.find_row_space(problem, s, seen)
    (image,) = yield from problem.multiply(
        "compress",
        row_space.image_product(problem, space, p, seen),
        single=seen.single,
        exact=problem.in_integers,
    )
    u, compressed = space.orthonormal(image.values)
    values, v = linalg.right_singular(compressed, problem.k)
    facts = {"sketch_sizes": [size_of(s, problem.n), size_of(p, problem.n)]}
    basis, known = (
        linalg.fill(np.asarray(v @ u), problem.k),
        row_space.uncertainty(problem, values, seen, s, p),
    )
    return Candidate(basis, values, seen.tail, seen.single, facts, uncertainty=known)


def cost(problem: Problem) -> Cost:
    first, second = (min(size, problem.n) for size in sizes(problem))
    basis = min(first, problem.d)
    space = costs.numbers(
        problem, first + basis, problem.effective_columns, costs.sketch_width(problem, 0.03 * first)
    )
    space += Cost(largest=first * problem.d)
    image = costs.numbers(
        problem, second, basis, costs.sketch_width(problem, 0.03 * math.sqrt(second * basis))
    )
    return (
        costs.pilot(problem) + costs.rounds(problem, 2) + space + image + costs.close(problem, 0.1)
    )


PROTOCOL = Protocol(solve, cost)
