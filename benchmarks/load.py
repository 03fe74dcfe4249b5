"""Many runs from concurrent clients, on a cluster of real processes under TLS and --state.

    python -m benchmarks.load [--runs 500] [--clients 8] [--dial]

Each run must give the answer, and the bytes for every round and server, that it gives alone.
"""

import argparse
import contextlib
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from benchmarks.publish import publish, table
from thinwire import ThinwireError, connect
from thinwire.runs.cluster import Cluster
from thinwire.runs.running import execute
from thinwire_common.v1.low_rank_pb2 import LowRankTask

SERVERS = 4
HOST = "127.0.0.1"
COMMAND = [sys.executable, "-m", "thinwire"]
# No two cost the same bytes, so a count that strayed into another run would show.
TASKS = [
    LowRankTask(centre=True, k=k, eps=0.1, protocol=protocol)
    for protocol in ("fss", "kvw", "bwz", "tsqr")
    for k in (2, 3, 5)
]
READY = re.compile(r'.*"event": "(?:listening|serving)".*\n')
STAGES = 5
# From the end of the first stage, by when caches and thread pools have filled.
MOST_GROWTH = 0.10

Service = tuple[psutil.Process, str]


@contextlib.contextmanager
def service(log: Path, *arguments: object) -> Iterator[Service]:
    flags = ["--log-format", "json"]
    flags += [] if "--dial" in arguments else ["--listen", f"{HOST}:0"]
    with log.open("w") as file:
        process = subprocess.Popen([*COMMAND, *map(str, arguments), *flags], stderr=file)
    with process:
        try:
            while not (ready := READY.findall(log.read_text())):
                if process.poll() is not None:
                    raise SystemExit(log.read_text())
                time.sleep(0.1)
            yield psutil.Process(process.pid), json.loads(ready[0])["address"]
        finally:
            process.terminate()


@contextlib.contextmanager
def cluster_in(folder: Path, sites_dial: bool) -> Iterator[list[Service]]:
    """The coordinator, then the servers."""
    names = [f"site{number}" for number in range(SERVERS)]
    sites = [f"--site={name}" for name in names]
    parties = ["--coordinator", HOST, "--server", HOST, *sites, "--client", "load"]
    subprocess.run([*COMMAND, "certs", str(folder), *parties], check=True, capture_output=True)
    rng = np.random.default_rng(0)
    with contextlib.ExitStack() as stack:

        def coordinate(*flags: object) -> Service:
            flags += ("--state", folder / "state", "--tls", folder / "coordinator")
            return stack.enter_context(service(folder / "coordinator.log", "coordinator", *flags))

        def serve(name: str, certified: str, *flags: object) -> Service:
            np.save(folder / f"{name}.npy", rng.normal(size=(500, 48)) * 0.8 ** np.arange(48))
            flags += (
                "--data",
                f"data={folder / name}.npy",
                "--tls",
                folder / f"server-{certified}",
            )
            return stack.enter_context(service(folder / f"{name}.log", "serve", *flags))

        if sites_dial:
            coordinator = coordinate(*sites)
            servers = [serve(name, name, "--dial", coordinator[1]) for name in names]
        else:
            servers = [serve(name, HOST) for name in names]
            coordinator = coordinate(*(f"--server={address}" for _, address in servers))
        yield [coordinator, *servers]


def observe(cluster: Cluster, number: int) -> tuple[object, object] | None:
    """A run's answer and its traffic; None if it fails."""
    try:
        result = execute(cluster.dataset("data"), TASKS[number % len(TASKS)])
    except ThinwireError as error:
        print(error, file=sys.stderr)
        return None
    return result.arrays["components"].tobytes(), [r.servers for r in result.run.rounds]


def measure(services: list[Service], tls: Path, runs: int, clients: int) -> list[list[float]]:
    """After each stage: runs, failures, other answers, other bytes, and resident megabytes."""
    with contextlib.ExitStack() as stack, ThreadPoolExecutor(clients) as pool:
        lines = [stack.enter_context(connect(services[0][1], tls=tls)) for _ in range(clients)]
        alone = [observe(lines[0], number) for number in range(len(TASKS))]
        if None in alone or len({str(seen[1]) for seen in alone if seen}) < len(TASKS):
            raise SystemExit("the reference runs failed, or do not all differ in their bytes")

        def work(cluster: Cluster, numbers: range) -> np.ndarray:
            counts = np.zeros(4, int)
            for number in numbers:
                seen, due = observe(cluster, number), alone[number % len(TASKS)]
                counts += (
                    (1, 0, seen[0] != due[0], seen[1] != due[1]) if seen and due else (1, 1, 0, 0)
                )
            return counts

        rows, counts = [], np.zeros(4, int)
        for stage in range(STAGES):
            numbers = range(runs * stage // STAGES, runs * (stage + 1) // STAGES)
            counts += sum(pool.map(work, lines, [numbers[n::clients] for n in range(clients)]))
            sizes = [process.memory_info().rss / 1e6 for process, _ in services]
            rows.append([*counts.tolist(), round(sizes[0], 1), round(max(sizes[1:]), 1)])
        return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--clients", type=int, default=8)
    parser.add_argument("--dial", action="store_true", help="the sites dial the coordinator")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, cluster_in(Path(folder), args.dial) as services:
        rows = measure(services, Path(folder, "client-load"), args.runs, args.clients)
    headers = ["runs", "failed", "other answer", "other bytes"]
    headers += ["coordinator, MB", "largest server, MB"]
    caption = f"From {args.clients} concurrent clients; memory is the resident set."
    way = "dial" if args.dial else "listen"
    publish("load.md", f"load-{way}", f"{table(headers, rows)}\n\n{caption}")
    growth = max(last / first - 1 for first, last in zip(rows[0][4:], rows[-1][4:], strict=True))
    if any(rows[-1][1:4]) or growth > MOST_GROWTH:
        raise SystemExit(f"a run went wrong, or memory grew ({growth:.1%})")


if __name__ == "__main__":
    main()
