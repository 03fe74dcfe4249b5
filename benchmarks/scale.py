"""Time and memory with more rows, more servers, a shard beyond memory, a huge sparse matrix."""

import argparse
import contextlib
import statistics
import tempfile
import threading
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import psutil
import scipy.sparse as sp

from benchmarks.publish import publish, table
from thinwire.inputs.shards import Shards
from thinwire.runs.running import execute, opened
from thinwire.text import size
from thinwire_common.arrays import Array
from thinwire_common.v1.low_rank_pb2 import LowRankTask

COLUMNS = 500
_FEWER_ROWS = 50_000
PCA = LowRankTask(centre=True, k=10, eps=0.01)
Row = tuple[str, str]


def rows_like_data(count: int, seed: int) -> Array:
    """Independent columns whose variances fall like 1 / j, so the optimum is known."""
    values = np.random.default_rng(seed).standard_normal((count, COLUMNS), np.float32)
    values *= np.arange(1, COLUMNS + 1, dtype=np.float32) ** -0.5
    return values


def population_ratio(components: Array) -> float:
    variances = 1 / np.arange(1, COLUMNS + 1)
    return float((variances.sum() - np.sum(components**2 * variances)) / variances[PCA.k :].sum())


def save(folder: Path, servers: int, rows_each: int) -> list[Path]:
    paths = [folder / f"site{number}.npy" for number in range(servers)]
    for seed, path in enumerate(paths):
        np.save(path, rows_like_data(rows_each, seed))
    return paths


@contextlib.contextmanager
def watching_servers() -> Iterator[list[int]]:
    """Samples the anonymous memory of the server processes; the list ends up holding the peak."""
    peak, done = [0], threading.Event()

    def sample() -> None:
        while not done.wait(0.02):
            for child in psutil.Process().children():
                with contextlib.suppress(psutil.Error):
                    memory = child.memory_info()
                    peak[0] = max(peak[0], memory.rss - memory.shared)

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield peak
    finally:
        done.set()
        thread.join()


def more_rows(folder: Path) -> Iterator[Row]:
    for partition, divisor in (("rows", 4), ("sum", 1)):
        seconds, peaks, sent = [], [], []
        for rows in (_FEWER_ROWS, 10 * _FEWER_ROWS):
            with opened(Shards(save(folder, 4, rows // divisor), partition)) as dataset:
                execute(dataset, PCA)  # loads code, which is not the run's memory
                tracemalloc.start()
                execute(dataset, PCA)
                peaks.append(tracemalloc.get_traced_memory()[1])
                tracemalloc.stop()
                runs = [execute(dataset, PCA, seed).run for seed in range(5)]
            seconds.append(statistics.median(run.seconds for run in runs))
            sent.append(statistics.median(run.bytes.total for run in runs))
        yield (
            f"{_FEWER_ROWS:,} then {10 * _FEWER_ROWS:,} rows, `{partition}`",
            f"{seconds[0]:.2f} s, then {seconds[1]:.2f} s ({seconds[1] / seconds[0]:.1f} times); "
            f"{size(sent[0])}, then {size(sent[1])} sent; "
            f"the coordinator allocates at most {size(peaks[0])}, then {size(peaks[1])}",
        )


def many_servers(folder: Path) -> Iterator[Row]:
    result = execute(Shards(save(folder, 32, 5000)), PCA)
    ratio = population_ratio(result.arrays["components"])
    yield (
        "32 server processes, 5,000 rows each",
        f"{result.run.seconds:.1f} s, {size(result.run.bytes.total)}, ratio {ratio:.4f}",
    )


def beyond_memory(folder: Path) -> Iterator[Row]:
    path, rows, block = folder / "large.npy", 4_000_000, 100_000
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (rows, COLUMNS)}
        np.lib.format.write_array_header_1_0(file, header)
        for seed in range(rows // block):
            rows_like_data(block, seed).tofile(file)
    with watching_servers() as peak:
        result = execute(Shards([path], memory=512_000_000), PCA)
    ratio = population_ratio(result.arrays["components"])
    yield (
        f"one {size(path.stat().st_size)} .npy shard, `--memory 512MB`",
        f"{result.run.seconds:.0f} s, ratio {ratio:.4f}; the server's anonymous memory peaks at "
        f"{size(peak[0])}",
    )


def huge_and_sparse(folder: Path) -> Iterator[Row]:
    side, entries, paths = 1_000_000, 20_000_000, []
    for seed in range(4):
        generator = np.random.default_rng(seed)
        places = generator.integers(side // 4, size=entries // 4), generator.random(entries // 4)
        columns = (side * places[1] ** 3).astype(np.int32)
        values = np.ones(entries // 4, np.float32)
        paths.append(folder / f"sparse{seed}.npz")
        shard = sp.csr_array((values, (places[0].astype(np.int32), columns)), (side // 4, side))
        sp.save_npz(paths[-1], shard, compressed=False)
    with watching_servers() as peak:
        report = execute(Shards(paths), PCA).run
    yield (
        "sparse 1,000,000 x 1,000,000, 20 million entries, 4 servers",
        f"{report.seconds:.0f} s, {size(report.bytes.total)}, ratio proved at most "
        f"{report.ratio_bound:.4f}; a server's memory peaks at {size(peak[0])}",
    )


PARTS: tuple[Callable[[Path], Iterator[Row]], ...] = (
    more_rows,
    many_servers,
    beyond_memory,
    huge_and_sparse,
)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows: list[Row] = []
    for part in PARTS:
        with tempfile.TemporaryDirectory() as folder:
            for row in part(Path(folder)):
                print(*row, sep=": ", flush=True)
                rows.append(row)
    publish("scale.md", "scale", table(("case", "result"), rows))


if __name__ == "__main__":
    main()
