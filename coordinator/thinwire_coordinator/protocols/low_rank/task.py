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
from thinwire_coordinator.protocols.low_rank.closing import HELD_BASIS
from thinwire_coordinator.protocols.low_rank.pilot import pilot
from thinwire_coordinator.protocols.low_rank.problem import (
    MEAN_SLOT,
    ROUND_BYTES,
    Problem,
    Solution,
)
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
    sketches_only = task.eps and not task.lossless and task.protocol != "lanczos"
    layout = yield from lay_out(
        run,
        centre=task.centre or (task.scale and partition == "sum"),
        match_rows=not sketches_only or task.with_score_variance,
    )
    return (yield from decompose(run, layout, task))


def decompose(
    run: Run, layout: Layout, task: LowRankTask, last: bool = True
) -> Conversation[Outcome]:
    """The part after placing, which other tasks may build on. Call `check` first."""
    _check_shape(task, *layout.shape)
    problem = Problem(run, layout, task, lossless=task.lossless or not task.eps)
    facts: dict[str, Any] = layout.facts() | {"k": task.k, "eps": task.eps}
    facts["floor_numbers"] = problem.s * problem.k * problem.d
    if task.plan_only:
        return Outcome("plan", facts=facts | planner.plan(problem))
    choice = planner.choose(problem)
    problem, scale = choice.problem, np.ones(problem.d)
    estimates = ["shape"] * layout.rows_by_label
    if task.scale:
        rows = problem.n if not task.eps else math.ceil(64 / task.eps)
        scale, estimated = yield from standardise.scale_columns(run, layout, task.centre, rows)
        problem = dataclasses.replace(problem, weights=1 / scale)
        estimates += ["scale"] * estimated
    if task.with_score_variance:
        means, _ = yield from standardise.fetch_means(run, layout)
    mean = yield from _prepare_mean(problem, choice.name)
    problem = dataclasses.replace(problem, reserved=_keep_bytes(problem, mean, scale))
    solution = yield from planner.PROTOCOLS[choice.name].solve(problem)
    facts |= {"protocol": choice.name, "reason": choice.reason} | _figures(problem, solution)
    facts["estimates"] = facts["estimates"] + estimates
    arrays = yield from _keep(problem, solution, mean, scale, last)
    arrays["singular_values"] = np.array(facts["singular_values"])
    if task.with_score_variance:
        facts |= _score_variance(problem, solution, arrays, means.whole)
    return Outcome(_name(task), arrays, column_labels(layout), facts)


def _name(task: LowRankTask) -> str:
    return "pca" if task.centre else "svd"


def check(task: LowRankTask, partition: str, max_bytes: int) -> None:
    if task.k < 1:
        raise InputError("k must be at least 1")
    if not (task.eps == 0 or _SMALLEST_EPS <= task.eps <= 1):
        raise InputError(f"eps must be 0, or between {_SMALLEST_EPS:g} and 1; it is {task.eps:g}")
    if task.certify and partition != "rows":
        raise InputError("--certify needs --partition rows: no bound is proved under the others")
    if max_bytes and task.lossless and task.protocol in ("", "auto", "fss", "power"):
        raise InputError("--max-bytes works by rounding, so it does not go with --rounding none")
    is_auto = task.protocol in ("", "auto")
    if is_auto and (task.sketch_size or task.second_sketch_size):
        raise InputError("a sketch size needs a --protocol to apply to")
    if not is_auto and (why := planner.objection(task.protocol, partition, task.eps, task.certify)):
        raise InputError(why)
    for size in (task.sketch_size, task.second_sketch_size):
        if 0 < size < task.k:
            raise InputError(f"a sketch of size {size} cannot hold k = {task.k} directions")


def _check_shape(task: LowRankTask, n: int, d: int) -> None:
    if task.k > min(n, d):
        raise InputError(
            f"k = {task.k} is too large: the matrix is {n:,} x {d:,}, so the limit is {min(n, d):,}"
        )
    if n < 2 and (task.centre or task.scale):
        raise InputError("the matrix has 1 sample, and a variance needs at least 2")


def _prepare_mean(problem: Problem, protocol: str) -> Conversation[pb.FineVector | None]:
    """The model's mean, unless there is none or the protocol finds it along its way."""
    if not problem.task.centre or protocol == "fss":
        return None
    if problem.layout.partition == "rows":
        means = yield from standardise.centre_globally(problem.run, problem.layout)
        return codec.encode_fine(means.whole, 0)
    # Centring is linear, so each share has centred itself exactly; only the model needs the mean.
    rounding = standardise.EXACT
    if problem.mean_rounding(1.0).error:
        rounding = problem.mean_rounding((yield from pilot(problem)).tail)
    means, _ = yield from standardise.fetch_means(problem.run, problem.layout, rounding)
    return codec.encode_fine(means.whole, means.errors)


def _keep_bytes(problem: Problem, mean: pb.FineVector | None, scale: Array) -> float:
    vectors = (mean.ByteSize() if mean else 0) + 8 * len(scale) * problem.task.scale
    return problem.s * (2 * ROUND_BYTES + 2.5 * problem.k**2 + vectors)


def _keep(
    problem: Problem, solution: Solution, mean: pb.FineVector | None, scale: Array, last: bool
) -> Conversation[dict[str, Array]]:
    # Fine enough that no component takes on a visible part of a larger one's variance.
    accurate = problem.task.protocol in ("lanczos", "tsqr")
    spread = solution.values[-1] / (solution.values[0] or 1)
    error = (1e-5 if accurate else 0.01) * problem.eps * spread
    room = (
        problem.run.remaining - _keep_bytes(problem, mean, scale) + 2.5 * problem.s * problem.k**2
    )
    rotation = codec.round_matrix(solution.rotation, problem.rounding(error, max_bytes=room))
    step = pb.Keep(task=_name(problem.task), rotation=rotation.message)
    basis = pb.Operand(value=codec.encode(solution.basis)) if solution.unsent else HELD_BASIS
    step.arrays["components"].CopyFrom(basis)
    arrays = {"mean": np.zeros(problem.d), "scale": scale}
    if solution.mean is not None:
        step.arrays["mean"].slot, arrays["mean"] = MEAN_SLOT, solution.mean
    elif mean is not None:
        step.arrays["mean"].fine.CopyFrom(mean)
        arrays["mean"] = codec.decode_fine(mean)
    if problem.task.scale:
        step.arrays["scale"].value.CopyFrom(codec.encode(scale))
    yield from problem.run.ask("keep", step, pb.Done, last=last)
    return {"components": linalg.final_components(solution.basis, rotation.values), **arrays}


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
