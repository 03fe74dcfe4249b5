"""Predicts each protocol's cost from shapes alone, and picks one."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

from thinwire_common import limits
from thinwire_common.errors import InputError, PeerError, RefusedError
from thinwire_common.mentions import opt
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_coordinator.protocols.layout import outdated_servers
from thinwire_coordinator.protocols.low_rank import costs
from thinwire_coordinator.protocols.low_rank.catalogue import NAMES, protocols
from thinwire_coordinator.protocols.low_rank.costs import Cost
from thinwire_coordinator.protocols.low_rank.interface import Protocol
from thinwire_coordinator.protocols.low_rank.problem import SMALL_BYTES, Problem, changed

# At this eps and below, sketches and coresets must be so long that iterating costs less.
FINE_EPS = 2e-4
# An exact route cannot adapt to a byte budget, so the budget must be this many times its price.
_BUDGET_MARGIN = 1.5
# An exact route's price is known, and an adaptive one's is a guess that tends to be low.
# The price of whole shares is that of numbers which do not compress.
_EXACT_BIAS = {"rows": 1.3, "columns": 2, "sum": 2}
# With a byte budget below this part of its price, iterating gains less than a sketch does.
_LEAST_BUDGET = 0.6


@dataclass(frozen=True)
class Choice:
    name: str
    reason: str
    problem: Problem
    refiner: Protocol | None = None  # goes on from the answer until --angle is met
    fallback: Protocol | None = None  # goes on from an answer that has not reached eps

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
        return (
            f"{name} does not fit {opt.partition(partition)}; these do: {fitting(lambda _: True)}"
        )
    if not eps and not protocol.is_accurate:
        return (
            f"{name} needs {opt.eps} above 0; for {opt.eps(0)} use "
            f"{fitting(lambda p: p.is_accurate)}"
        )
    if certify and not protocol.certifies:
        return f"{name} cannot {opt.certify}; use {fitting(lambda p: p.certifies)}"
    return None


def objection_to_masks(name: str, partition: str) -> str | None:
    able = [n for n, protocol in protocols().items() if partition in protocol.masked_partitions]
    if name in able:
        return None
    return f"{name} cannot be masked under {opt.partition(partition)}; use {' or '.join(able)}"


def choose(problem: Problem) -> Choice:
    choice = _automatic(problem) if problem.is_auto else _named(problem)
    for protocol in (choice.protocol, choice.refiner):
        if protocol and (why := _needs_upgrade(protocol, problem)):
            raise PeerError(why)
    return choice


def _named(problem: Problem) -> Choice:
    choice = _as_if_named(problem.task.protocol, problem)
    if reason := _withheld(choice.name, problem):
        raise RefusedError(reason)
    if reason := too_large(choice.name, choice.protocol.cost(choice.problem), problem):
        raise InputError(reason)
    return choice


def _withheld(name: str, problem: Problem) -> str | None:
    return problem.objection_to_real_rows(name) if protocols()[name].sends_rows else None


def _as_if_named(name: str, problem: Problem) -> Choice:
    protocol = protocols()[name]
    problem = dataclasses.replace(problem, task=changed(problem.task, protocol=name))
    if problem.task.angle and protocol.is_accurate and not protocol.holds_angles:
        problem = _exactly(problem)
    return _refined(Choice(name, "it was asked for", problem))


def _automatic(problem: Problem) -> Choice:
    if problem.run.is_masked:
        return _masked(problem)
    exact, task = _exactly(problem), problem.task
    routes = _exact_routes(exact)
    cheapest = min(routes, key=lambda route: _preference(routes[route], exact))
    if not problem.eps:
        return Choice(cheapest, "it is the cheapest route to working precision", exact)
    price, is_direct = routes[cheapest].cost(exact).bytes, routes[cheapest].is_direct(exact)
    if is_direct and price <= min(SMALL_BYTES, problem.run.remaining / _BUDGET_MARGIN):
        return Choice(cheapest, "the problem is so small that the exact answer costs little", exact)
    choice = _approximate(problem)
    usual = _cost(choice).bytes
    if problem.layout.partition == "rows" and not (problem.run.spec.max_bytes or task.angle):
        for other, route in routes.items():
            if route.is_direct(problem) and route.cost(problem).bytes < usual:
                return Choice(other, "k is so near d that a coreset would save nothing", problem)
    bias = _EXACT_BIAS[problem.layout.partition]
    is_cheaper = price < min(usual * bias, problem.run.remaining / _BUDGET_MARGIN)
    if is_direct and is_cheaper and not problem.layout.rows_by_label:
        return Choice(
            cheapest, "with k so near the shards' size, the exact answer costs least", exact
        )
    return choice


def _masked(problem: Problem) -> Choice:
    if problem.eps and problem.layout.partition != "rows":
        return _approximate(problem)
    reason = "it needs nothing but sums over the sites"
    return Choice(_angle_holder()[0], reason, problem if problem.eps else _exactly(problem))


def _approximate(problem: Problem) -> Choice:
    name, default = next(
        (name, protocol)
        for name, protocol in _fitting(problem.layout.partition).items()
        if protocol.default_reason
    )
    usual = Choice(name, default.default_reason, problem)
    if problem.task.certify:
        return _refined(usual)
    name, iteration = _angle_holder()
    is_usable = not (_needs_upgrade(iteration, problem) or problem.layout.rows_by_label)
    reason = ""
    if problem.task.angle:
        reason = "it goes on until every component is within the angle"
    elif problem.guess is not None:
        reason = "it can begin from an earlier model"
    elif is_usable and problem.eps <= FINE_EPS and not problem.task.lossless:
        reason = "eps is so small that iterating costs less than sketching"
    elif is_usable and problem.layout.partition == "rows" and _limits_coresets(problem):
        reason = "a site withholds summaries as long as a coreset may need"
    if not reason:
        return _with_fallback(usual, iteration) if is_usable else usual
    if problem.run.remaining < _LEAST_BUDGET * iteration.cost(problem).bytes:
        return usual
    return Choice(name, reason, problem)


def _with_fallback(choice: Choice, iteration: Protocol) -> Choice:
    """Sketches converge slowly on a flat spectrum. They go on until they have cost as much as the
    iteration should, which at most doubles the cost of the better of the two."""
    problem, cost = choice.problem, iteration.cost(choice.problem)
    is_free = not (problem.withholding or problem.task.lossless or problem.run.spec.max_bytes)
    if problem.layout.partition == "rows" or not is_free or cost.largest > limits.MATRIX_ENTRIES:
        return choice
    patient = dataclasses.replace(problem, patience=problem.run.spent + cost.bytes)
    return dataclasses.replace(choice, problem=patient, fallback=iteration)


def _refined(choice: Choice) -> Choice:
    protocol, problem = choice.protocol, choice.problem
    if not problem.task.angle or protocol.holds_angles or protocol.is_accurate:
        return choice
    name, refiner = _angle_holder()
    reason = f"{choice.reason}; {name} then refines each component"
    return dataclasses.replace(choice, reason=reason, refiner=refiner)


def _angle_holder() -> tuple[str, Protocol]:
    return next((name, protocol) for name, protocol in protocols().items() if protocol.holds_angles)


def _limits_coresets(problem: Problem) -> bool:
    return problem.most_vectors < min(problem.d, problem.k + problem.k / problem.eps)


def _needs_upgrade(protocol: Protocol, problem: Problem) -> str | None:
    if names := outdated_servers(problem.run, problem.layout, protocol.revision):
        lead = f"server {', '.join(names)} runs a thinwire that is too old for"
        if protocol.holds_angles:
            return (
                f"{lead} {opt.angle}, {opt.start} and lobpcg; upgrade it there, or ask for "
                f"{opt.eps} alone"
            )
        return f"{lead} this protocol; upgrade it there, or use {opt.protocol('auto')}"
    return None


def _exactly(problem: Problem) -> Problem:
    return dataclasses.replace(problem, task=changed(problem.task, eps=0.0), lossless=True)


def _cost(choice: Choice) -> Cost:
    cost = choice.protocol.cost(choice.problem)
    return cost + choice.refiner.cost(choice.problem) if choice.refiner else cost


def too_large(name: str, cost: Cost, problem: Problem) -> str | None:
    if cost.largest > limits.MATRIX_ENTRIES:
        return (
            f"{name} would need a matrix of {cost.largest:,} entries, and the limit is "
            f"{limits.MATRIX_ENTRIES:,}; raise {opt.eps}, set {opt.sketch_size} or use "
            f"{opt.protocol('auto')}"
        )
    if not protocols()[name].fits_a_budget and cost.bytes > 2 * problem.run.remaining:
        return (
            f"{name} cannot adapt to {opt.max_bytes} and would need about "
            f"{math.ceil(cost.bytes):,} bytes; use {opt.protocol('auto')}"
        )
    return None


def plan(problem: Problem) -> dict[str, object]:
    choice, task, plans = choose(problem), problem.task, []
    partition = problem.layout.partition
    for name, protocol in protocols().items():
        why = (
            objection(name, partition, task.eps, task.certify)
            or _needs_upgrade(protocol, problem)
            or _withheld(name, problem)
            or (objection_to_masks(name, partition) if problem.run.is_masked else None)
        )
        cost = (
            None if why else _cost(choice if name == choice.name else _as_if_named(name, problem))
        )
        why = too_large(name, cost, problem) if cost else why
        plans.append(costs.in_a_plan(problem, name, cost, why, protocol.sends_rows))
    return {"protocol": choice.name, "reason": choice.reason, "plans": plans}


def _fitting(partition: str) -> dict[str, Protocol]:
    return {name: p for name, p in protocols().items() if partition in p.partitions}


def _exact_routes(problem: Problem) -> dict[str, Protocol]:
    routes = {
        name: protocol
        for name, protocol in _fitting(problem.layout.partition).items()
        if protocol.is_accurate and not _needs_upgrade(protocol, problem)
    }
    # Where none is allowed, the site's own refusal says why.
    routes = {name: p for name, p in routes.items() if not p.reveals_too_much(problem)} or routes
    certifying = {name: protocol for name, protocol in routes.items() if protocol.certifies}
    return certifying if problem.task.certify and certifying else routes


def _preference(protocol: Protocol, problem: Problem) -> tuple[bool, float, bool]:
    """The least is best: within the limits, then cheap, then with a proof."""
    cost = protocol.cost(problem)
    return cost.largest > limits.MATRIX_ENTRIES, cost.bytes, not protocol.certifies
