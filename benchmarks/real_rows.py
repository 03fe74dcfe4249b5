"""The protocols in which real rows travel: the tables of docs/benchmarks/real-rows.md."""

import dataclasses
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from benchmarks import workloads
from benchmarks.publish import publish, table
from benchmarks.workloads import Workload
from thinwire.inputs.shards import Shards
from thinwire.runs.result import Result
from thinwire.runs.running import execute, opened
from thinwire.text import size
from thinwire_common.arrays import Array
from thinwire_common.v1.low_rank_pb2 import LowRankTask

PAGE = "real-rows.md"
FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "huber:10": lambda values: np.clip(values, -10, 10),
}
SPARSE_EPS = 0.1
# How many of gcide's terms are kept, the most frequent first.
VOCABULARIES = (2_000, 8_000, 33_647)
_FEW_SEEDS = 3


def runs(data: Shards, task: LowRankTask, seeds: int) -> list[Result]:
    with opened(data) as dataset:
        return [execute(dataset, task, seed, note=lambda _: None) for seed in range(seeds)]


def median(results: list[Result], figure: Callable[[Result], float]) -> int:
    return round(statistics.median(map(figure, results)))


def sums(data: Path) -> Iterator[tuple[Workload, str, float | None]]:
    """Each with its function, and any eps that is chosen."""
    retail = workloads.load("retail-sum", data)
    shares = [share.maximum(0) for share in retail.shards]
    purchases = dataclasses.replace(retail, name="retail-sum, purchases", shards=shares)
    yield purchases, "log1p", None
    yield purchases, "log1p", 0.01
    yield dataclasses.replace(purchases, centre=True), "log1p", None
    yield purchases, "sqrt", None
    yield retail, "huber:10", None
    yield workloads.load("fashion-sum", data), "log1p", None


def entrywise(data: Path, seeds: int) -> None:
    lines = []
    for workload, function, eps in sums(data):
        whole = workload.pooled()
        values = whole.data if sp.issparse(whole) else whole
        values[:] = FUNCTIONS[function](values)
        exact, task = dataclasses.replace(workload, shards=[whole]), workload.task(eps or 0.01)
        task.accuracy_is_open = eps is None
        results = runs(Shards(workload.shards, "sum", entrywise=function), task, seeds)
        ratios, first = [exact.ratio(r.arrays["components"]) for r in results], results[0].run
        lines.append(
            (
                workload.name,
                f"`{first.task}` of `{function}`",
                eps or "default",
                f"{statistics.median(ratios):.3f}",
                f"{max(ratios):.3f}",
                f"{median(results, lambda r: r.run.revealed_rows):,} of {first.shape[0]:,}",
                size(median(results, lambda r: r.run.bytes.total)),
                size(first.shipping_bytes),
            )
        )
    headers = "data", "task", "eps", "ratio", "worst ratio", "rows revealed", "bytes", "shipping"
    publish(PAGE, "entrywise", table(headers, lines))


def sparse(data: Path, seeds: int) -> None:
    gcide, lines = workloads.load("gcide-rows", data), []
    commonest = np.argsort(-(gcide.pooled() != 0).sum(axis=0), kind="stable")
    for d in VOCABULARIES:
        shards = [shard[:, np.sort(commonest[:d])] for shard in gcide.shards]
        workload = dataclasses.replace(gcide, shards=shards)
        for protocol in ("bwz-sparse", "fss"):
            task = workload.task(SPARSE_EPS, protocol)
            results = runs(Shards(shards), task, min(seeds, _FEW_SEEDS))
            lines.append(
                (
                    f"{d:,}",
                    f"`{protocol}`",
                    f"{max(workload.ratio(r.arrays['components']) for r in results):.3f}",
                    median(results, lambda r: getattr(r.run, "revealed_rows", 0)),
                    size(median(results, lambda r: r.run.bytes.up)),
                    size(median(results, lambda r: r.run.bytes.down)),
                )
            )
    headers = "d", "protocol", "worst ratio", "rows revealed", "up", "down"
    publish(PAGE, "sparse", table(headers, lines))


if __name__ == "__main__":
    workloads.run_parts({"entrywise": entrywise, "sparse": sparse}, __doc__)
