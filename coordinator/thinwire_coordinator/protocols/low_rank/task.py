"""A PCA or SVD run from end to end: check, lay out, standardise, solve, and leave the model."""

import dataclasses
import math
from typing import Any

import numpy as np

from thinwire_common import limits
from thinwire_common.errors import InputError, LimitError
from thinwire_common.mentions import opt
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.wire import codec, handshake
from thinwire_coordinator.protocols.layout import Layout, outdated_servers
from thinwire_coordinator.protocols.low_rank import claims, earlier, planner, shortfall
from thinwire_coordinator.protocols.low_rank.claims import SMALLEST_EPS
from thinwire_coordinator.protocols.low_rank.entrywise import protocol as entrywise
from thinwire_coordinator.protocols.low_rank.interface import Protocol
from thinwire_coordinator.protocols.low_rank.model import (
    Decomposition,
    conclude,
    keep_bytes,
    mean_of,
)
from thinwire_coordinator.protocols.low_rank.pilot import pilot
from thinwire_coordinator.protocols.low_rank.power import presketching
from thinwire_coordinator.protocols.low_rank.problem import Problem, Solution, changed
from thinwire_coordinator.protocols.low_rank.standardising_errors import StandardisingErrors
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run
from thinwire_coordinator.protocols.setup import standardise
from thinwire_coordinator.protocols.setup.layout import lay_out
from thinwire_coordinator.protocols.setup.preparation import is_function_of_sum

_SMALLEST_ANGLE = 1e-6
# In degrees, for data whose users read components one by one and have chosen no accuracy.
_USUAL_ANGLE = 1.0
# Under `sum`, the standard deviations may err by the root of this part of eps, and this of --angle.
_SCALE_EPS, _SCALE_ANGLE = 1 / 128, 0.1
# Under masks no mean is held to its own column's deviation, so all get this part of the error.
_MASKED_MEAN_PART = 0.1
# Singular values this far below the first are the arithmetic's own noise.
_ZERO = 1e-14
# The first attempt shows how finely to centre and scale. Rarely, the second shows a further need.
_MOST_ATTEMPTS = 3


def conduct(run: Run, task: LowRankTask) -> Conversation[Outcome]:
    partition = run.partition
    if is_function_of_sum(run, partition):
        return (yield from _conduct_on_sample(run, task))
    check(task, partition, run.spec.max_bytes)
    asked = planner.asked_for(task)
    iterates = task.angle or task.HasField("start") or (asked and asked.needs_matched_rows)
    iterates = iterates or (run.is_masked and task.accuracy_is_open)
    # A share's own mean is not a sum, so stacked rows are centred later on the pooled one.
    centres_itself = task.centre and not (run.is_masked and partition == "rows")
    sketches_only = task.eps and not task.lossless and not iterates
    layout = yield from lay_out(
        run,
        centre=centres_itself or (task.scale and partition == "sum"),
        match_rows=not sketches_only or task.with_score_variance,
    )
    if task.plan_only:
        problem = _pose(run, layout, task)
        return Outcome("plan", facts=_problem_facts(problem) | planner.plan(problem))
    return (yield from conclude((yield from _decompose_finely(run, layout, task))))


def _decompose_finely(run: Run, layout: Layout, task: LowRankTask) -> Conversation[Decomposition]:
    """Begins again if the answer shows that the shares were centred or scaled too roughly."""
    before, origin = run.spent, np.zeros(layout.shape[1])
    found = yield from decompose(run, layout, task)
    for _ in range(_MOST_ATTEMPTS - 1):
        remedy = shortfall.remedy(found.claims, found.mean_values, run.spent - before)
        if remedy is None:
            break
        before, origin = run.spent, origin + remedy.origin
        if layout.partition != "rows":
            yield from presketching.drop(found.problem)
        yield from standardise.restart(run, layout, origin)
        found = yield from decompose(run, layout, task, remedy.scale_error)
    return found.moved_by(origin) if origin.any() else found


def _conduct_on_sample(run: Run, task: LowRankTask) -> Conversation[Outcome]:
    """Of a function of a sum, to which none of the catalogue's protocols applies."""
    task = entrywise.as_it_can_be_done(task)
    check(task, "sum", run.spec.max_bytes)
    layout = yield from lay_out(run, adds_up_rows=True)
    assert layout.unapplied is not None, "no site can apply the function"
    problem = _pose(run, layout, task)
    entrywise.check_sites(problem)
    facts = _problem_facts(problem) | {"protocol": entrywise.NAME, "reason": entrywise.REASON}
    if task.plan_only:
        return Outcome("plan", facts=facts | {"plans": [entrywise.plan(problem)]})
    scale = np.ones(problem.d)
    problem = dataclasses.replace(problem, reserved=keep_bytes(problem, None, scale))
    answer = yield from entrywise.solve(problem, layout.unapplied)
    solution = answer.solution
    errors = StandardisingErrors.of(problem, solution, mean_of(solution, answer.mean), None)
    said = yield from claims.settle(problem, solution, task.eps, errors)
    facts |= _figures(problem, solution) | said.facts()
    means = answer.column_means if task.with_score_variance else None
    found = Decomposition(problem, solution, answer.mean, scale, means, facts, said)
    return (yield from conclude(found))


def obstacle_to_masks(run: Run, task: LowRankTask) -> str | None:
    if is_function_of_sum(run, run.partition):
        return f"{opt.entrywise} under {opt.partition('sum')} cannot be masked: it sends real rows"
    if task.certify:
        return f"{opt.certify} cannot be masked: its proof needs each site's own spectrum"
    if task.lossless:
        return (
            f"{opt.rounding('none')} cannot be masked: masked sums are rounded; ask for "
            f"{opt.eps(0)}"
        )
    if planner.asked_for(task):
        return planner.objection_to_masks(task.protocol, run.partition)
    return None


def decompose(
    run: Run, layout: Layout, task: LowRankTask, aim_of_scale: float | None = None
) -> Conversation[Decomposition]:
    """The part after placing, which other tasks may build on.

    Call `check` before it, and `keep_model` after it for the components.
    """
    problem = _pose(run, layout, task)
    start = earlier.components(task.start, layout) if task.HasField("start") else None
    facts, task, choice = _problem_facts(problem), problem.task, planner.choose(problem)
    problem, scale, column_means = choice.problem, np.ones(problem.d), None
    scaling = None
    estimates = ["shape"] * layout.rows_by_label
    if task.scale or task.with_score_variance:
        means = problem.known.exact_mean = yield from standardise.means(run)
        column_means = means if task.with_score_variance else None
    if task.scale:
        aim = _scale_error(problem) if aim_of_scale is None else aim_of_scale
        scale, scaling = yield from standardise.scale_columns(run, layout, means, task.centre, aim)
        problem = dataclasses.replace(problem, weights=scaling.weights)
        estimates += ["scale"] * bool(scaling.estimate)
    mean = None
    if task.centre and not (choice.protocol.finds_mean and layout.partition == "rows"):
        mean = yield from _prepare_mean(problem)
    problem = dataclasses.replace(problem, reserved=keep_bytes(problem, mean, scale))
    solution = yield from _solve(problem, choice)
    facts |= {"protocol": choice.name, "reason": choice.reason} | _figures(problem, solution)
    rounded_mean = mean_of(solution, mean) if _centres_by_doubles(problem) else None
    errors = StandardisingErrors.of(problem, solution, rounded_mean, scaling)
    said = yield from claims.settle(problem, solution, task.eps, errors)
    facts |= said.facts() | {"estimates": facts["estimates"] + estimates}
    _require_meaning(problem, facts)
    return Decomposition(problem, solution, mean, scale, column_means, facts, said, start)


def _centres_by_doubles(problem: Problem) -> bool:
    """A share that centres itself also takes out the rounding of its means."""
    is_outdated = outdated_servers(problem.run, problem.layout, handshake.GRAM_AND_RESTARTS)
    return problem.layout.partition == "rows" or bool(is_outdated)


def check(task: LowRankTask, partition: str, max_bytes: int) -> None:
    if task.k < 1:
        raise InputError(f"{opt.k} must be at least 1")
    if not (task.eps == 0 or SMALLEST_EPS <= task.eps <= 1):
        raise InputError(f"eps must be 0, or between {SMALLEST_EPS:g} and 1; it is {task.eps:g}")
    if not (task.angle == 0 or _SMALLEST_ANGLE <= task.angle <= 90):
        raise InputError(
            f"the angle must be from {_SMALLEST_ANGLE:g} to 90 degrees; it is {task.angle:g}"
        )
    if task.certify and partition != "rows":
        raise InputError(
            f"{opt.certify} needs {opt.partition('rows')}: no bound is proved under the others"
        )
    is_auto, asked = task.protocol in ("", "auto"), planner.asked_for(task)
    if max_bytes and task.lossless and (is_auto or (asked and asked.fits_a_budget)):
        raise InputError(
            f"{opt.max_bytes} works by rounding, so it does not go with {opt.rounding('none')}"
        )
    if is_auto and (task.sketch_size or task.second_sketch_size):
        raise InputError(f"a sketch size needs a {opt.protocol} to apply to")
    if not is_auto and (why := planner.objection(task.protocol, partition, task.eps, task.certify)):
        raise InputError(why)
    for size in (task.sketch_size, task.second_sketch_size):
        if 0 < size < task.k:
            raise InputError(f"a sketch of size {size} cannot hold {opt.k} = {task.k} directions")


def _pose(run: Run, layout: Layout, task: LowRankTask) -> Problem:
    n, d = layout.shape
    if task.k > min(n, d):
        raise InputError(
            f"{opt.k} = {task.k} is too large: the matrix is {n:,} x {d:,}, so the limit is "
            f"{min(n, d):,}"
        )
    if n < 2 and (task.centre or task.scale):
        raise InputError("the matrix has 1 sample, and a variance needs at least 2")
    is_open = task.accuracy_is_open and not task.angle
    if is_open and (run.is_masked or any(site.needs_components for site in layout.sites)):
        task = changed(task, angle=_USUAL_ANGLE)
    guess = (
        earlier.guess(earlier.components(task.start, layout)) if task.HasField("start") else None
    )
    return Problem(run, layout, task, lossless=task.lossless or not task.eps, guess=guess)


def _scale_error(problem: Problem) -> float:
    angle = math.radians(problem.task.angle) or math.inf
    return min(math.sqrt(_SCALE_EPS * problem.eps), _SCALE_ANGLE * angle)


def _solve(problem: Problem, choice: planner.Choice) -> Conversation[Solution]:
    solution = yield from choice.protocol.solve(problem)
    if choice.refiner:
        return (yield from _refine(problem, choice.refiner, solution))
    is_noise = problem.known.pilot and problem.known.pilot.is_low_rank
    if choice.fallback and solution.facts["eps_reached"] is False and not is_noise:
        solution = yield from _refine(problem, choice.fallback, solution)
        solution.facts.update(protocol="lobpcg", reason=f"{choice.name} converged too slowly")
    return solution


def _require_meaning(problem: Problem, facts: dict[str, Any]) -> None:
    """Unless they were measured afresh, the values of a search that ran out of bytes are noise."""
    is_measured = problem.layout.partition == "rows" or "singular_values" in facts["estimates"]
    is_lost = facts["explained_variance_errors"][0] > facts["explained_variance"][0]
    if problem.run.spec.max_bytes and facts["eps_reached"] is False and is_lost and not is_measured:
        raise LimitError(limits.BUDGET_TOO_SMALL)


def _refine(problem: Problem, refiner: Protocol, rough: Solution) -> Conversation[Solution]:
    if problem.layout.partition != "rows":
        yield from presketching.drop(problem)
    guess = linalg.final_components(rough.basis, rough.rotation)
    plain = LowRankTask(
        k=problem.k, centre=problem.task.centre, eps=problem.eps, angle=problem.task.angle
    )
    plain.lossless = problem.task.lossless
    solution = yield from refiner.solve(dataclasses.replace(problem, task=plain, guess=guess))
    # What was proved of the best residual still holds.
    if rough.facts.get("ratio_bound") and rough.residual:
        bound = max(rough.facts["ratio_bound"] * solution.residual / rough.residual, 1.0)
        if bound < (solution.facts["ratio_bound"] or math.inf):
            chance = rough.facts["ratio_bound_failure_probability"]
            solution.facts.update(ratio_bound=bound, ratio_bound_failure_probability=chance)
    solution.facts["sketch_sizes"] = rough.facts.get("sketch_sizes", [])
    return solution


def _problem_facts(problem: Problem) -> dict[str, Any]:
    floor = problem.s * problem.k * problem.d
    return problem.layout.facts() | {
        "k": problem.k,
        "eps": problem.eps,
        "angle": problem.task.angle or None,
        "floor_numbers": floor,
    }


def _prepare_mean(problem: Problem) -> Conversation[pb.FineVector]:
    """Has the shares centred, and returns the model's mean."""
    run, known = problem.run, problem.known.exact_mean
    if problem.layout.partition == "rows":
        return codec.encode_fine(
            (yield from standardise.centre_on_own_means(run, problem.layout)), 0
        )
    # Centring is linear, so each share has centred itself exactly; only the model needs the mean.
    if known is not None or not problem.mean_rounding(1.0).error:
        return codec.encode_fine((yield from standardise.means(run)) if known is None else known, 0)
    rounding = problem.mean_rounding((yield from pilot(problem)).tail)
    if run.is_masked:
        error = _MASKED_MEAN_PART * rounding.error
        return codec.encode_fine((yield from standardise.means(run, error)), error)
    means, _ = yield from standardise.own_means(run, problem.layout, rounding)
    return codec.encode_fine(means.whole, means.errors)


def _figures(problem: Problem, solution: Solution) -> dict[str, Any]:
    values = np.where(solution.values > _ZERO * solution.values[0], solution.values, 0.0)
    total = linalg.energy(values) + solution.residual
    return {
        "singular_values": values.tolist(),
        "explained_variance": (values**2 / max(problem.n - 1, 1)).tolist(),
        "explained_variance_ratio": (values**2 / (total or 1)).tolist(),
        "residual": solution.residual,
        "residual_spread": 0.0,
        "ratio_bound": None,
        "ratio_bound_failure_probability": None,
        "estimates": [],
        "sketch_sizes": [],
    } | solution.facts
