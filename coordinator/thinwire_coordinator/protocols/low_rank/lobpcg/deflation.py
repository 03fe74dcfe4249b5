"""Large values are found to working precision and locked, so that small ones can be seen."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from thinwire_common.arrays import Array
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank import accuracy
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.problem import SEARCH_SLOT, Problem

# One search finds Ritz values down to this part of its largest.
_RANGE = 1e-4


def resolvable(values: Array) -> int:
    """How many of these Ritz values one search should find. If it cannot be all, it is those in the
    upper half of the range: they converge in a few steps, and to nearly the last digit."""
    if values[-1] >= _RANGE * values[0]:
        return len(values)
    return int(np.sum(values >= _RANGE**0.5 * values[0]))


@dataclass(frozen=True)
class Locked:
    vectors: Array
    operand: pb.Operand | None  # from which the servers make them
    uncertainty: Uncertainty

    @classmethod
    def nothing(cls, problem: Problem) -> "Locked":
        return cls(np.zeros((0, problem.d)), None, accuracy.of_exact(np.zeros(0), 0, 0.0))

    @property
    def left_behind(self) -> float:
        """The energy that they have missed of their eigenvectors."""
        return float(self.uncertainty.energies @ self.uncertainty.outside**2)

    def with_more(self, coefficients: Array, spanned: Array, uncertainty: Uncertainty) -> "Locked":
        """`spanned` holds these vectors and then the basis that the `coefficients` combine."""
        combinations = self.and_combinations(coefficients)
        sent = codec.encode(combinations)
        return Locked(
            linalg.orthonormalise(combinations @ spanned),
            pb.Operand(value=sent, combines_slot=SEARCH_SLOT, orthonormalise=True),
            self.followed_by(uncertainty).first(len(combinations)),
        )

    def and_combinations(self, coefficients: Array) -> Array:
        """These vectors and some combinations of a search's basis, in terms of both."""
        return np.asarray(block_diag(np.eye(len(self.vectors)), coefficients))

    def followed_by(self, rest: Uncertainty) -> Uncertainty:
        """What they have left behind is an error of the rest."""
        own, rest = self.uncertainty, rest.plus(0.0, self.left_behind, self.left_behind)
        return Uncertainty(
            np.append(own.energies, rest.energies),
            np.append(own.outside, rest.outside),
            np.append(own.shifts, rest.shifts),
            block_diag(own.mixing, rest.mixing),
            rest.shares_norm,
        )
