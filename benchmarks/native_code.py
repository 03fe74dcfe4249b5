"""What the optional native code saves: whole runs in one process, with it and without."""

import argparse
import os
import statistics
import time

from benchmarks import workloads
from benchmarks.publish import publish, table
from thinwire.inputs.shards import Shards
from thinwire.runs.cluster import Dataset
from thinwire.runs.running import execute, opened
from thinwire_common.native import library

PAIRS = 5


def seconds(dataset: Dataset, workload: workloads.Workload, seed: int, native: bool) -> float:
    os.environ["THINWIRE_NO_KERNELS"] = "" if native else "1"
    library.chosen.cache_clear()
    started = time.process_time()
    execute(dataset, workload.task(), seed)
    return time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    workloads.add_data_argument(parser)
    data, rows = parser.parse_args().data, []
    if not library.builds():
        raise SystemExit("No native code is built: install thinwire where a C compiler is found.")
    for name in workloads.NAMES:
        workload = workloads.load(name, data)
        with opened(Shards(workload.shards, workload.partition)) as dataset:
            pairs = [
                [seconds(dataset, workload, seed, native) for native in (True, False)]
                for seed in range(PAIRS + 1)
            ][1:]
        medians = (f"{statistics.median(times):.2f}" for times in zip(*pairs, strict=True))
        rows.append((name, *medians, f"{statistics.median(b / a for a, b in pairs):.1f}"))
    headers = ("workload", "seconds with", "seconds without", "times as quick")
    publish("native-code.md", "native-code", table(headers, rows))


if __name__ == "__main__":
    main()
