"""The KVW protocol, as Woodruff's lecture notes give it. Any partition.

    up    S A_t                          S has O(k / eps) rows
    down  S A
    up    T1 A_t (S A)^T, T1 A_t T2      T1 and T2 are affine embeddings
    down  the row space of X S A         X of rank k minimises ||T1 A (S A)^T X S A T2 - T1 A T2||

Guarantee: ratio <= 1 + eps with constant probability.
Cost: O(s k d / eps) + s poly(k / eps) numbers.

Departures: the coordinator forms S A T2 itself, having S A and the seed. When rounding, S A goes
down as an orthonormal basis of its rows, which leaves the regression's answer unchanged.
"""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import linalg, sketch
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_coordinator.protocols.low_rank import costs
from thinwire_coordinator.protocols.low_rank.closing import close
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.interface import Protocol
from thinwire_coordinator.protocols.low_rank.one_shot import adaptive_compress, row_space
from thinwire_coordinator.protocols.low_rank.pilot import pilot
from thinwire_coordinator.protocols.low_rank.problem import Candidate, Problem, Solution
from thinwire_coordinator.protocols.products import side, size_of
from thinwire_coordinator.protocols.rounds import Conversation

sizes = adaptive_compress.sizes


def solve(problem: Problem) -> Conversation[Solution]:
    first, second = sizes(problem)
    seen = yield from pilot(problem)
    s = problem.row_sketch(first, "S")
    t1, t2 = problem.row_sketch(second, "T1"), problem.column_sketch(second, "T2")
    space = yield from row_space.find_row_space(problem, s, seen)
    # The regression sees the core only through as many directions as S A has.
    shape = size_of(t1, problem.n), len(space.rows)
    rounding = problem.white_rounding(row_space.ROUNDING_FRACTION, seen.tail, shape, "core")
    image, core = yield from problem.multiply(
        "embed",
        row_space.image_product(problem, space, t1, seen),
        pb.Product(left=side(t1), right=side(t2), rounding=rounding),
        single=seen.single,
        exact=problem.in_integers,
    )
    u, c = space.orthonormal(image.values)
    r = u if t2 is None else u @ sketch.columns(t2, np.arange(problem.d)).T
    values, x = _regress(c, r, core.values.astype(np.float64), problem.k)
    basis = linalg.fill(linalg.orthonormalise(x @ u), problem.k)
    facts = {
        "sketch_sizes": [size_of(s, problem.n), size_of(t1, problem.n), size_of(t2, problem.d)]
    }
    known = row_space.uncertainty(problem, values, seen, s, t1, t2)
    candidate = Candidate(basis, values, seen.tail, seen.single, facts, uncertainty=known)
    return (yield from close(problem, candidate))


def _regress(c: Array, r: Array, m: Array, k: int) -> tuple[Array, Array]:
    """Rows that span X = C^+ [P_C M P_R]_k R^+, the rank-k minimiser of ||C X R - M||."""
    range_of_c = linalg.row_space(c.T)
    left, scales, rows_of_r = np.linalg.svd(r, full_matrices=False)
    kept = scales > 1e-10
    values, top = linalg.right_singular(range_of_c @ m @ rows_of_r[kept].T, k)
    return values, (top / scales[kept]) @ left[:, kept].T


def cost(problem: Problem) -> Cost:
    first, second = sizes(problem)
    core = costs.core(problem, second, second, min(first, problem.d))
    return adaptive_compress.cost(problem) + core


PROTOCOL = Protocol(solve, cost)
