"""Tall-skinny QR, as in Gittens' talk. Rows only.

    up    R_t    the triangular factor of A_t
    down  V      the top k right singular vectors of the stacked R_t

Guarantee: the SVD to working precision, since nothing is squared. Cost: s d (d + 1) / 2 + s k d
numbers. With eps > 0, R_t and V are rounded, at a ten-thousandth of the budget.
"""

import math

import numpy as np

from thinwire_common import limits
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank import closing, costs, noise_model
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.interface import Protocol
from thinwire_coordinator.protocols.low_rank.pilot import pilot
from thinwire_coordinator.protocols.low_rank.problem import (
    SMALL_BYTES,
    Candidate,
    Problem,
    Solution,
)
from thinwire_coordinator.protocols.rounds import Conversation

ROUNDING_FRACTION = 1e-4


def solve(problem: Problem) -> Conversation[Solution]:
    run, k, d = problem.run, problem.k, problem.d
    seen = yield from pilot(problem)
    entries = int(np.minimum(problem.layout.counts, d).sum()) * d
    # The bound below loses twice the noise's norm times the tail's, which must stay within eps.
    noise = problem.eps / 8 * math.sqrt(seen.tail)
    step = pb.Triangle(rounding=problem.rounding(noise / math.sqrt(entries)))
    replies = yield from run.ask("triangles", step, pb.Evidence)
    stacked = np.concatenate([codec.decode(reply.triangle, (None, d)) for reply in replies])
    values, vectors = linalg.right_singular(stacked, k)
    tail = linalg.energy(values[k:])
    known = noise_model.of_sketch(problem, values, tail, loss=noise**2 * d / entries)
    candidate = Candidate(
        linalg.fill(vectors, k),
        values,
        tail,
        rounding_fraction=ROUNDING_FRACTION,
        uncertainty=known,
    )
    operand, basis = closing.broadcast(problem, candidate)
    evidence = yield from run.ask("measure", pb.Triangle(basis=operand), pb.Evidence)
    # At worst every entry is half a step off, which is sqrt(3) times the mean error.
    optimum = max(math.sqrt(tail) - math.sqrt(3) * noise, 0) ** 2
    facts = closing.bound_facts(evidence, optimum, linalg.energy(values), certain=True)
    if not problem.eps:  # nothing was rounded, even if so small a residual proves nothing
        facts["eps_reached"] = True
    values, rotation = closing.rotation_of(evidence, k)
    solution = Solution(basis, rotation, values, sum(reply.residual for reply in evidence), facts)
    return noise_model.settled(problem, candidate, solution)


def cost(problem: Problem) -> Cost:
    size, d = 0.0, problem.d
    for site in problem.layout.sites:
        height, width = min(site.rows, d), min(site.stored, d) if site.is_sparse else d
        size += height * width - min(height, width) ** 2 / 2
    width_bytes = costs.EXACT_BYTES if problem.lossless else math.log2(32 / problem.eps) / 8
    largest = int(np.minimum(problem.layout.counts, d).sum()) * d
    triangles = Cost(0, size * width_bytes, largest)
    rest = costs.means(problem, exact=True) + costs.model(problem, ROUNDING_FRACTION)
    return costs.pilot(problem) + costs.rounds(problem, 3) + triangles + rest


def _reveals_too_much(problem: Problem) -> bool:
    """A share with hardly more rows than columns can be read back from its triangle."""
    ranks = (problem.layout.counts - problem.task.centre).clip(0)
    spanned = [site for site, rank in enumerate(ranks) if problem.d > limits.most_directions(rank)]
    if set(spanned) & set(problem.withholding):
        return True
    # With k so near its rows, any route gives a share away. A proof needs the triangles.
    rows = sum(ranks[site] for site in spanned if problem.k < limits.most_directions(ranks[site]))
    return bool(costs.EXACT_BYTES * rows * problem.d > SMALL_BYTES and not problem.task.certify)


PROTOCOL = Protocol(
    solve,
    cost,
    partitions=("rows",),
    is_accurate=True,
    certifies=True,
    is_direct=lambda _: True,
    reveals_too_much=_reveals_too_much,
)
