"""What a low-rank protocol declares: how it solves, what it costs and what it can do."""

from collections.abc import Callable
from dataclasses import dataclass

from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.problem import Problem, Solution
from thinwire_coordinator.protocols.rounds import Conversation

EVERY_PARTITION = ("rows", "columns", "sum")


@dataclass(frozen=True)
class Protocol:
    solve: Callable[[Problem], Conversation[Solution]]
    cost: Callable[[Problem], Cost]
    partitions: tuple[str, ...] = EVERY_PARTITION
    # It can reach working precision, so `auto` considers it for eps = 0.
    is_accurate: bool = False
    # It keeps to --max-bytes by rounding more coarsely.
    fits_a_budget: bool = False
    # It can go on until 1 + eps is proved.
    certifies: bool = False
    # It goes on until every component is within --angle. It also refines others' answers.
    holds_angles: bool = False
    # Under `rows`, it finds the column means along its way, and returns them in its solution.
    finds_mean: bool = False
    # It multiplies without a sketch, so the sites must first agree on one order of the rows.
    needs_matched_rows: bool = False
    # The partitions under which it needs nothing but sums over the sites.
    masked_partitions: tuple[str, ...] = ()
    # Some of the sites' rows leave them as they are. It runs only when it is named.
    sends_rows: bool = False
    # The least revision of a server that knows its steps.
    revision: int = 0
    # Whether it would solve this problem without iterating, so that its cost is known.
    is_direct: Callable[[Problem], bool] = lambda _: False
    # Whether it would give away more than a site allows, or than is needed. `auto` then avoids it.
    reveals_too_much: Callable[[Problem], bool] = lambda _: False
    # For eps > 0, `auto` takes the first protocol that fits the partition and gives a reason here.
    default_reason: str = ""
