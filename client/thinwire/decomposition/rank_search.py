"""Chooses k by running more than once on one cluster. The report counts every run's bytes."""

import dataclasses
import math
import secrets
from typing import Any

import numpy as np

from thinwire.runs import running
from thinwire.runs.cluster import Dataset
from thinwire.runs.result import Result, RunReport
from thinwire_common.errors import InputError, LimitError
from thinwire_common.v1.low_rank_pb2 import LowRankTask

_FIRST_K = 4
# Of what is left of a byte budget, so that a trial leaves some for the runs after it.
_TRIAL_BUDGET_FRACTION = 0.5


def search(
    data: Any,
    task: LowRankTask,
    fraction: float | None,
    seed: int | None,
    max_bytes: int | None,
    masked: bool,
) -> Result:
    """The fewest components that explain more than `fraction`; all of them if that is None."""
    with running.opened(data) as dataset:
        dataset = dataclasses.replace(dataset, masked=masked or dataset.masked)
        runs = _Runs(dataset, task, secrets.randbits(32) if seed is None else seed, max_bytes)
        plan = runs.run(1, plan_only=True).run
        limit, runs.wants_angle = min(plan.shape), bool(getattr(plan, "angle", None))
        if fraction is None:
            runs.run(limit)
        else:
            _refuse_if_rows_travel(plan)
            _shrink(runs, _grow(runs, fraction, limit), fraction)
        return runs.merged()


def _refuse_if_rows_travel(plan: RunReport) -> None:
    if any(p["protocol"] == plan.protocol and p.get("sends_rows") for p in plan.plans):
        raise InputError(
            "n_components cannot be a fraction here: the search takes several runs, and each run "
            f"of {plan.protocol} sends more real rows. Give a whole number, and read "
            "explained_variance_ratio_"
        )


def _grow(runs: "_Runs", fraction: float, limit: int) -> Result:
    result = runs.run(min(_FIRST_K, limit), _TRIAL_BUDGET_FRACTION)
    while _needed(result, fraction) is None and result.run.k < limit:
        k, ratios = result.run.k, result.run.explained_variance_ratio
        # No later component explains more than the last, so at least this many are missing.
        missing = math.ceil((fraction - sum(ratios)) / ratios[-1])
        result = runs.run(min(max(2 * k, k + missing), limit), _TRIAL_BUDGET_FRACTION)
    return result


def _shrink(runs: "_Runs", enough: Result, fraction: float) -> None:
    """Cutting `enough` short would void its error statement, and differ from the servers' model."""
    most = enough.run.k
    k, step = _needed(enough, fraction) or most, 1
    if k == most and not runs.wants_angle:
        return
    while _needed(runs.run(k), fraction) is None and k < most:
        k, step = min(k + step, most), 2 * step


def _needed(result: Result, fraction: float) -> int | None:
    ratios = np.array(result.run.explained_variance_ratio)
    if (reached := np.cumsum(ratios) > fraction).any():
        return int(reached.argmax()) + 1
    # Past the matrix's rank nothing is left to explain.
    return None if ratios[-1] else max(int(np.count_nonzero(ratios)), 1)


@dataclasses.dataclass
class _Runs:
    dataset: Dataset
    task: LowRankTask
    seed: int
    max_bytes: int | None
    results: list[Result] = dataclasses.field(default_factory=list)
    wants_angle: bool = False

    def run(self, k: int, budget_fraction: float = 1.0, plan_only: bool = False) -> Result:
        task = LowRankTask(k=k, plan_only=plan_only)
        task.MergeFrom(self.task)
        spent = sum(result.run.bytes.total for result in self.results)
        left = None if self.max_bytes is None else int(budget_fraction * (self.max_bytes - spent))
        if left is not None and left < 1:
            raise LimitError("max_bytes ran out in the search for n_components")
        self.results.append(running.execute(self.dataset, task, self.seed, left))
        return self.results[-1]

    def merged(self) -> Result:
        *earlier, fields = reports = [result.run.to_json() for result in self.results]
        for report in earlier:
            trial = "shape" if report["task"] == "plan" else f"trial k={report['k']}"
            for round_ in report["rounds"]:
                round_["name"] = f"{trial}: {round_['name']}"
        totals = {
            "rounds": [round_ for report in reports for round_ in report["rounds"]],
            "seconds": sum(report["seconds"] for report in reports),
            "bytes": {key: sum(r["bytes"][key] for r in reports) for key in fields["bytes"]},
        }
        return dataclasses.replace(self.results[-1], run=RunReport(fields | totals))
