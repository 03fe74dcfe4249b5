"""The third moment of Zipf counts on four servers: bytes at two sizes, and time against NumPy.

python -m benchmarks.frequency_zipf bytes|speed
"""

import argparse
import itertools
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import thinwire
from benchmarks.publish import publish, table
from thinwire.runs.running import opened
from thinwire.text import size
from thinwire_common.arrays import Array

SERVERS = 4
KEYS = 2_000_000
REPEATS = 31


def by_rank(keys: int) -> Array:
    """The key of rank r occurs keys / r times."""
    return np.random.default_rng(0).permutation(keys // np.arange(1, keys + 1))


def by_draw(keys: int) -> Array:
    """Each key's count is a Zipf variate with exponent 2.5."""
    return np.random.default_rng(0).zipf(2.5, keys)


def dealt(totals: Array) -> list[Array]:
    """Each occurrence goes to a random server."""
    rng, left, shares = np.random.default_rng(1), totals.copy(), []
    for servers in range(SERVERS, 1, -1):
        shares.append(rng.binomial(left, 1 / servers))
        left -= shares[-1]
    return [*shares, left]


def exact(totals: Array) -> float:
    return float(np.sum(totals.astype(np.float64) ** 3))


def measure_bytes(seeds: int) -> None:
    rows = []
    for name, make in (("keys / rank", by_rank), ("Zipf variates, exponent 2.5", by_draw)):
        for keys in (KEYS, 10 * KEYS):
            totals = make(keys)
            with opened(thinwire.Shards([c[:, None] for c in dealt(totals)], "sum")) as dataset:
                runs = [thinwire.moments(dataset, 3, random_state=n).run_ for n in range(seeds)]
            truth = exact(totals)
            worst = max(abs(run.estimate / truth - 1) for run in runs)
            totals_sent = [run.bytes.total for run in runs]
            sizes = statistics.mean(totals_sent), max(totals_sent), runs[0].shipping_bytes
            rows.append([name, f"{keys:,}", f"{worst:.2%}", *map(size, sizes)])
    headers = ["counts", "keys", "worst error", "mean bytes", "most bytes", "sending the counts"]
    publish("moments.md", "moments-zipf", table(headers, rows))


def measure_speed() -> None:
    totals, seeds = by_rank(KEYS), itertools.count()
    shares = dealt(totals)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"site{n}.npy") for n in range(SERVERS)]
        for path, share in zip(paths, shares, strict=True):
            np.save(path, share)
        with opened(thinwire.Shards(paths, "sum")) as dataset:
            seconds = median_seconds(
                {
                    "NumPy on the pooled counts": lambda: exact(totals),
                    "NumPy, adding the four vectors first": lambda: exact(
                        sum(shares[1:], shares[0])
                    ),
                    "thinwire, four server processes over gRPC": lambda: thinwire.moments(
                        dataset, 3, random_state=next(seeds)
                    ),
                }
            )
    base = next(iter(seconds.values()))
    rows = [(name, f"{1000 * own:.1f}", f"{own / base:.2f}") for name, own in seconds.items()]
    publish("moments.md", "moments-speed", table(["method", "milliseconds", "ratio"], rows))


def median_seconds(methods: dict[str, Callable[[], object]]) -> dict[str, float]:
    """The methods take turns, so that a disturbance falls on all alike."""
    times: dict[str, list[float]] = {name: [] for name in methods}
    for _ in range(REPEATS):
        for name, method in methods.items():
            started = time.perf_counter()
            method()
            times[name].append(time.perf_counter() - started)
    return {name: statistics.median(own) for name, own in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("bytes", "speed"))
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    if args.part == "bytes":
        measure_bytes(args.seeds)
    else:
        measure_speed()


if __name__ == "__main__":
    main()
