"""`thinwire serve` and `thinwire coordinator`, and the commands that go with them."""

import argparse
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

from thinwire.cli.cluster import certs, runs, status, topology
from thinwire.cli.flags.environment import accept_environment
from thinwire.cli.flags.options import Commands, add_command, whole_number
from thinwire.cli.flags.read_options import add_read_options, read_options
from thinwire_common import limits
from thinwire_common.errors import InputError

if TYPE_CHECKING:
    import grpc

    from thinwire_common.net.tls import Identity
    from thinwire_data.table import Corpus, Table
    from thinwire_server.masking.conditions import MaskConditions
    from thinwire_server.session import Site

_GRACE_SECONDS = 1.0


def register(commands: Commands) -> None:
    _register_serve(commands)
    _register_coordinator(commands)
    for module in (status, runs, certs):
        module.register(commands)


def _register_serve(commands: Commands) -> None:
    summary = "hold one site's data and answer the coordinator"
    parser = add_command(commands, "serve", summary, serve)
    add = parser.add_argument
    add("--data", action="append", required=True, metavar="NAME=FILE", help="once a dataset")
    add("--output", type=Path, metavar="DIR", help="where this site's scores go")
    add("--dask", metavar="SCHEDULER", help="hold the data on this site's own Dask cluster")
    _add_service_options(parser, must_listen=False)
    topology.add_dial_options(parser)
    add = parser.add_argument_group("what may leave the site").add_argument
    add("--min-rows", type=whole_number(0), default=0, metavar="N", help="refuse runs on fewer")
    add("--withhold-raw", action="store_true", help="return no raw rows, columns or entries")
    add("--require-masked", action="store_true", help="answer only runs with masked sums")
    add("--peers", metavar="NAME,...", help="the sites it is summed with, by their certificates")
    add("--allow-partitions", metavar="NAME,...", help="under --require-masked (default: rows)")
    add("--audit", type=Path, metavar="FILE", help="append a JSON line for every reply")
    add_read_options(parser)
    parser.add_argument("--numeric-only", action="store_true", help="hold no columns of text")
    accept_environment(parser)


def _register_coordinator(commands: Commands) -> None:
    parser = add_command(commands, "coordinator", "run tasks across the servers", coordinate)
    topology.add_site_options(parser)
    add = parser.add_argument
    add("--state", type=Path, metavar="DIR", help="keep runs here, and resume them on restart")
    add(
        "--patience",
        type=_seconds,
        default=60.0,
        metavar="SECONDS",
        help="how long a run waits for a lost server (default: 60)",
    )
    add("--concurrency", type=whole_number(), default=4, metavar="N", help="runs at once (4)")
    add("--queue", type=whole_number(0), default=64, metavar="N", help="runs that may wait (64)")
    _add_service_options(parser, must_listen=True)
    accept_environment(parser)


def _add_service_options(parser: argparse.ArgumentParser, must_listen: bool) -> None:
    add = parser.add_argument_group("service").add_argument
    add("--listen", required=must_listen, metavar="HOST:PORT")
    add("--tls", metavar="DIR", help="this service's folder from `thinwire certs`")
    add("--insecure", action="store_true", help="without --tls, allow addresses beyond loopback")
    add("--metrics", metavar="HOST:PORT", help="serve /metrics, /healthz and /readyz over HTTP")
    add("--log-format", choices=("text", "json"), default="text")


def serve(args: argparse.Namespace) -> None:
    from thinwire.cli.cluster.lifetime import Lifetime
    from thinwire_common.net import events
    from thinwire_server import service
    from thinwire_server.audit import AuditLog
    from thinwire_server.handler import Handler

    locations = _locations(args.data)
    with Lifetime(args, "server", service.NAME, topology.site_uses(args)) as life:
        masks = _mask_conditions(args, life.identity)
        server = topology.open_site(args, life)
        life.callback(server.close, _GRACE_SECONDS)
        audit = AuditLog(args.audit) if args.audit else None
        life.serve_metrics({"open_runs": server.count_runs})
        events.emit("loading", address=server.address)
        server.handler = Handler(
            dataclasses.replace(_load_site(locations, args), masks=masks), audit
        )
        life.wait(server.address, server.count_runs)


def coordinate(args: argparse.Namespace) -> None:
    from thinwire.cli.cluster.lifetime import Lifetime
    from thinwire_coordinator import service
    from thinwire_coordinator.coordinator import Coordinator
    from thinwire_coordinator.runs.durable_store import DurableStore

    limits.check("--concurrency", args.concurrency, limits.CONCURRENT_RUNS)
    limits.check("--queue", args.queue, limits.QUEUED_RUNS)
    with Lifetime(args, "coordinator", service.NAME, topology.coordinator_uses(args)) as life:
        servers, switchboard = topology.servers_of(args, life.identity)
        coordinator = Coordinator(
            servers,
            args.patience,
            store=DurableStore(args.state) if args.state else None,
            concurrency=args.concurrency,
            queue=args.queue,
        )
        life.callback(coordinator.close)

        def prepare(server: "grpc.Server") -> None:
            life.health.attach(server)
            life.serve_metrics(
                {"running_runs": coordinator.count_running, "queued_runs": coordinator.count_queued}
            )
            coordinator.resume()

        server, address = service.start(
            coordinator, args.listen, args.insecure, life.identity, prepare, switchboard
        )
        life.callback(lambda: server.stop(_GRACE_SECONDS).wait(_GRACE_SECONDS))
        if not args.state:
            life.callback(coordinator.close)  # first, so that waiting clients are told
        life.wait(address, coordinator.count_running)


def _locations(entries: list[str]) -> dict[str, str]:
    locations = {}
    for entry in entries:
        name, _, location = entry.partition("=")
        if not name or not name.isprintable() or not location or name in locations:
            raise InputError(f"--data takes NAME=FILE with a new name each time, not {entry!r}")
        limits.check("the length of a dataset's name", len(name), limits.NAME_LENGTH)
        locations[name] = location
    return locations


def _mask_conditions(args: argparse.Namespace, identity: "Identity | None") -> "MaskConditions":
    from thinwire_server.masking.conditions import MaskConditions

    def names(text: str) -> tuple[str, ...]:
        return tuple(name.strip() for name in text.split(",") if name.strip())

    return MaskConditions(
        args.require_masked,
        identity,
        None if args.peers is None else frozenset(names(args.peers)),
        None if args.allow_partitions is None else names(args.allow_partitions),
    )


def _load_site(locations: dict[str, str], args: argparse.Namespace) -> "Site":
    from thinwire_common.net import events
    from thinwire_data.shard import Shard, as_dataset
    from thinwire_server.session import Site

    datasets = {}
    for name, location in locations.items():
        content = _read(location, args)
        datasets[name] = as_dataset(content)
        for note in getattr(content, "notes", ()):
            events.emit("note", dataset=name, text=note)
        if isinstance(shard := datasets[name], Shard) and (shard.has_gaps or shard.table.text):
            events.emit("note", dataset=name, text="it has gaps or text, which a run must prepare")
        events.emit("loaded", dataset=name, source=location)
    return Site(datasets, args.withhold_raw, output_folder=args.output, min_rows=args.min_rows)


def _read(location: str, args: argparse.Namespace) -> "Table | Corpus":
    from thinwire_data.labels.names import counted, listed_briefly
    from thinwire_data.readers.load import read
    from thinwire_data.table import Table

    if args.dask:
        from thinwire_data.sources import dask_arrays

        content: Table | Corpus = dask_arrays.read(location, read_options(args), args.dask)
    else:
        content = read(location, read_options(args), unprepared=True)
    if isinstance(content, Table) and content.text and args.numeric_only:
        names = [column.name for column in content.text]
        said = f"left out {counted(len(names), 'column')} of text: {listed_briefly(names)}"
        notes = [*content.notes, f"{content.origin}: {said}"]
        return dataclasses.replace(content, text=[], notes=notes)
    return content


def _seconds(text: str) -> float:
    try:
        if 1 <= float(text) <= 1e6:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds from 1 to 1,000,000")
