"""What a kind of row that the sample has missed altogether could do to the answer.

Missed rows of energy U add a matrix of trace U to the Gram matrix. Turning the components by an
angle t gains at most U sin t on those rows, and loses at least g sin^2 t on the rest, where g is
the gap below the last component's energy. The most that the difference can be is the harm.
"""

import math
from dataclasses import dataclass

import numpy as np

from thinwire_coordinator.protocols.low_rank import accuracy
from thinwire_coordinator.protocols.low_rank.accuracy import Uncertainty
from thinwire_coordinator.protocols.low_rank.entrywise.fitting import Fit


@dataclass(frozen=True)
class Unseen:
    energy: float
    last: float  # the energy of the last component
    neighbour: float  # and of the next direction

    @classmethod
    def beside(cls, found: Fit, energy: float) -> "Unseen":
        last, *neighbours = (found.values[found.k - 1 :] ** 2).tolist()
        return cls(energy, last, neighbours[0]) if neighbours else cls(0.0, last, 0.0)

    @property
    def harm(self) -> float:
        """To the residual, beyond the best."""
        gap = self.last - self.neighbour
        return self.energy**2 / (4 * gap) if self.energy < 2 * gap else self.energy - gap

    def excess(self, allowed_harm: float) -> float:
        """How many times too large the energy is."""
        gap = self.last - self.neighbour
        harmless = 2 * math.sqrt(gap * allowed_harm) if allowed_harm < gap else allowed_harm + gap
        return self.energy / harmless if harmless else math.inf if self.energy else 0.0

    def widen(self, known: Uncertainty) -> Uncertainty:
        outside = accuracy.turn(
            np.full_like(known.energies, self.energy / 2),
            known.energies - self.neighbour - self.energy,
        )
        return known.plus(outside, self.energy, 0.0)
