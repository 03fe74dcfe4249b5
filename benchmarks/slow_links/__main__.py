"""Time of thinwire over slow links, beside shipping the shards. Needs Linux and a quiet machine."""

import argparse
import os
import statistics
import sys
import time
from collections.abc import Iterator, Sequence

import psutil

from benchmarks import workloads
from benchmarks.peers.measuring import cores
from benchmarks.publish import publish, table
from benchmarks.slow_links import in_place
from benchmarks.slow_links.links import Link, positive
from benchmarks.slow_links.shipping import ship
from benchmarks.slow_links.solving import solve
from benchmarks.workloads import Workload
from thinwire.runs.cluster import Cluster
from thinwire.text import degrees, size
from thinwire_common.arrays import Array

PAGE = "slow-links.md"
GOALS = {"default": 0, "`--angle 1`": 1}
# Other work on more than this part of the cores is noted under the table.
_QUIET = 0.1
Row = tuple[object, ...]


def main() -> None:
    args = _arguments()
    link, seeds = Link(args.milliseconds, args.megabits), range(1, args.repeats + 1)
    began, others = time.monotonic(), _others_seconds()
    chosen = [workloads.load(name, args.data) for name in args.workloads]
    with in_place.standing(chosen, link) as cluster:
        # It opens the connections, and loads the code that the iteration needs.
        in_place.timed(cluster, chosen[0], 1, 0)
        rows = [pair for workload in chosen for pair in _race(cluster, workload, link, seeds)]
    ours, theirs = zip(*rows, strict=True)
    accuracy = "worst ratio", "worst angle"
    headers = "workload", "run", "seconds", "shipping and solving", "quotient", "rounds", "bytes"
    note = f"Medians of {args.repeats} runs on {cores()} cores."
    if (taken := (_others_seconds() - others) / (time.monotonic() - began) / cores()) > _QUIET:
        note += f" Other work took {taken:.0%} of them, which lengthened all but the shipping."
    times = f"{table((*headers, *accuracy), ours)}\n\n{note}"
    headers = "workload", "run", "bytes", "seconds to ship", "solver", "seconds to solve"
    rival = table((*headers, *accuracy), theirs)
    if args.dry_run or link != Link() or tuple(args.workloads) != workloads.NAMES:
        print(times, rival, sep="\n\n")
    else:
        publish(PAGE, "times", times)
        publish(PAGE, "shipping", rival)


def _others_seconds() -> float:
    """The machine's busy time, less that of this process and of the children that have ended."""
    machine = psutil.cpu_times()
    return float(machine.user + machine.nice + machine.system - sum(os.times()[:4]))


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.slow_links", description=__doc__)
    workloads.add_data_argument(parser)
    add = parser.add_argument
    add("--workloads", nargs="+", choices=workloads.NAMES, default=workloads.NAMES)
    add("--milliseconds", type=positive, default=Link.milliseconds, help="of a round trip")
    add("--megabits", type=positive, default=Link.megabits, help="a second, for each site")
    add("--repeats", type=int, default=3)
    add("--dry-run", action="store_true", help="leave the docs alone, as a partial run does")
    args = parser.parse_args()
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    return args


def _race(
    cluster: Cluster, workload: Workload, link: Link, seeds: Sequence[int]
) -> Iterator[tuple[Row, Row]]:
    """For each goal, thinwire's row and the rival's."""
    print(workload.name, file=sys.stderr, flush=True)
    in_place.timed(cluster, workload, 0, 0)
    timings = {
        label: [in_place.timed(cluster, workload, angle, seed) for seed in seeds]
        for label, angle in GOALS.items()
    }
    shipment = ship(workload, link)
    for label, angle in GOALS.items():
        results, times = zip(*timings[label], strict=True)
        solved = solve(workload, shipment.whole, angle, seeds)
        seconds, rival = statistics.median(times), shipment.seconds + solved.seconds
        ours = (
            *(f"{figure:.2f}" for figure in (seconds, rival, seconds / rival)),
            statistics.median_low(len(result.run.rounds) for result in results),
            size(statistics.median_low(result.run.bytes.total for result in results)),
            *_accuracy(workload, [result.arrays["components"] for result in results]),
        )
        theirs = (
            size(shipment.bytes),
            f"{shipment.seconds:.2f}",
            solved.solver,
            f"{solved.seconds:.2f}",
            *_accuracy(workload, solved.answers),
        )
        yield (workload.name, label, *ours), (workload.name, label, *theirs)


def _accuracy(workload: Workload, answers: list[Array]) -> tuple[str, str]:
    worst = max(workload.angles(answer).max() for answer in answers)
    return f"{max(map(workload.ratio, answers)):.4f}", degrees(worst)


if __name__ == "__main__":
    main()
