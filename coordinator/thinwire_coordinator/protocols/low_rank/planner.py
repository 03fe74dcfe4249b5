"""Predicts each protocol's cost from shapes alone, and picks one."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

from thinwire_common import limits
from thinwire_common.errors import InputError
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_coordinator.protocols.low_rank.catalogue import NAMES, protocols
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.interface import Protocol
from thinwire_coordinator.protocols.low_rank.problem import Problem

# An exact route this cheap is taken whatever eps allows.
_SMALL_BYTES = 24_000


@dataclass(frozen=True)
class Choice:
    name: str
    reason: str
    problem: Problem

    @property
    def protocol(self) -> Protocol:
        return protocols()[self.name]


def asked_for(task: LowRankTask) -> Protocol | None:
    """The protocol that the task names, unless it leaves the choice open or names none known."""
    return protocols().get(task.protocol)


def objection(name: str, partition: str, eps: float, certify: bool) -> str | None:
    """Why a protocol cannot serve a request, with the names of those that can."""

    def fitting(test: Callable[[Protocol], bool]) -> str:
        return ", ".join(n for n, protocol in _fitting(partition).items() if test(protocol))

    if name not in NAMES:
        return f"there is no protocol {name!r}; choose from auto, {', '.join(NAMES)}"
    protocol = protocols()[name]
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
        if reason := too_large(name, protocols()[name].cost(problem), problem):
            raise InputError(reason)
        return Choice(name, "it was asked for", problem)
    exact = dataclasses.replace(problem, lossless=True)
    routes = _exact_routes(problem)
    cheapest = min(routes, key=lambda route: _preference(routes[route], exact))
    if not problem.eps:
        return Choice(cheapest, "it is the cheaper route to working precision", exact)
    small = min(_SMALL_BYTES, problem.run.remaining / 1.5)
    if routes[cheapest].is_direct(exact) and routes[cheapest].cost(exact).bytes <= small:
        return Choice(cheapest, "the problem is so small that the exact answer costs little", exact)
    name, default = next(
        (name, protocol)
        for name, protocol in _fitting(problem.layout.partition).items()
        if protocol.default_reason
    )
    if problem.layout.partition == "rows" and not problem.run.spec.max_bytes:
        for other, route in routes.items():
            if route.is_direct(problem) and route.cost(problem).bytes < default.cost(problem).bytes:
                return Choice(other, "k is so near d that a coreset would save nothing", problem)
    return Choice(name, default.default_reason, problem)


def too_large(name: str, cost: Cost, problem: Problem) -> str | None:
    if cost.largest > limits.MATRIX_ENTRIES:
        return (
            f"{name} would need a matrix of {cost.largest:,} entries, and the limit is "
            f"{limits.MATRIX_ENTRIES:,}; raise --eps, set --sketch-size or use --protocol auto"
        )
    if not protocols()[name].fits_a_budget and cost.bytes > 2 * problem.run.remaining:
        return (
            f"{name} cannot adapt to --max-bytes and would need about {math.ceil(cost.bytes):,} "
            "bytes; use --protocol auto"
        )
    return None


def plan(problem: Problem) -> dict[str, object]:
    choice, task, plans = choose(problem), problem.task, []
    for name, protocol in protocols().items():
        entry: dict[str, object] = {"protocol": name, "rounds": None, "bytes": None}
        entry["objection"] = objection(name, problem.layout.partition, task.eps, task.certify)
        if entry["objection"] is None:
            cost = protocol.cost(choice.problem if name == choice.name else problem)
            entry.update(rounds=cost.rounds, bytes=round(cost.bytes) + problem.run.spent)
            entry["objection"] = too_large(name, cost, problem)
        plans.append(entry)
    return {"protocol": choice.name, "reason": choice.reason, "plans": plans}


def _fitting(partition: str) -> dict[str, Protocol]:
    return {name: p for name, p in protocols().items() if partition in p.partitions}


def _exact_routes(problem: Problem) -> dict[str, Protocol]:
    routes = {
        name: protocol
        for name, protocol in _fitting(problem.layout.partition).items()
        if protocol.is_accurate and not protocol.reveals_withheld_rows(problem)
    }
    certifying = {name: protocol for name, protocol in routes.items() if protocol.certifies}
    return certifying if problem.task.certify and certifying else routes


def _preference(protocol: Protocol, problem: Problem) -> tuple[bool, float, bool]:
    """The least is best: within the limits, then cheap, then with a proof."""
    cost = protocol.cost(problem)
    return cost.largest > limits.MATRIX_ENTRIES, cost.bytes, not protocol.certifies
