"""What masked sums cost in bytes and time: the tables of docs/benchmarks/masks.md."""

import itertools
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.publish import publish, table
from benchmarks.workloads import Workload
from thinwire.inputs.shards import Shards
from thinwire.runs.result import Result
from thinwire.runs.running import execute, opened
from thinwire.text import size
from thinwire_common.arrays import Array

PAGE = "masks.md"
# The angle in degrees that each workload asks for; 0 asks for eps alone.
ANGLES = {"fashion-rows": 1, "hapmap-rows": 1, "fashion-sum": 0}
EPS = 0.01
SITES = (3, 8, 32)
_FEW_SEEDS = 3


def runs(workload: Workload, seeds: int, masked: bool) -> list[Result]:
    task = workload.task(EPS, angle=ANGLES[workload.name])
    with opened(Shards(workload.shards, workload.partition)) as dataset:
        return [execute(dataset, task, seed, note=_unsaid, masked=masked) for seed in range(seeds)]


def _unsaid(note: str) -> None:
    """Sites in one process have no certificates, and each run would say so."""


def is_met(workload: Workload, components: Array) -> bool:
    angle = ANGLES[workload.name]
    within = not angle or workload.angles(components).max() <= angle
    return bool(within and workload.ratio(components) <= 1 + EPS)


def plain_bytes(workload: Workload) -> int:
    """Subspace iteration on doubles, stopped as soon as the true answer shows the goal to be met.

    It gets the better of two block sizes, and its means and its last broadcast are free.
    """
    whole = np.asarray(workload.pooled())
    whole -= whole.mean(axis=0) * workload.centre
    (n, d), k, costs = whole.shape, workload.k, []
    length = d if workload.partition == "rows" else n + d
    for block in (k + 4, 2 * k):
        steps = enumerate(_subspace_iteration(whole, block), 1)
        count = next(number for number, vectors in steps if is_met(workload, vectors[:k]))
        costs.append(count * 2 * len(workload.shards) * block * length * 8)
    return min(costs)


def _subspace_iteration(whole: Array, block: int) -> Iterator[Array]:
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(whole.shape[1], block)))[0]
    while True:
        scores = np.linalg.qr(whole @ basis)[0]
        basis = np.linalg.svd(scores.T @ whole, full_matrices=False)[2].T
        yield basis.T


def _goal(name: str) -> str:
    return f"--angle {ANGLES[name]}" if ANGLES[name] else f"--eps {EPS}"


def _median_bytes(results: list[Result]) -> str:
    return size(statistics.median(result.run.bytes.total for result in results))


def _count_met(workload: Workload, results: list[Result]) -> str:
    met = sum(is_met(workload, result.arrays["components"]) for result in results)
    return f"{met} of {len(results)}"


def traffic(data: Path, seeds: int) -> None:
    rows = []
    for name in ANGLES:
        workload = workloads.load(name, data)
        masked = runs(workload, seeds, True)
        most = max(result.run.bytes.total for result in masked)
        rows.append(
            (
                name,
                f"`{_goal(name)}`",
                f"{_median_bytes(masked)} ({size(most)})",
                _count_met(workload, masked),
                _median_bytes(runs(workload, _FEW_SEEDS, False)),
                size(plain_bytes(workload)),
            )
        )
    headers = ["workload", "goal", "masked (most)", "goal met", "open", "subspace iteration"]
    publish(PAGE, "traffic", table(headers, rows))


def sites(data: Path, _: int) -> None:
    rows = []
    for name in ("fashion-rows", "hapmap-rows"):
        workload = workloads.load(name, data)
        shards = workload.shards
        for count in SITES:
            workload.shards = np.array_split(np.concatenate(shards), count)
            masked = runs(workload, 1, True)
            figures = _median_bytes(masked), _count_met(workload, masked)
            open_ = _median_bytes(runs(workload, 1, False))
            rows.append((name, count, *figures, open_))
    headers = ["workload", "sites", "masked", "goal met", "open"]
    publish(PAGE, "sites", table(headers, rows))


def times(data: Path, _: int) -> None:
    rows = []
    for name, angle in ANGLES.items():
        workload = workloads.load(name, data)
        task = workload.task(EPS, angle=angle)
        seconds: dict[bool, list[float]] = {False: [], True: []}
        with opened(Shards(workload.shards, workload.partition)) as dataset:
            for seed, masked in itertools.product(range(2 * _FEW_SEEDS), (False, True)):
                started = time.perf_counter()
                execute(dataset, task, seed, note=_unsaid, masked=masked)
                seconds[masked].append(time.perf_counter() - started)
        # The first run of each kind loads code.
        open_, masked_ = (statistics.median(seconds[kind][1:]) for kind in (False, True))
        rows.append((name, f"{open_:.2f} s", f"{masked_:.2f} s", f"{masked_ / open_:.2f}"))
    publish(PAGE, "times", table(["workload", "open", "masked", "ratio"], rows))


PARTS = {"traffic": traffic, "sites": sites, "times": times}


if __name__ == "__main__":
    workloads.run_parts(PARTS, __doc__)
