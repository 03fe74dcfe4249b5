"""Time and memory of loading a large CSV file, beside pyarrow's own reader.

    python -m benchmarks.csv_load [--megabytes 500] [--pairs 3]

Each load runs in a fresh process on all cores, with the file in the page cache. Exits with
status 1 if the load is too slow beside pyarrow's, or too large beside the array.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks.publish import publish, table

MOST_TIME_RATIO = 2.0
MOST_MEMORY_RATIO = 2.5
FILES = {"50 columns, 6 decimals": (50, "%.6f"), "20 columns, 17 digits": (20, "%.17g")}


class Load(NamedTuple):
    seconds: float
    peak_bytes: int
    shape: tuple[int, int]


def write_file(path: Path, columns: int, style: str, size: float) -> None:
    """Seeded normal values. One block is repeated, since neither reader can profit from that."""
    rows = np.random.default_rng(0).normal(size=(5000, columns))
    block = "".join(",".join(style % value for value in row) + "\n" for row in rows).encode()
    with path.open("wb") as file:
        file.write(",".join(f"x{column}" for column in range(columns)).encode() + b"\n")
        file.writelines([block] * max(round(size / len(block)), 1))


def load_with_thinwire(path: Path) -> Load:
    import pyarrow.csv  # noqa: F401  (imports stay outside the clock on both sides)
    from rich.console import Console
    from rich.progress import Progress

    from thinwire_data.readers.load import read_table

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(path.name)
        start = time.perf_counter()
        loaded = read_table(
            str(path), progress=lambda done, total: bar.update(task, completed=done, total=total)
        )
        return Load(time.perf_counter() - start, _peak_bytes(), loaded.matrix.shape)


def load_with_pyarrow(path: Path) -> Load:
    import pyarrow.csv

    pyarrow.set_cpu_count(os.cpu_count())  # or it would obey OMP_NUM_THREADS
    start = time.perf_counter()
    loaded = pyarrow.csv.read_csv(path)
    return Load(time.perf_counter() - start, _peak_bytes(), loaded.shape)


def _peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def _afresh(load: Callable[[Path], Load], path: Path) -> Load:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(load, path).result()


def compare(path: Path, pairs: int) -> tuple[list[str], bool]:
    """A row of the table, and whether time and memory are within their limits."""
    runs = [
        (_afresh(load_with_thinwire, path), _afresh(load_with_pyarrow, path)) for _ in range(pairs)
    ]
    if any(ours.shape != theirs.shape for ours, theirs in runs):
        raise SystemExit("the two readers disagree on the shape")
    array_bytes = 8 * runs[0][0].shape[0] * runs[0][0].shape[1]
    peak = max(ours.peak_bytes for ours, _ in runs)
    slowdown = median(ours.seconds / theirs.seconds for ours, theirs in runs)
    row = [
        f"{median(ours.seconds for ours, _ in runs):.2f} s",
        f"{median(theirs.seconds for _, theirs in runs):.2f} s",
        f"{slowdown:.2f}",
        f"{array_bytes / 1e6:.0f} MB",
        f"{peak / 1e6:.0f} MB",
        f"{peak / array_bytes:.2f}",
    ]
    return row, slowdown <= MOST_TIME_RATIO and peak <= MOST_MEMORY_RATIO * array_bytes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=500)
    parser.add_argument("--pairs", type=int, default=3)
    args = parser.parse_args()
    rows, all_within = [], True
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, (columns, style) in FILES.items():
            write_file(path, columns, style, args.megabytes * 1e6)
            row, is_within = compare(path, args.pairs)
            rows.append([f"{args.megabytes:g} MB, {name}", *row])
            all_within &= is_within
    headers = ["file", "thinwire", "pyarrow", "time ratio", "array", "peak memory", "memory ratio"]
    method = f"Median of {args.pairs} paired runs on {os.cpu_count()} cores."
    publish("reading.md", "csv-load", f"{table(headers, rows)}\n\n{method}")
    return 0 if all_within else 1


if __name__ == "__main__":
    sys.exit(main())
