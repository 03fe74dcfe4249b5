"""How large the power protocol's messages are."""

from thinwire_coordinator.protocols.low_rank.power import error_budget, noise
from thinwire_coordinator.protocols.low_rank.power.noise import Resolution
from thinwire_coordinator.protocols.low_rank.problem import Problem

# The first iteration's noise variance, over the last one's. Early noise is soon iterated away.
FIRST_COARSENESS = 16
# Directions beyond k speed convergence and show the gap below the k-th: k / 4, and at least these.
_LEAST_OVERSAMPLING = 5
# A sketch keeps the block well conditioned only if it is many times longer than the block is wide.
_LEAST_ROWS_A_DIRECTION = 16


def block_size(problem: Problem) -> int:
    size = problem.task.second_sketch_size or problem.k + max(_LEAST_OVERSAMPLING, problem.k // 4)
    if problem.withholding:  # as many combinations as there are rows would give them away
        size = max(min(size, int(problem.layout.counts[problem.withholding].min()) - 1), problem.k)
    return min(size, problem.n, problem.d)


def final_variance(problem: Problem) -> float:
    """The noise variance that a spectrum with no near ties needs."""
    return error_budget.LAST_SKETCH * problem.eps / problem.k


def resolution(problem: Problem, variance: float) -> Resolution:
    least = _LEAST_ROWS_A_DIRECTION * block_size(problem)
    chosen = noise.resolution(variance, problem.n, least, problem.layout.rows_by_label)
    rows = min(chosen.rows, problem.most_sketch_rows(block_size(problem)))
    return Resolution(problem.task.sketch_size or int(rows), chosen.noise)
