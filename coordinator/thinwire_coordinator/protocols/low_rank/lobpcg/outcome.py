"""Where a search stands, and why it has ended."""

import enum
from dataclasses import dataclass

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.search_space import Side
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Residuals, Ritz, Search
from thinwire_coordinator.protocols.low_rank.lobpcg.stopping import Goal, Verdict


class Ending(enum.Enum):
    SETTLED = enum.auto()  # it has met its goal, or the noise
    SLOW = enum.auto()  # another start would be quicker
    COARSE = enum.auto()  # single precision will not do
    OUT_OF_BYTES = enum.auto()


@dataclass(frozen=True)
class Outcome:
    search: Search
    goal: Goal  # as far as one search can take it
    ritz: Ritz
    residuals: dict[Side, Residuals]
    verdict: Verdict
    wanted: Array  # the residuals that are to become directions
    is_complete: bool  # no eigenvalue above the wanted ones can have been missed
    steps: int
    ending: Ending | None = None

    @property
    def can_improve(self) -> Array:
        """The vectors that fall short of their targets, and not merely by noise."""
        targets = self.verdict.targets
        falls_short = [own.bounds > targets[side] for side, own in self.residuals.items()]
        return np.asarray(np.any(falls_short, axis=0) & ~self.verdict.near_noise)

    @property
    def is_near_noise(self) -> bool:
        return not self.can_improve[: self.goal.count].any()

    @property
    def is_sound(self) -> bool:
        return self.is_complete and self.ending is Ending.SETTLED and self.verdict.is_met
