"""A PCA or SVD run from end to end: check, lay out, standardise, solve, and leave the model."""

import dataclasses
import math
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.low_rank import planner
from thinwire_coordinator.protocols.low_rank.model import Decomposition, keep_bytes, keep_model
from thinwire_coordinator.protocols.low_rank.pilot import pilot
from thinwire_coordinator.protocols.low_rank.problem import (
    Problem,
    Solution,
)
from thinwire_coordinator.protocols.low_rank.suspicion import dominant_column
from thinwire_coordinator.protocols.outcomes import column_labels
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run
from thinwire_coordinator.protocols.setup import standardise
from thinwire_coordinator.protocols.setup.layout import Layout, lay_out, partition_name

_SMALLEST_EPS = 1e-9
# Singular values this far below the first are the arithmetic's own noise.
_ZERO = 1e-14


def conduct(run: Run, task: LowRankTask) -> Conversation[Outcome]:
    partition = partition_name(run)
    check(task, partition, run.spec.max_bytes)
    asked = planner.asked_for(task)
    sketches_only = task.eps and not task.lossless and not (asked and asked.needs_matched_rows)
    layout = yield from lay_out(
        run,
        centre=task.centre or (task.scale and partition == "sum"),
        match_rows=not sketches_only or task.with_score_variance,
    )
    if task.plan_only:
        problem = _pose(run, layout, task)
        return Outcome("plan", facts=_problem_facts(problem) | planner.plan(problem))
    found = yield from decompose(run, layout, task)
    arrays, facts = (yield from keep_model(found)), found.facts
    ratios = facts["explained_variance_ratio"]
    if note := dominant_column(arrays["components"], ratios, layout.columns, task.centre):
        run.note(note)
    if found.column_means is not None:
        facts = facts | _score_variance(found.problem, found.solution, arrays, found.column_means)
    return Outcome(found.name, arrays, column_labels(layout), facts)


def decompose(run: Run, layout: Layout, task: LowRankTask) -> Conversation[Decomposition]:
    """The part after placing, which other tasks may build on.

    Call `check` before it, and `keep_model` after it for the components.
    """
    problem = _pose(run, layout, task)
    choice = planner.choose(problem)
    problem, scale, column_means = choice.problem, np.ones(problem.d), None
    estimates = ["shape"] * layout.rows_by_label
    if task.scale:
        rows = problem.n if not task.eps else math.ceil(64 / task.eps)
        scale, estimated = yield from standardise.scale_columns(run, layout, task.centre, rows)
        problem = dataclasses.replace(problem, weights=1 / scale)
        estimates += ["scale"] * estimated
    if task.with_score_variance:
        means, _ = yield from standardise.fetch_means(run, layout)
        column_means = means.whole
    mean = None
    if task.centre and not choice.protocol.finds_mean:
        mean = yield from _prepare_mean(problem)
    problem = dataclasses.replace(problem, reserved=keep_bytes(problem, mean, scale))
    solution = yield from choice.protocol.solve(problem)
    facts = _problem_facts(problem)
    facts |= {"protocol": choice.name, "reason": choice.reason} | _figures(problem, solution)
    facts["estimates"] = facts["estimates"] + estimates
    return Decomposition(problem, solution, mean, scale, column_means, facts)


def check(task: LowRankTask, partition: str, max_bytes: int) -> None:
    if task.k < 1:
        raise InputError("k must be at least 1")
    if not (task.eps == 0 or _SMALLEST_EPS <= task.eps <= 1):
        raise InputError(f"eps must be 0, or between {_SMALLEST_EPS:g} and 1; it is {task.eps:g}")
    if task.certify and partition != "rows":
        raise InputError("--certify needs --partition rows: no bound is proved under the others")
    is_auto, asked = task.protocol in ("", "auto"), planner.asked_for(task)
    if max_bytes and task.lossless and (is_auto or (asked and asked.fits_a_budget)):
        raise InputError("--max-bytes works by rounding, so it does not go with --rounding none")
    if is_auto and (task.sketch_size or task.second_sketch_size):
        raise InputError("a sketch size needs a --protocol to apply to")
    if not is_auto and (why := planner.objection(task.protocol, partition, task.eps, task.certify)):
        raise InputError(why)
    for size in (task.sketch_size, task.second_sketch_size):
        if 0 < size < task.k:
            raise InputError(f"a sketch of size {size} cannot hold k = {task.k} directions")


def _pose(run: Run, layout: Layout, task: LowRankTask) -> Problem:
    n, d = layout.shape
    if task.k > min(n, d):
        raise InputError(
            f"k = {task.k} is too large: the matrix is {n:,} x {d:,}, so the limit is {min(n, d):,}"
        )
    if n < 2 and (task.centre or task.scale):
        raise InputError("the matrix has 1 sample, and a variance needs at least 2")
    return Problem(run, layout, task, lossless=task.lossless or not task.eps)


def _problem_facts(problem: Problem) -> dict[str, Any]:
    floor = problem.s * problem.k * problem.d
    return problem.layout.facts() | {"k": problem.k, "eps": problem.eps, "floor_numbers": floor}


def _prepare_mean(problem: Problem) -> Conversation[pb.FineVector]:
    """Has the shares centred, and returns the model's mean."""
    if problem.layout.partition == "rows":
        means = yield from standardise.centre_globally(problem.run, problem.layout)
        return codec.encode_fine(means.whole, 0)
    # Centring is linear, so each share has centred itself exactly; only the model needs the mean.
    rounding = standardise.EXACT
    if problem.mean_rounding(1.0).error:
        rounding = problem.mean_rounding((yield from pilot(problem)).tail)
    means, _ = yield from standardise.fetch_means(problem.run, problem.layout, rounding)
    return codec.encode_fine(means.whole, means.errors)


def _figures(problem: Problem, solution: Solution) -> dict[str, Any]:
    values = np.where(solution.values > _ZERO * solution.values[0], solution.values, 0.0)
    total = linalg.energy(values) + solution.residual
    figures: dict[str, Any] = {
        "singular_values": values.tolist(),
        "explained_variance": (values**2 / max(problem.n - 1, 1)).tolist(),
        "explained_variance_ratio": (values**2 / (total or 1)).tolist(),
        "residual": solution.residual,
        "residual_spread": 0.0,
        "ratio_bound": None,
        "ratio_bound_failure_probability": None,
        "eps_reached": None,
        "estimates": [],
        "sketch_sizes": [],
    } | solution.facts
    bound = figures["ratio_bound"]
    if bound is not None and bound <= 1 + max(problem.eps, _SMALLEST_EPS):
        figures["eps_reached"] = True
    return figures


def _score_variance(
    problem: Problem, solution: Solution, arrays: dict[str, Array], means: Array
) -> dict[str, Any]:
    """As scikit-learn's TruncatedSVD has it: about the scores' mean, and divided by n."""
    offset = (means - arrays["mean"]) / arrays["scale"]
    squares = arrays["singular_values"] ** 2 / problem.n
    variances = (squares - (arrays["components"] @ offset) ** 2).clip(0)
    outside = linalg.energy(linalg.project_out(offset, arrays["components"]))
    total = variances.sum() + max(solution.residual / problem.n - outside, 0)
    return {
        "score_variance": variances.tolist(),
        "score_variance_ratio": (variances / (total or 1)).tolist(),
    }
