"""`thinwire serve` and `thinwire coordinator`, and the commands that go with them."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thinwire.cli.cluster import certs, inspecting
from thinwire.cli.cluster.datasets import add_dataset_options, datasets_of
from thinwire.cli.flags.environment import accept_environment
from thinwire.cli.flags.options import Commands, add_command, whole_number
from thinwire_common import limits
from thinwire_common.errors import InputError
from thinwire_common.net import events

if TYPE_CHECKING:
    import grpc

    from thinwire_common.net.tls import Identity
    from thinwire_coordinator.links.switchboard import Switchboard
    from thinwire_coordinator.links.transport import Server

_GRACE_SECONDS = 1.0


class _InOrder(argparse._AppendAction):
    """The order of the sites is that of the shards, whichever flag names each."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        super().__call__(parser, namespace, values, option_string)
        namespace.flagged = [*namespace.flagged, (self.dest, values)]


def register(commands: Commands) -> None:
    _register_serve(commands)
    _register_coordinator(commands)
    inspecting.register(commands)
    certs.register(commands)


def _register_serve(commands: Commands) -> None:
    summary = "hold one site's data and answer the coordinator"
    parser = add_command(commands, "serve", summary, serve)
    add = parser.add_argument
    add("--data", action="append", metavar="NAME=FILE", help="once a dataset")
    add("--datasets", type=Path, metavar="FILE.toml", help="datasets, each with its reading flags")
    add("--output", type=Path, metavar="DIR", help="where this site's scores and models go")
    add(
        "--keep-models", type=whole_number(0), default=10, metavar="N", help="for each dataset (10)"
    )
    add("--dask", metavar="SCHEDULER", help="hold the data on this site's own Dask cluster")
    _add_service_options(parser, must_listen=False)
    add = parser.add_argument_group("dialling out, in place of --listen").add_argument
    add("--dial", metavar="HOST:PORT", help="call the coordinator, and listen on no port")
    add("--name", help="as in the coordinator's --site (default: the certificate's)")
    add = parser.add_argument_group("what may leave the site").add_argument
    add("--allow-tasks", metavar="NAME,...", help="answer only these, such as pca,transform")
    add("--min-rows", type=whole_number(0), default=0, metavar="N", help="refuse runs on fewer")
    add("--withhold-raw", action="store_true", help="return no raw rows, columns or entries")
    add("--require-masked", action="store_true", help="answer only runs with masked sums")
    add("--peers", metavar="NAME,...", help="the sites it is summed with, by their certificates")
    add("--allow-partitions", metavar="NAME,...", help="under --require-masked (default: rows)")
    add("--audit", type=Path, metavar="FILE", help="append a JSON line for every reply")
    add_dataset_options(parser)
    accept_environment(parser)


def _register_coordinator(commands: Commands) -> None:
    parser = add_command(commands, "coordinator", "run tasks across the servers", coordinate)
    add = parser.add_argument
    add("--server", action=_InOrder, metavar="HOST:PORT", help="once for each site that listens")
    add("--site", action=_InOrder, metavar="NAME", help="once for each site that dials in")
    parser.set_defaults(flagged=[])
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
    from thinwire.cli.cluster.kept_models import ModelFolder
    from thinwire.cli.cluster.lifetime import Lifetime
    from thinwire_common.net import tls
    from thinwire_server import service
    from thinwire_server.audit import AuditLog
    from thinwire_server.dialler import Dialler
    from thinwire_server.endpoint import Endpoint
    from thinwire_server.handler import Handler
    from thinwire_server.holding import Holding, watched
    from thinwire_server.masking.conditions import MaskConditions
    from thinwire_server.session import Site
    from thinwire_server.steps.tasks import known_tasks, step_names

    origins, held = datasets_of(args), dict[str, Holding]()
    tasks = None if args.allow_tasks is None else known_tasks(_names(args.allow_tasks))
    if args.output and args.output.exists() and not args.output.is_dir():
        raise InputError(f"--output takes a folder, and {args.output} is a file")
    keeps_models = args.output and args.keep_models
    keeper = ModelFolder(args.output, args.keep_models).keep if keeps_models else None
    if bool(args.listen) == bool(args.dial):
        raise InputError("serve takes one of --listen HOST:PORT and --dial HOST:PORT")
    if args.name is not None and not args.dial:
        raise InputError("--name is for --dial; a site that listens is known by its address")
    with Lifetime(args, "server", service.NAME, {tls.DIALS if args.dial else tls.LISTENS}) as life:
        peers = None if args.peers is None else frozenset(_names(args.peers))
        partitions = None if args.allow_partitions is None else _names(args.allow_partitions)
        masks = MaskConditions(args.require_masked, life.identity, peers, partitions)
        server: Endpoint
        if args.dial:
            server = Dialler(args.dial, args.name, args.insecure, life.identity)
            life.conditions.append(server.tend)
        else:
            server = service.Service(args.listen, args.insecure, life.identity, life.health.attach)
        life.callback(server.close, _GRACE_SECONDS)
        audit = AuditLog(args.audit) if args.audit else None
        gauges = {
            "open_runs": server.count_runs,
            "unusable_datasets": lambda: sum(bool(own.problem) for own in list(held.values())),
        }
        life.serve_metrics(gauges, steps=step_names())
        events.emit("loading", address=server.address)
        for name, origin in origins.items():
            held[name] = Holding(name, origin)
        site = Site(
            held,
            args.withhold_raw,
            args.output,
            args.min_rows,
            masks=masks,
            allowed_tasks=tasks,
            keeper=keeper,
        )
        server.handler = Handler(site, audit)
        life.enter_context(watched(held.values(), is_idle=lambda: not server.count_runs()))
        life.conditions.append(lambda: not any(own.is_lost for own in held.values()))
        life.wait(server.address, server.count_runs)


def coordinate(args: argparse.Namespace) -> None:
    from thinwire.cli.cluster.lifetime import Lifetime
    from thinwire_common.net import tls
    from thinwire_coordinator import service
    from thinwire_coordinator.coordinator import Coordinator
    from thinwire_coordinator.runs.durable_store import DurableStore

    limits.check("--concurrency", args.concurrency, limits.CONCURRENT_RUNS)
    limits.check("--queue", args.queue, limits.QUEUED_RUNS)
    if not (args.server or args.site):
        raise InputError("a coordinator needs --server HOST:PORT or --site NAME, once a site")
    uses: set[tls.Use] = {tls.LISTENS, tls.DIALS} if args.server else {tls.LISTENS}
    with Lifetime(args, "coordinator", service.NAME, uses) as life:
        servers, switchboard = _servers_of(args, life.identity)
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
                {
                    "running_runs": coordinator.count_running,
                    "queued_runs": coordinator.count_queued,
                },
                servers=[server.name for server in servers],
            )
            coordinator.resume()

        server, address = service.start(
            coordinator, args.listen, args.insecure, life.identity, prepare, switchboard
        )
        life.callback(lambda: server.stop(_GRACE_SECONDS).wait(_GRACE_SECONDS))
        if not args.state:
            life.callback(coordinator.close)  # first, so that waiting clients are told
        life.wait(address, coordinator.count_running)


def _servers_of(
    args: argparse.Namespace, identity: "Identity | None"
) -> "tuple[list[Server], Switchboard]":
    """Those that the flags name, and then those that only the environment does."""
    from thinwire_common.net import liveness
    from thinwire_coordinator.links.switchboard import Switchboard
    from thinwire_coordinator.links.transport import GrpcTransport, Server

    keepalive = liveness.keepalive_for(args.patience)
    switchboard = Switchboard(keepalive, identity)
    unflagged = [flag for flag in ("server", "site") if flag not in dict(args.flagged)]
    listed = [*args.flagged, *((f, text) for f in unflagged for text in getattr(args, f) or ())]
    servers = [
        switchboard.expect(text)
        if flag == "site"
        else Server(text, text, GrpcTransport(text, keepalive, identity))
        for flag, text in listed
    ]
    return servers, switchboard


def _names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",") if name.strip())


def _seconds(text: str) -> float:
    try:
        if 1 <= float(text) <= 1e6:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds from 1 to 1,000,000")
