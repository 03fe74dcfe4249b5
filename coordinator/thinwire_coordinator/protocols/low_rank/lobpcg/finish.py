"""Turns Ritz vectors into a solution. The servers know the basis, so only coefficients go down."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from thinwire_common.arrays import Array
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank import accuracy, closing
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.lobpcg.iteration import Outcome
from thinwire_coordinator.protocols.low_rank.lobpcg.search import SLOT, Search
from thinwire_coordinator.protocols.low_rank.problem import (
    BASIS_SLOT,
    ROUND_BYTES,
    Problem,
    Solution,
)
from thinwire_coordinator.protocols.rounds import Conversation

# Rounding the coefficients adds this part of the error that each vector has anyway.
_ROUNDING_PART = 0.1
# Under `sum`, the residual's estimate may add this part to the run's bytes.
_RESIDUAL_PART = 0.03


@dataclass(frozen=True)
class Found:
    """The vectors that earlier searches have locked."""

    vectors: Array
    uncertainty: Uncertainty

    @classmethod
    def nothing(cls, problem: Problem, shares_norm: float) -> "Found":
        return cls(np.zeros((0, problem.d)), accuracy.of_exact(np.zeros(0), 0, shares_norm))

    def with_locked(
        self, search: Search, outcome: Outcome, count: int
    ) -> tuple[pb.Operand, "Found"]:
        """These and the search's first vectors, and how the servers make them."""
        operand, vectors = self.combined(search, outcome, count, np.zeros(count))
        return operand, Found(vectors, self.followed_by(outcome.verdict.likely, count))

    def combined(
        self, search: Search, outcome: Outcome, count: int, errors: Array
    ) -> tuple[pb.Operand, Array]:
        own = outcome.ritz.coefficients[search.right][:count]
        coefficients = block_diag(np.eye(len(self.vectors)), own)
        sent = codec.encode(coefficients)
        if errors.all() and not len(self.vectors):
            sent = codec.round_matrix(own, search.rounding(errors, own.shape[1])).message
        operand = pb.Operand(value=sent, combines_slot=SLOT, orthonormalise=True)
        return operand, linalg.orthonormalise(codec.decode(sent) @ search.right.spanned)

    def followed_by(self, other: Uncertainty, count: int) -> Uncertainty:
        own = self.uncertainty
        return Uncertainty(
            np.append(own.energies, other.energies[:count]),
            np.append(own.outside, other.outside[:count]),
            np.append(own.shifts, other.shifts[:count]),
            block_diag(own.mixing, other.mixing[:count, :count]),
            own.shares_norm,
        )


def reserve(problem: Problem) -> float:
    """What `finish` needs of a byte budget."""
    k = problem.k
    return problem.s * (3 * ROUND_BYTES + 9 * k * (k + 4) + 4.5 * k * (k + 1) + 100)


def finish(
    problem: Problem,
    found: Found,
    search: Search,
    outcome: Outcome,
    mean: Array | None,
    energy: float,
) -> Conversation[Solution]:
    k, likely = problem.k, outcome.verdict.likely
    count = k - len(found.vectors)
    known = found.followed_by(likely, len(likely.energies))
    # A white error costs a top vector the most residual, and must not pass what it has lost anyway.
    errors = np.sqrt(likely.shifts[:count] / np.maximum(likely.energies[:count], 1e-300))
    errors = _ROUNDING_PART * np.minimum(errors, accuracy.assess(likely, count).angles).clip(max=1)
    operand, basis = found.combined(search, outcome, count, errors * bool(problem.eps))
    operand.slot = BASIS_SLOT
    tail = max(outcome.verdict.tail, 0.0)
    values = np.sqrt(known.energies[:k])
    if problem.layout.partition == "rows" and problem.run.is_masked:
        solution = yield from closing.measure_masked_rows(problem, operand, basis, values, energy)
    elif problem.layout.partition == "rows":
        solution = yield from closing.measure_rows(problem, operand, basis, not search.terms.single)
    else:
        size = math.sqrt(
            _RESIDUAL_PART * problem.run.spent / (problem.s * closing.sketch_bytes(problem))
        )
        solution = yield from closing.measure_residual(
            problem, operand, basis, values, tail, size, energy
        )
    is_met = outcome.verdict.is_met or (outcome.is_finished and not problem.eps)
    facts = {
        "sketch_sizes": [len(likely.energies)],
        "eps_reached": is_met or outcome.verdict.meets_eps,
    }
    known = dataclasses.replace(known, energies=np.append(solution.values**2, known.energies[k:]))
    return dataclasses.replace(
        solution, facts=solution.facts | facts, mean=mean, uncertainty=known, holds_angle=is_met
    )
