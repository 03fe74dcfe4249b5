"""Predicts each protocol's cost from shapes alone, and picks one."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from thinwire_common import limits
from thinwire_common.errors import InputError
from thinwire_coordinator.protocols.low_rank import costs
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.exact import lanczos, tsqr
from thinwire_coordinator.protocols.low_rank.fss import protocol as fss
from thinwire_coordinator.protocols.low_rank.one_shot import adaptive_compress, bwz, kvw
from thinwire_coordinator.protocols.low_rank.power import protocol as power
from thinwire_coordinator.protocols.low_rank.problem import Problem, Solution
from thinwire_coordinator.protocols.rounds import Conversation

ANY = ("rows", "columns", "sum")
# An exact route this cheap is taken whatever eps allows.
_SMALL_BYTES = 24_000


@dataclass(frozen=True)
class Protocol:
    solve: Callable[[Problem], Conversation[Solution]]
    cost: Callable[[Problem], Cost]
    partitions: tuple[str, ...] = ANY
    is_accurate: bool = False  # can reach working precision
    fits_a_budget: bool = False
    certifies: bool = False


PROTOCOLS = {
    "fss": Protocol(fss.solve, costs.of_fss, ("rows",), fits_a_budget=True, certifies=True),
    "power": Protocol(power.solve, costs.of_power, fits_a_budget=True),
    "kvw": Protocol(kvw.solve, costs.of_kvw),
    "adaptive-compress": Protocol(adaptive_compress.solve, costs.of_adaptive_compress),
    "bwz": Protocol(bwz.solve, costs.of_bwz),
    "lanczos": Protocol(lanczos.solve, costs.of_lanczos, is_accurate=True),
    "tsqr": Protocol(tsqr.solve, costs.of_tsqr, ("rows",), is_accurate=True, certifies=True),
}


@dataclass(frozen=True)
class Choice:
    name: str
    reason: str
    problem: Problem


def objection(name: str, partition: str, eps: float, certify: bool) -> str | None:
    """Why a protocol cannot serve a request, with the names of those that can."""

    def fitting(test: Callable[[Protocol], bool]) -> str:
        names = [n for n, p in PROTOCOLS.items() if partition in p.partitions and test(p)]
        return ", ".join(names)

    if name not in PROTOCOLS:
        return f"there is no protocol {name!r}; choose from auto, {', '.join(PROTOCOLS)}"
    protocol = PROTOCOLS[name]
    if partition not in protocol.partitions:
        return f"{name} does not fit --partition {partition}; these do: {fitting(lambda _: True)}"
    if not eps and not protocol.is_accurate:
        return f"{name} needs --eps above 0; for --eps 0 use {fitting(lambda p: p.is_accurate)}"
    if certify and not protocol.certifies:
        return f"{name} cannot --certify; use {fitting(lambda p: p.certifies)}"
    return None


def choose(problem: Problem) -> Choice:
    name = problem.task.protocol or "auto"
    if name != "auto":
        if reason := too_large(name, PROTOCOLS[name].cost(problem), problem):
            raise InputError(reason)
        return Choice(name, "it was asked for", problem)
    by_rows = problem.layout.partition == "rows"
    exact = dataclasses.replace(problem, lossless=True)
    routes = ["tsqr"] if by_rows and not _tsqr_is_barred(problem) else []
    routes += [] if problem.task.certify and routes else ["lanczos"]
    prices = {route: PROTOCOLS[route].cost(exact) for route in routes}
    route = min(prices, key=lambda r: (prices[r].largest > limits.MATRIX_ENTRIES, prices[r].bytes))
    if not problem.eps:
        return Choice(route, "it is the cheaper route to working precision", exact)
    is_direct = route == "tsqr" or lanczos.goes_direct(exact)
    if is_direct and prices[route].bytes <= min(_SMALL_BYTES, problem.run.remaining / 1.5):
        return Choice(route, "the problem is so small that the exact answer costs little", exact)
    if not by_rows:
        reason = "the shares of a row are apart, and its cost is only linear in 1/eps"
        return Choice("power", reason, problem)
    may_be_whole = "tsqr" in prices and not problem.run.spec.max_bytes
    if may_be_whole and costs.of_tsqr(problem).bytes < costs.of_fss(problem).bytes:
        return Choice("tsqr", "k is so near d that a coreset would save nothing", problem)
    return Choice("fss", "each site holds whole rows, so a few of its directions suffice", problem)


def too_large(name: str, cost: Cost, problem: Problem) -> str | None:
    if cost.largest > limits.MATRIX_ENTRIES:
        return (
            f"{name} would need a matrix of {cost.largest:,} entries, and the limit is "
            f"{limits.MATRIX_ENTRIES:,}; raise --eps, set --sketch-size or use --protocol auto"
        )
    if not PROTOCOLS[name].fits_a_budget and cost.bytes > 2 * problem.run.remaining:
        return (
            f"{name} cannot adapt to --max-bytes and would need about {math.ceil(cost.bytes):,} "
            "bytes; use --protocol auto"
        )
    return None


def plan(problem: Problem) -> dict[str, object]:
    choice, task, plans = choose(problem), problem.task, []
    for name, protocol in PROTOCOLS.items():
        entry: dict[str, object] = {"protocol": name, "rounds": None, "bytes": None}
        entry["objection"] = objection(name, problem.layout.partition, task.eps, task.certify)
        if entry["objection"] is None:
            cost = protocol.cost(choice.problem if name == choice.name else problem)
            entry.update(rounds=cost.rounds, bytes=round(cost.bytes) + problem.run.spent)
            entry["objection"] = too_large(name, cost, problem)
        plans.append(entry)
    return {"protocol": choice.name, "reason": choice.reason, "plans": plans}


def _tsqr_is_barred(problem: Problem) -> bool:
    """A share with no more rows than columns can be read back from its triangle."""
    small = np.flatnonzero(problem.layout.counts <= problem.d + 1)
    return any(problem.layout.sites[index].withholds_raw for index in small)
