"""Where a search stands, and why it has ended."""

import enum
from dataclasses import dataclass

from thinwire_common.arrays import Array
from thinwire_common.methods.search_space import Side
from thinwire_coordinator.protocols.low_rank.lobpcg.search import Residuals, Ritz, Search
from thinwire_coordinator.protocols.low_rank.lobpcg.stopping import Goal, Verdict


class Ending(enum.Enum):
    SETTLED = enum.auto()  # it has met its goal, or the noise
    SLOW = enum.auto()  # another start would be quicker
    STEEP = enum.auto()  # single precision cannot see the smaller values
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
