"""A block conjugate gradient eigensolver (LOBPCG, Knyazev 2001) on rounded messages. Any partition.

    down  W        new directions, at about two bits an entry
    up    the coordinates of their images in the search space, which extend the Ritz problem
    down  C        the Ritz vectors' coefficients
    up    what each site has not yet sent of their residuals, at about three bits an entry

The block has k + 4 vectors. The residuals become the next W, less those that have converged. Under
`rows` the operator is A^T A. Otherwise it is A, and a left and a right basis grow in turn. Only
sums over the sites are used, except by the start: coresets under `rows`, and `power` otherwise.
Where steps can share a round, the four messages make one: see `foresight`.
A masked run under `rows` starts from random vectors.

Guarantee: residuals bound each component's angle, unless a larger direction has stayed hidden,
which random guard vectors make unlikely. Cost: about 6 s d bits for each vector and iteration, with
n + d for d unless the partition is `rows`. Every iteration gains a constant factor.

A search runs in single precision where that suffices, and is repeated in double where it does not.
Small values drown in A^T A, so large ones are then locked and the search starts again without them.
"""

import dataclasses
import math

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import LimitError
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec, handshake
from thinwire_coordinator.protocols.batches import together
from thinwire_coordinator.protocols.low_rank import accuracy, costs
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.interface import EVERY_PARTITION, Protocol
from thinwire_coordinator.protocols.low_rank.lobpcg import finish, precision, start
from thinwire_coordinator.protocols.low_rank.lobpcg.iteration import Iteration, Outcome
from thinwire_coordinator.protocols.low_rank.lobpcg.precision import Precision
from thinwire_coordinator.protocols.low_rank.lobpcg.search import SLOT, Search
from thinwire_coordinator.protocols.low_rank.lobpcg.start import Start
from thinwire_coordinator.protocols.low_rank.lobpcg.stopping import Goal
from thinwire_coordinator.protocols.low_rank.power import protocol as power
from thinwire_coordinator.protocols.low_rank.problem import (
    MEAN_SLOT,
    NEGLIGIBLE,
    Problem,
    Solution,
)
from thinwire_coordinator.protocols.masked import moments
from thinwire_coordinator.protocols.rounds import Conversation
from thinwire_coordinator.protocols.setup import standardise

# The basis holds the Ritz vectors, the steps that led to them, and this many blocks less two.
_BLOCKS = 4
# A rough search centres on means that are rounded by this many standard deviations. That adds only
# its square to A^T A, which is below single precision's own error.
_ROUGH_MEANS = pb.MeanRounding(error=1e100, deviations=2.0**-12)
# Under masks the deviations are not known yet. This part of a typical mean is fine enough unless
# the means are some tens of deviations from zero.
_ROUGH_MASKED_MEANS = 2.0**-17
# The part of eps that the noise of a rough search's coordinates may cost.
_NOISE_PART = 0.1
# One search finds energies down to this part of its largest to working precision.
_STAGE_RANGE = 1e-4

# For the predicted cost: the bits that an entry of each vector takes in all, both ways, for a
# start and for each halving of the error.
_START_BITS = 12
_BITS_A_HALVING = {"rows": 3.5, "columns": 2.5, "sum": 2.5}
# Masked words do not compress. These are bits for each iteration, the start included.
_MASKED_BITS = {"rows": 8.0, "columns": 5.0, "sum": 5.0}
_HALVINGS_AN_ITERATION = 1.2
_WORKING_PRECISION = 1e-12


def solve(problem: Problem) -> Conversation[Solution]:
    angle = (math.radians(problem.task.angle) or math.inf) if problem.eps else 0.0
    centring, starting = _centre(problem, is_exact=problem.lossless), start.begin(problem, angle)
    if _needs_common_mean(problem):
        (mean, energy), (first, seen) = (yield from centring), (yield from starting)
    else:
        (mean, energy), (first, seen) = yield from together(problem.run, centring, starting)
    norm = math.sqrt(energy * (problem.s if problem.layout.partition == "sum" else 1))
    scales = seen or start.guessed_scales(problem, energy, norm)
    whole_energy = energy if scales.is_blind else 0.0
    goal = Goal(problem.k, angle, problem.eps, scales.tail, norm, whole_energy)
    fineness = precision.first(problem, goal, scales, finish.reserve(problem))
    if not (fineness.single or problem.lossless) and mean is not None:
        mean, energy = yield from _centre(problem, is_exact=True)
    locked: pb.Operand | None = None
    found = finish.Found.nothing(problem, goal.shares_norm)
    while True:
        search = _search(problem, first, fineness, locked, found.vectors)
        outcome = yield from Iteration(search, fineness.goal, fineness, first).run()
        is_random = scales.is_blind and not len(first.vectors) and search.right.size == first.size
        if is_random and not outcome.is_finished:
            raise LimitError(limits.BUDGET_TOO_SMALL)
        count = _finished_vectors(search, fineness, outcome)
        vectors = outcome.ritz.coefficients[search.right] @ search.right.basis
        if count == fineness.goal.count:
            return (yield from finish.finish(problem, found, search, outcome, mean, energy))
        if count:
            locked, found = found.with_locked(search, outcome, count)
        elif fineness.single and mean is not None:
            mean, energy = yield from _centre(problem, is_exact=True)
        errors = np.full(len(vectors), 0.1) if count else outcome.verdict.likely.outside
        first = start.again(
            linalg.project_out(vectors[count:], found.vectors),
            errors[count:],
            problem.k - len(found.vectors),
        )
        fineness = precision.finer(fineness, count)


def _needs_common_mean(problem: Problem) -> bool:
    return problem.task.centre and problem.layout.partition == "rows"


def _centre(problem: Problem, is_exact: bool) -> Conversation[tuple[Array | None, float]]:
    """The mean, if the servers now hold it, and the sum of the shares' energies."""
    run, layout = problem.run, problem.layout
    if run.is_masked:
        return (yield from _centre_masked(problem, is_exact))
    if not _needs_common_mean(problem):
        replies = yield from run.ask("energy", pb.Moments(), pb.ColumnMoments)
        return None, sum(reply.energy for reply in replies)
    rounding = standardise.EXACT if is_exact else _ROUGH_MEANS
    if problem.known.is_centred:  # so the energies that come with the means are about another one
        means, _ = yield from standardise.fetch_means(run, layout, rounding)
        energy = problem.known.energy
    else:
        means, energy = yield from standardise.fetch_means(run, layout, rounding)
        offsets = (np.array(means.own) - means.whole) * problem.weights
        energy += float(layout.counts @ np.vecdot(offsets, offsets))
    fine = codec.encode_fine(means.whole, means.errors)
    yield from run.tell("centre", pb.Standardise(mean=fine, mean_slot=MEAN_SLOT))
    problem.known.is_centred, problem.known.energy, problem.known.spectra = True, energy, None
    return codec.decode_fine(fine), energy


def _centre_masked(problem: Problem, is_exact: bool) -> Conversation[tuple[Array | None, float]]:
    run, known = problem.run, problem.known
    if not _needs_common_mean(problem):
        return None, (yield from moments.energy(run))
    if known.exact_mean is None and not is_exact:
        mean, error = yield from moments.rough_means(run, problem.layout, _ROUGH_MASKED_MEANS)
        mean = yield from standardise.subtract(run, mean, error, MEAN_SLOT)
        energy = yield from moments.energy(run, single=True)
        if problem.n * problem.d * error**2 <= _ROUGH_MEANS.deviations**2 * energy:
            return mean, energy
    if known.exact_mean is None:
        mean = yield from moments.means(run, problem.layout)
        known.exact_mean = yield from standardise.subtract(run, mean, 0.0, MEAN_SLOT)
    return known.exact_mean, (yield from moments.energy(run))


def _search(
    problem: Problem, first: Start, fineness: Precision, locked: pb.Operand | None, vectors: Array
) -> Search:
    terms = pb.SearchTerms(
        two_sided=problem.layout.partition != "rows",
        single=fineness.single,
        capacity=_BLOCKS * first.size,
        seed=problem.run.seed("search", len(vectors), fineness.is_rough),
        less_coreset=first.coreset is not None,
        locked=locked,
        slot=SLOT,
        columns=problem.d,
    )
    return Search(
        problem, terms, vectors, first.coreset, fineness.arithmetic, fineness.goal.shares_norm
    )


def _finished_vectors(search: Search, fineness: Precision, outcome: Outcome) -> int:
    """How many of the wanted vectors no further search could improve as needed."""
    goal, energies = fineness.goal, outcome.verdict.likely.energies
    if outcome.is_finished and fineness.is_rough and _guessed_too_coarsely(goal, outcome):
        return 0
    if not outcome.is_finished or (outcome.verdict.is_met and _is_resolved(search, goal, energies)):
        return goal.count
    if fineness.is_rough:
        return 0
    if search.terms.two_sided or energies[0] <= NEGLIGIBLE * goal.shares_norm**2:
        return goal.count
    within = int(np.sum(energies[: goal.count] >= _STAGE_RANGE * energies[0]))
    if within == goal.count:
        return within
    if goal.angle:  # what is locked must first be exact
        return 0
    # Close neighbours stay on one side of the cut.
    return 1 + int(np.argmin(energies[1 : within + 1] / energies[:within]))


def _guessed_too_coarsely(goal: Goal, outcome: Outcome) -> bool:
    """A blind start rounds its first coordinates before it knows how little eps allows."""
    if not goal.energy:
        return False
    noise, values = outcome.ritz.noise[: goal.count], outcome.ritz.values[: goal.count]
    loss = float(np.sum(noise * (noise / np.maximum(values, noise))))
    return loss > _NOISE_PART * goal.eps * outcome.verdict.tail


def _is_resolved(search: Search, goal: Goal, energies: Array) -> bool:
    """Values that drown in A^T A look like zeros, and like a tie."""
    noise = accuracy.ARITHMETIC * goal.shares_norm * math.sqrt(energies[0])
    return search.terms.two_sided or bool(energies[goal.count - 1] > 100 * noise)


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
    coordinates = 5 * min(_BLOCKS * size, problem.d) * len(sides) * iterations
    total = costs.numbers(problem, size, sum(sides) * bits / 8 + coordinates, 1)
    total = dataclasses.replace(total, largest=_BLOCKS * size * max(problem.d, *sides[1:], 0))
    each = len(sides) * (1 if problem.run.takes_batches else 2)
    total += costs.rounds(problem, 5 + each * iterations) + costs.means(problem)
    if partition == "rows" or problem.task.lossless or problem.guess is not None:
        return total
    return total + power.cost(start.roughly(problem))


PROTOCOL = Protocol(
    solve,
    cost,
    is_accurate=True,
    fits_a_budget=True,
    holds_angles=True,
    finds_mean=True,
    needs_matched_rows=True,
    masked_partitions=EVERY_PARTITION,
    revision=handshake.BLOCK_ITERATION,
    reveals_too_much=lambda problem: problem.k > problem.most_vectors,
)
