"""Standing services with no thread settings, beside ones set by hand. Needs a quiet machine."""

import argparse
import contextlib
import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import thinwire
from benchmarks import workloads
from benchmarks.peers.measuring import cores, shared_threads
from benchmarks.publish import publish, table
from benchmarks.services import Service, started
from thinwire.runs.cluster import Cluster
from thinwire.runs.running import execute

_HAND, _UNSET, _APART = "by hand", "nothing set", "apart"
# Lets the last cluster's threads stop spinning, and its servers see that they are idle.
_PAUSE_SECONDS = 0.15


def main() -> None:
    args = _arguments()
    kinds = [_HAND, _UNSET, *[_APART] * args.apart]
    loaded = [workloads.load(name, args.data) for name in args.workloads]
    rows = _compare(loaded, kinds, args)
    for whole in (workload for workload in loaded if workload.name == "fashion-rows"):
        whole.shards = [np.vstack(whole.shards)]
        rows += _compare([whole], kinds, args)
    headers = ["workload", "servers", f"seconds, {_HAND}", f"seconds, {_UNSET}"]
    headers += [f"{kind} over {_HAND}" for kind in kinds[1:]]
    text = f"{table(headers, rows)}\n\nMedians of {args.repeats} paired runs on {cores()} cores."
    if args.angle or args.apart or args.dry_run or len(loaded) < len(workloads.NAMES):
        print(text)
    else:
        publish("threads.md", "threads", text)


def _arguments() -> argparse.Namespace:
    parser = workloads.paired_parser("threads", __doc__)
    parser.add_argument(
        "--apart", action="store_true", help="add services that cannot see each other"
    )
    return parser.parse_args()


def _compare(
    loaded: list[workloads.Workload], kinds: list[str], args: argparse.Namespace
) -> list[list[object]]:
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        by_workload = [[f"--data={w.name}={p}" for p in w.save(Path(scratch))] for w in loaded]
        sites = list(zip(*by_workload, strict=True))
        clusters = [stack.enter_context(_cluster(k, sites, Path(scratch, k))) for k in kinds]
        rows: list[list[object]] = []
        for workload in loaded:
            turns = [
                [_seconds(cluster, workload, args.angle, seed) for cluster in clusters]
                for seed in range(args.repeats + 1)
            ]
            seconds = np.array(turns[1:]).T
            times = [f"{statistics.median(own):.3f}" for own in seconds[:2]]
            quotients = [f"{statistics.median(own / seconds[0]):.2f}" for own in seconds[1:]]
            rows.append([workload.name, len(sites), *times, *quotients])
        return rows


def _seconds(cluster: Cluster, workload: workloads.Workload, angle: float, seed: int) -> float:
    time.sleep(_PAUSE_SECONDS)
    dataset = cluster.dataset(workload.name, workload.partition)
    return float(execute(dataset, workload.task(angle=angle), seed).run.seconds)


@contextlib.contextmanager
def _cluster(kind: str, sites: list[tuple[str, ...]], folder: Path) -> Iterator[Cluster]:
    plain = {name: text for name, text in os.environ.items() if "THREAD" not in name}
    environment = plain | (shared_threads(len(sites)) if kind == _HAND else {})
    with contextlib.ExitStack() as stack:

        def start(name: str, *arguments: str) -> Service:
            meeting, log = folder / (name if kind == _APART else "all"), folder / f"{name}.log"
            meeting.mkdir(parents=True, exist_ok=True)
            # The servers under test must not count those of the other clusters.
            hidden = {} if kind == _UNSET else {"THINWIRE_NEIGHBOURS": str(meeting)}
            return stack.enter_context(started(arguments, log, environment | hidden))

        servers = [start(f"site{number}", "serve", *data) for number, data in enumerate(sites)]
        flags = [f"--server={server.address()}" for server in servers]
        with thinwire.connect(start("hub", "coordinator", *flags).address()) as cluster:
            yield cluster


if __name__ == "__main__":
    main()
