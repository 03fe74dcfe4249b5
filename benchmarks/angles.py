"""What right components cost in bytes, and how the reported angles compare with the true ones."""

import statistics
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.publish import publish, table
from benchmarks.workloads import Workload
from thinwire.decomposition.accuracy import ask_for_components
from thinwire.inputs.shards import Shards
from thinwire.runs.result import Result
from thinwire.runs.running import execute, opened
from thinwire.text import degrees, size
from thinwire_common.v1.low_rank_pb2 import LowRankTask

PAGE = "angles.md"
NEW_ROWS = 0.01


def runs(workload: Workload, task: LowRankTask, seeds: int) -> list[Result]:
    with opened(Shards(workload.shards, workload.partition)) as dataset:
        return [execute(dataset, task, seed) for seed in range(seeds)]


def true_angles(workload: Workload, results: list[Result]) -> np.ndarray:
    return np.array([workload.angles(result.arrays["components"]) for result in results])


def value_error(workload: Workload, results: list[Result]) -> float:
    values = np.array([result.arrays["singular_values"] for result in results])
    return float(np.abs(values / workload.truth[0] - 1).max())


def totals(results: list[Result]) -> list[int]:
    return [result.run.bytes.total for result in results]


def accuracy_row(workload: Workload, label: str, results: list[Result]) -> tuple[object, ...]:
    true = true_angles(workload, results)
    quotients = np.array([result.run.component_angles for result in results]) / true
    return (
        workload.name,
        label,
        f"{size(statistics.median(totals(results)))} ({size(max(totals(results)))})",
        round(statistics.median(len(result.run.rounds) for result in results)),
        degrees(true.max()),
        f"{value_error(workload, results):.3%}",
        f"{np.median(quotients):.1f}",
        f"{np.sum(quotients < 0.5)} of {quotients.size}",
    )


def one_degree(data: Path, seeds: int) -> None:
    rows = []
    for name in workloads.NAMES:
        workload = workloads.load(name, data)
        for label, angle in (("default", 0), ("`--angle 1`", 1)):
            results = runs(workload, workload.task(angle=angle), seeds)
            rows.append(accuracy_row(workload, label, results))
            print(*rows[-1], flush=True)
    headers = ["workload", "run", "bytes (most)", "rounds", "worst angle", "worst singular value"]
    headers += ["reported over true", "reported under half"]
    publish(PAGE, "one-degree", table(headers, rows))


def working_precision(data: Path, _: int) -> None:
    rows = []
    for name in workloads.NAMES:
        workload = workloads.load(name, data)
        results = runs(workload, workload.task(eps=0), 1)
        report, worst = results[0].run, true_angles(workload, results).max()
        errors = f"{worst:.0e}\N{DEGREE SIGN}", f"{value_error(workload, results):.0e}"
        rows.append((name, report.protocol, size(report.bytes.total), len(report.rounds), *errors))
        print(*rows[-1], flush=True)
    headers = ["workload", "protocol", "bytes", "rounds", "worst angle", "worst singular value"]
    publish(PAGE, "working-precision", table(headers, rows))


def start(data: Path, seeds: int) -> None:
    rows, seeds = [], min(seeds, 5)
    for name in ("fashion-rows", "hapmap-rows"):
        workload, rng = workloads.load(name, data), np.random.default_rng(0)
        old = [shard[rng.random(len(shard)) >= NEW_ROWS] for shard in workload.shards]
        task = workload.task(angle=1)
        (earlier,) = runs(Workload(name, workload.centre, "rows", workload.k, old), task, 1)
        cold = statistics.median(totals(runs(workload, task, seeds)))
        ask_for_components(task, 1, earlier, chose_eps=False)
        results = runs(workload, task, seeds)
        warm, worst = statistics.median(totals(results)), true_angles(workload, results).max()
        rows.append((name, size(cold), size(warm), f"{warm / cold:.2f}", degrees(worst)))
    headers = ["workload", "cold", "with `--start`", "quotient", "worst angle"]
    publish(PAGE, "start", table(headers, rows))


PARTS: dict[str, Callable[[Path, int], None]] = {
    "start": start,
    "one-degree": one_degree,
    "working-precision": working_precision,
}


if __name__ == "__main__":
    workloads.run_parts(PARTS, __doc__)
