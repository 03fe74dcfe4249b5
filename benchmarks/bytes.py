"""Bytes and error on the reference workloads: the tables and plot of docs/benchmarks/bytes.md."""

import statistics
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.publish import DOCS, publish, table
from benchmarks.workloads import Workload
from thinwire.inputs.shards import Shards
from thinwire.runs.cluster import Dataset
from thinwire.runs.running import execute, opened
from thinwire.text import size

PAGE = "bytes.md"
MOST_BYTES = 25e6  # larger points are left off the plot
EPSILONS = (0.3, 0.1, 0.03, 0.01)


def plans(dataset: Dataset, workload: Workload, eps: float) -> dict[str, int]:
    task = workload.task(eps)
    task.plan_only = True
    entries = execute(dataset, task).run.plans
    return {entry["protocol"]: entry["bytes"] for entry in entries if not entry["objection"]}


def defaults(data: Path, seeds: int) -> None:
    rows = []
    for name in workloads.NAMES:
        workload = workloads.load(name, data)
        with opened(Shards(workload.shards, workload.partition)) as dataset:
            results = [execute(dataset, workload.task(), seed) for seed in range(seeds)]
            planned = plans(dataset, workload, 0.01)[results[0].run.protocol]
        ratios = [workload.ratio(result.arrays["components"]) for result in results]
        totals = [result.run.bytes.total for result in results]
        bounds = [result.run.ratio_bound for result in results if result.run.ratio_bound]
        report = results[0].run
        rows.append(
            (
                name,
                report.protocol,
                f"{size(statistics.median(totals))} ({size(max(totals))})",
                f"{statistics.median(ratios):.4f} ({max(ratios):.4f})",
                f"{sum(ratio <= 1.01 for ratio in ratios)} of {seeds}",
                f"{statistics.median(bounds):.2f}" if bounds else "none",
                f"{statistics.median(totals) / report.floor_numbers:.2f}",
                size(planned),
                size(report.shipping_bytes),
            )
        )
    headers = ["workload", "protocol", "bytes (most)", "ratio (worst)", "within 1.01"]
    headers += ["ratio_bound", "bytes per s·k·d", "plan", "shipping the shards"]
    publish(PAGE, "defaults", table(headers, rows))


def growth(data: Path, seeds: int) -> None:
    images = np.random.default_rng(0).permutation(workloads.fashion_images())
    rows = []
    for count, servers in ((6000, 4), (60_000, 4), (6000, 32)):
        cells = []
        for partition, cut in (("rows", np.array_split), ("sum", workloads.deal_counts)):
            shards = cut(images[:count], servers)
            workload = Workload("", partition == "rows", partition, 10, shards)
            with opened(Shards(shards, partition)) as dataset:
                results = [execute(dataset, workload.task(), seed) for seed in range(min(seeds, 3))]
            worst = max(workload.ratio(result.arrays["components"]) for result in results)
            cells += [size(statistics.median(r.run.bytes.total for r in results)), f"{worst:.4f}"]
        rows.append((f"{count:,}", servers, *cells))
    headers = ["rows", "servers", "`rows` bytes", "ratio", "`sum` bytes", "ratio"]
    publish(PAGE, "growth", table(headers, rows))


def plot(data: Path, seeds: int) -> None:
    import matplotlib

    matplotlib.use("svg")
    import matplotlib.pyplot as plt

    from thinwire_coordinator.protocols.low_rank.catalogue import NAMES

    figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), sharey=True, layout="constrained")
    for axis, name in zip(axes, ("fashion-rows", "retail-sum"), strict=True):
        points, shipping = _curves(workloads.load(name, data))
        for number, protocol in enumerate(NAMES):
            if protocol in points:
                axis.loglog(
                    *zip(*points[protocol], strict=True), "o-", c=f"C{number}", label=protocol
                )
        axis.axvline(shipping, color="grey", linestyle=":", label="shipping the shards")
        axis.set(title=name, xlabel="bytes on the wire")
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("ratio - 1 (drawn at 1e-5 when smaller)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "thinwire"})
    figure.savefig(
        DOCS / "images/error-against-bytes.svg", metadata={"Date": None, "Creator": None}
    )


def _curves(workload: Workload) -> tuple[dict[str, list[tuple[int, float]]], int]:
    points: dict[str, list[tuple[int, float]]] = {}
    with opened(Shards(workload.shards, workload.partition)) as dataset:
        for eps in EPSILONS:
            for protocol, planned in plans(dataset, workload, eps).items():
                once = protocol in ("lanczos", "tsqr") and eps != EPSILONS[-1]
                if once or planned > MOST_BYTES:
                    continue
                result = execute(dataset, workload.task(eps, protocol))
                excess = max(workload.ratio(result.arrays["components"]) - 1, 1e-5)
                points.setdefault(protocol, []).append((result.run.bytes.total, excess))
                print(workload.name, protocol, eps, *points[protocol][-1], "planned", planned)
    return points, result.run.shipping_bytes


PARTS: dict[str, Callable[[Path, int], None]] = {
    "defaults": defaults,
    "growth": growth,
    "plot": plot,
}


if __name__ == "__main__":
    workloads.run_parts(PARTS, __doc__)
