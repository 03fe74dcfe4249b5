"""thinwire as it is deployed: standing servers behind the links, and a coordinator."""

import contextlib
import os
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.peers.measuring import THREAD_VARIABLES
from benchmarks.services import Service, started
from benchmarks.slow_links.links import Link
from benchmarks.workloads import Workload
from thinwire.runs.cluster import Cluster, connect
from thinwire.runs.result import Result
from thinwire.runs.running import execute


@contextlib.contextmanager
def standing(workloads: Sequence[Workload], link: Link) -> Iterator[Cluster]:
    environment = {name: text for name, text in os.environ.items() if name not in THREAD_VARIABLES}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:

        def start(name: str, *arguments: str) -> Service:
            return stack.enter_context(started(arguments, Path(folder, name), environment))

        flags = [[f"--data={w.name}={path}" for path in w.save(Path(folder))] for w in workloads]
        by_site = enumerate(zip(*flags, strict=True))
        sites = [start(f"site{number}", "serve", *held) for number, held in by_site]
        relays = [stack.enter_context(link.to(site.address())) for site in sites]
        hub = start("hub", "coordinator", *(f"--server={relay.address}" for relay in relays))
        yield stack.enter_context(connect(hub.address()))


def timed(cluster: Cluster, workload: Workload, angle: float, seed: int) -> tuple[Result, float]:
    """From the client's call until it has the model."""
    dataset, began = cluster.dataset(workload.name, workload.partition), time.perf_counter()
    result = execute(dataset, workload.task(angle=angle), seed, note=lambda text: None)
    return result, time.perf_counter() - began
