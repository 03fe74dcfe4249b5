"""Subspace iteration on a sketch S A that is never formed in one place. Any partition.

    down  X            l = k + max(5, k / 4) directions, or --second-sketch-size; at most min(n, d)
    up    S A_t X      S has m rows, and is drawn afresh each time
    down  Q            an orthonormal basis of S A X
    up    Q^T S A_t    whose top right singular vectors are the next X

Cost: 2 s (m + d) l numbers an iteration, with m = O(k / eps) at the end and far less before.
X, S A_t X and Q are rounded without bias, to about two bits a number. The start, Q^T S A_t and the
final answer are rounded to the nearest.

It stops when the progress of the last step, extrapolated at the rate that the spectrum implies,
and the noise of the last sketch together fit within eps. That is an estimate, not a proof.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from thinwire_common.numerics import linalg
from thinwire_coordinator.protocols.low_rank import closing, costs, noise_model
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.interface import Protocol
from thinwire_coordinator.protocols.low_rank.power import (
    error_budget,
    iteration,
    presketching,
    stopping,
)
from thinwire_coordinator.protocols.low_rank.power.noise import (
    FIRST_COARSENESS,
    block_size,
    final_variance,
    least_variance,
    resolution,
)
from thinwire_coordinator.protocols.low_rank.power.precision import (
    MASKED_COST,
    START_PART,
    ByteBudget,
    Precision,
    next_variance,
)
from thinwire_coordinator.protocols.low_rank.problem import Candidate, Problem, Solution
from thinwire_coordinator.protocols.rounds import Conversation


@dataclass(frozen=True, kw_only=True)
class Block(Candidate):
    """The last iterate, with all its directions."""

    problem: Problem  # what it was found on


def solve(whole: Problem) -> Conversation[Solution]:
    block = yield from iterate(whole, whole.patience)
    basis = linalg.fill(block.basis[: whole.k], whole.k)
    candidate = dataclasses.replace(block, basis=basis, rounding_fraction=error_budget.DOWN)
    return (yield from closing.close(block.problem, candidate))


def iterate(whole: Problem, patience: float = 0.0) -> Conversation[Block]:
    """Takes more iterations than are usual only until the run has spent `patience` bytes."""
    problem, seen = yield from presketching.begin(whole, final_variance(whole))
    budget, variance = ByteBudget(problem), FIRST_COARSENESS * final_variance(problem)
    current = yield from iteration.start(problem.coarse or problem, seen, START_PART * problem.room)
    tail, loss, rows, converged = seen.tail, math.inf, 0, False
    uncertainty, earlier = None, np.zeros(len(current.values))
    for number in range(1, stopping.MOST_ITERATIONS + 1):
        affordable = budget.affordable(problem, variance, is_first=number == 1)
        if affordable is None:
            break
        variance = affordable
        problem = yield from presketching.drop_if_too_noisy(problem, whole, variance)
        # A step that may find eps reached is never taken on the coarse presketch.
        may_stop = number >= stopping.LEAST_ITERATIONS
        stage = problem if may_stop else presketching.cheapest(problem, variance)

        precision = Precision(stage, number, variance, tail, budget)
        latest, gains = yield from iteration.step(stage, seen, current, precision)
        budget.learn(stage, variance)

        added = presketching.variances(whole, problem, stage)
        if (most := stage.most_sketch_rows(block_size(stage))) < stage.n:
            variance = max(variance, least_variance(most))
        achieved = max(variance, precision.achieved)
        progress = stopping.assess(
            problem, seen, number, latest.values, gains, earlier, achieved, added
        )
        progress = dataclasses.replace(progress, noise=progress.noise + precision.unplanned_loss)
        if precision.was_squeezed and progress.noise > loss:
            break  # the step has lost more than there was to gain
        current = latest
        uncertainty = noise_model.of_sketch(
            whole,
            current.values,
            progress.tail,
            progress.variance,
            precision.energy_added,
            progress.lags,
        )
        tail, rows = progress.tail, resolution(stage, variance).rows
        converged = stopping.has_converged(progress)
        if converged or stopping.gives_up(problem, progress, seen, patience):
            break
        variance = next_variance(problem, progress, loss, variance, added.fine)
        loss, earlier = progress.loss, progress.gains
    # Masked sums of very unequal rows can come back coarser than they were asked for.
    converged = converged and bool(whole.k * precision.energy_added <= whole.eps * tail)
    facts = {
        "sketch_sizes": [min(rows, problem.n), block_size(problem)],
        "eps_reached": converged and not problem.task.sketch_size,
    }
    return Block(
        current.basis,
        current.values,
        tail,
        seen.single,
        facts,
        uncertainty=uncertainty,
        problem=problem,
    )


def cost(problem: Problem) -> Cost:
    """Of a typical run: four iterations, each finer than the one before."""
    size, total = block_size(problem), costs.pilot(problem) + costs.close(problem, 0.2)
    width = costs.own_columns(problem) / problem.d
    # The margin for the worst pair of directions weighs more when there are few.
    last = 0.9 / (1 + 6 / problem.k)
    for coarseness in (FIRST_COARSENESS, 6, 3 * last, last):
        rows = resolution(problem, coarseness * final_variance(problem)).rows
        long = costs.numbers(problem, 2 * rows, size, 1.25 / 8 * _fill(problem, problem.n / rows))
        total += (
            costs.rounds(problem, 2)
            + long
            + costs.wide_vectors(problem, 2 * size * width, coarseness / 1.5)
        )
    factor = MASKED_COST * (math.sqrt(problem.s) if width < 1 else 1)
    return (
        dataclasses.replace(total, bytes=factor * total.bytes) if problem.run.is_masked else total
    )


def _fill(problem: Problem, rows_mixed: float) -> float:
    """Vectors made from a few sparse rows are mostly small, and cheaper."""
    return 0.6 if rows_mixed < 4 and all(site.is_sparse for site in problem.layout.sites) else 1.0


PROTOCOL = Protocol(
    solve,
    cost,
    fits_a_budget=True,
    masked_partitions=("columns", "sum"),
    default_reason="the shares of a row are apart, and its cost is only linear in 1/eps",
)
