"""What a run of `lobpcg` is predicted to send, for a spectrum with fair gaps."""

import dataclasses
import math

from thinwire_coordinator.protocols.low_rank import costs
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.lobpcg import start
from thinwire_coordinator.protocols.low_rank.lobpcg.search import LEAST_BLOCKS
from thinwire_coordinator.protocols.low_rank.power import protocol as power
from thinwire_coordinator.protocols.low_rank.problem import Problem

# The bits that an entry of each vector takes in all, both ways, for a start and for each halving
# of the error.
_START_BITS = 12
_BITS_A_HALVING = {"rows": 3.5, "columns": 2.5, "sum": 2.5}
# Masked words do not compress. These are bits for each iteration, the start included.
_MASKED_BITS = {"rows": 8.0, "columns": 5.0, "sum": 5.0}
_HALVINGS_AN_ITERATION = 1.2
_WORKING_PRECISION = 1e-12


def cost(problem: Problem) -> Cost:
    partition, size = problem.layout.partition, start.block_size(problem)
    error = min(math.radians(problem.task.angle) or 1, math.sqrt(problem.eps)) or _WORKING_PRECISION
    halvings = max(math.log2(0.3 / error), 1)
    iterations = math.ceil(halvings / _HALVINGS_AN_ITERATION) + 1
    sides = [int(problem.effective_columns)] + [problem.n] * (partition != "rows")
    bits = _START_BITS + _BITS_A_HALVING[partition] * halvings
    if problem.run.is_masked:
        bits = _MASKED_BITS[partition] * iterations
    if problem.task.lossless:
        bits = 16 * costs.EXACT_BYTES * iterations
    coordinates = 5 * min(LEAST_BLOCKS * size, problem.d) * len(sides) * iterations
    total = costs.numbers(problem, size, sum(sides) * bits / 8 + coordinates, 1)
    total = dataclasses.replace(total, largest=LEAST_BLOCKS * size * max(problem.d, *sides[1:], 0))
    each = len(sides) * (1 if problem.run.takes_batches else 2)
    total += costs.rounds(problem, 5 + each * iterations) + costs.means(problem)
    if partition == "rows" or problem.task.lossless or problem.guess is not None:
        return total
    return total + power.cost(start.roughly(problem))
