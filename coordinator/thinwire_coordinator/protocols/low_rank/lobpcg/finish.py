"""Turns Ritz vectors into a solution. The servers know the basis, so only coefficients go down."""

import dataclasses
import math

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank import accuracy, closing
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.lobpcg.centring import Centring
from thinwire_coordinator.protocols.low_rank.lobpcg.deflation import Locked
from thinwire_coordinator.protocols.low_rank.lobpcg.outcome import Outcome
from thinwire_coordinator.protocols.low_rank.lobpcg.rounding import COEFFICIENT_PART
from thinwire_coordinator.protocols.low_rank.problem import BASIS_SLOT, SEARCH_SLOT, Solution
from thinwire_coordinator.protocols.rounds import Conversation

# Under `sum`, the residual's estimate may add this part to the run's bytes.
_RESIDUAL_PART = 0.03


def finish(
    locked: Locked, outcome: Outcome, centre: Centring, single: bool
) -> Conversation[Solution]:
    problem, verdict = outcome.search.problem, outcome.verdict
    operand, basis, turned = _basis(locked, outcome)
    known = locked.followed_by(verdict.likely.plus(turned, 0.0, 0.0))
    values = np.sqrt(known.energies[: problem.k])
    solution = yield from _measure(outcome, operand, basis, values, centre.energy, single)
    known = dataclasses.replace(
        known, energies=np.append(solution.values**2, known.energies[problem.k :])
    )
    is_complete = outcome.is_complete and outcome.goal.count + len(locked.vectors) == problem.k
    if len(known.energies) == problem.k < problem.d:
        known = _with_unseen(known, solution.residual)
        is_complete &= bool(2 * solution.residual <= max(known.energies[-2], outcome.search.zero))
    is_exact = not problem.eps and outcome.is_near_noise
    facts = {
        "sketch_sizes": [len(verdict.likely.energies)],
        "eps_reached": is_complete and (verdict.meets_eps or is_exact),
    }
    return dataclasses.replace(
        solution,
        facts=solution.facts | facts,
        mean=centre.mean,
        uncertainty=known,
        holds_angle=verdict.is_met or is_exact,
        may_have_missed=not is_complete,
    )


def _with_unseen(known: Uncertainty, residual: float) -> Uncertainty:
    """With no guard vector, only the residual bounds the next energy."""
    more = (
        np.append(known.energies, 0),
        np.append(known.outside, 0),
        np.append(known.shifts, residual),
    )
    return Uncertainty(*more, np.pad(known.mixing, (0, 1)), known.shares_norm)


def _basis(locked: Locked, outcome: Outcome) -> tuple[pb.Operand, Array, Array]:
    """The operand from which the servers make the components, what they make, and how far its
    rounding has turned each vector of the block."""
    search, likely = outcome.search, outcome.verdict.likely
    count = search.problem.k - len(locked.vectors)
    # A white error costs a top vector the most residual, and must not pass what it has lost anyway.
    errors = np.sqrt(likely.shifts[:count] / np.maximum(likely.energies[:count], 1e-300))
    errors = COEFFICIENT_PART * np.minimum(errors, accuracy.assess(likely, count).angles).clip(
        max=1
    )
    coefficients = locked.and_combinations(outcome.ritz.coefficients[search.right][:count])
    sent = codec.encode(coefficients)
    if errors.all() and search.problem.eps and not len(locked.vectors):
        sent = codec.round_matrix(coefficients, search.rounding(errors, search.right.size)).message
    operand = pb.Operand(
        value=sent, slot=BASIS_SLOT, combines_slot=SEARCH_SLOT, orthonormalise=True
    )
    received = codec.decode(sent)
    # Straightening passes a part of each vector's error on to the later ones.
    turned = np.linalg.norm(linalg.orthonormalise(received) - coefficients, axis=1)[-count:]
    basis = linalg.orthonormalise(received @ search.right.spanned)
    return operand, basis, linalg.pad_rows(turned, len(likely.energies))


def _measure(
    outcome: Outcome, operand: pb.Operand, basis: Array, values: Array, energy: float, single: bool
) -> Conversation[Solution]:
    problem = outcome.search.problem
    if problem.layout.partition != "rows":
        entries = _RESIDUAL_PART * problem.run.spent / (problem.s * closing.sketch_bytes(problem))
        tail, size = max(outcome.verdict.tail, 0.0), math.sqrt(entries)
        return (
            yield from closing.measure_residual(problem, operand, basis, values, tail, size, energy)
        )
    if problem.run.is_masked:
        return (yield from closing.measure_masked_rows(problem, operand, basis, values, energy))
    solution = yield from closing.measure_rows(problem, operand, basis, unsquared=not single)
    if single:  # it has measured them less finely than the search may have
        return dataclasses.replace(solution, values=values, rotation=np.eye(problem.k))
    return solution
