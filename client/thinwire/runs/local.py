"""Clusters on this machine: in this process, or with one server process for each file."""

import contextlib
import functools
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextvars import copy_context
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thinwire_common.cores import blas
from thinwire_common.cores.allowance import usable_cores
from thinwire_common.errors import InputError, PeerError
from thinwire_common.mentions import from_wire
from thinwire_data.readers.options import ReadOptions

if TYPE_CHECKING:
    from thinwire.runs.cluster import Cluster
    from thinwire_data.table import Corpus, Table

DATASET = "data"
# A local server that stops answering has died; nothing will restart it.
_PATIENCE_SECONDS = 2.0
_KEEPALIVE_SECONDS = 30.0
# On Windows, Ctrl-C is noticed only between two waits.
_WAIT_SECONDS = 0.5


@dataclass(frozen=True)
class Loading:
    """Is told how the files' loading goes."""

    progress: Callable[[str, int, int], None] = lambda name, done, total: None
    note: Callable[[str], None] = lambda text: None


@contextlib.contextmanager
def in_process(contents: Sequence["Table | Corpus"]) -> Iterator["Cluster"]:
    from thinwire.runs.cluster import Cluster
    from thinwire_coordinator.coordinator import Coordinator
    from thinwire_coordinator.links.transport import InProcessTransport, Server
    from thinwire_data.shard import as_dataset
    from thinwire_server.handler import Handler
    from thinwire_server.session import Site

    with _shared_cores(len(contents)):
        sites = [Site({DATASET: as_dataset(content)}, is_local=True) for content in contents]
        handlers = [Handler(site) for site in sites]
        servers = [
            Server(f"site{number}", "", InProcessTransport(handler))
            for number, handler in enumerate(handlers, 1)
        ]
        with Cluster(Coordinator(servers, _PATIENCE_SECONDS)) as cluster:
            yield cluster


@contextlib.contextmanager
def from_files(
    locations: Sequence[str],
    options: ReadOptions,
    loading: Loading | None = None,
    output_folders: Sequence[Path] | None = None,
) -> Iterator["Cluster"]:
    """Real gRPC on loopback. The servers end with the block, or with this process."""
    _refuse_repeats(locations)
    folders: Sequence[Path | None] = output_folders or [None] * len(locations)
    with contextlib.ExitStack() as stack:
        workers = [
            stack.enter_context(_worker(location, options, folder, len(locations)))
            for location, folder in zip(locations, folders, strict=True)
        ]
        # These imports take about as long as the servers' own, so they overlap.
        from thinwire.runs.cluster import connect
        from thinwire_coordinator import service
        from thinwire_coordinator.coordinator import Coordinator
        from thinwire_coordinator.links.transport import GrpcTransport, Server

        names = server_names(locations)
        started = _await_all(workers, names, loading or Loading())
        servers = [
            Server(name, address, GrpcTransport(address, _KEEPALIVE_SECONDS))
            for name, (address, _) in zip(names, started, strict=True)
        ]
        stack.enter_context(_shared_cores(len(locations)))
        coordinator = Coordinator(servers, _PATIENCE_SECONDS)
        server, address = service.start(coordinator, "127.0.0.1:0")
        stack.callback(server.stop, 0)
        stack.callback(coordinator.close)
        cluster = stack.enter_context(connect(address))
        cluster._told.update(note for _, notes in started for note in notes)
        yield cluster


def server_names(locations: Sequence[str]) -> list[str]:
    """File names where those tell the sites apart, else whole paths."""
    short = [Path(location).name for location in locations]
    names = short if all(short) and len(set(short)) == len(short) else locations
    return [name.encode(errors="backslashreplace").decode() for name in names]


def _refuse_repeats(locations: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for location in locations:
        if location == "-":
            raise InputError("this command reads files, not standard input")
        if (real := os.path.realpath(location)) in seen:
            raise InputError(f"{seen[real]} and {location} are one file, listed twice")
        seen[real] = location


def _threads_each(servers: int) -> int:
    return max(usable_cores() // servers, 1)


def _shared_cores(servers: int) -> contextlib.AbstractContextManager[Any]:
    """Idle BLAS threads spin, and would take the cores from the other servers."""
    allowed = min(_threads_each(servers), _blas_threads())
    limiter: contextlib.AbstractContextManager[Any] = _blas().limit(limits=allowed)
    return limiter


def _blas_threads() -> int:
    return min((int(library["num_threads"]) for library in _blas().info()), default=1)


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _worker(
    location: str, options: ReadOptions, output: Path | None, servers: int
) -> Iterator["subprocess.Popen[str]"]:
    job = {
        "location": location,
        "options": options.to_json(),
        "dataset": DATASET,
        "output": output and str(output),
    }
    # -P keeps the working folder, which holds the user's files, off the module path.
    command = [sys.executable, "-P", "-m", "thinwire_server.worker"]
    pipe = subprocess.PIPE
    environment = blas.environment_for(_threads_each(servers))
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment) as process:
        try:
            print(json.dumps(job), file=process.stdin, flush=True)
            yield process
        finally:
            process.kill()


def _await_all(
    workers: list["subprocess.Popen[str]"], names: list[str], loading: Loading
) -> list[tuple[str, list[str]]]:
    with ThreadPoolExecutor(len(workers)) as pool:
        # The context says in whose terms the notes are to be.
        waits = [
            pool.submit(copy_context().run, _await, worker, name, loading)
            for worker, name in zip(workers, names, strict=True)
        ]
        try:
            pending = set(waits)
            while pending:
                done, pending = wait(pending, _WAIT_SECONDS, FIRST_EXCEPTION)
                for finished in (future for future in waits if future in done):
                    finished.result()
        except BaseException:
            for worker in workers:
                worker.kill()
            raise
    return [future.result() for future in waits]


def _await(worker: "subprocess.Popen[str]", name: str, loading: Loading) -> tuple[str, list[str]]:
    """The server's address, and its notes as a run will repeat them."""
    from thinwire_common.v1.server_pb2 import Failure
    from thinwire_common.wire import envelope

    for line in worker.stdout or ():
        said = json.loads(line)
        if "done" in said:
            loading.progress(name, said["done"], said["total"])
        elif "address" in said:
            for note in from_wire(*said["notes"]):
                loading.note(note)
            return str(said["address"]), [f"{name}: {note}" for note in said["outgoing"]]
        else:
            raise envelope.from_failure(Failure(**said))
    raise PeerError(f"the server for {name} ended with status {worker.wait()} while loading")
