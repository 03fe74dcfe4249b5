"""`thinwire status` and `thinwire health`."""

import argparse
import json
from typing import TYPE_CHECKING, Any

from thinwire.cli import display
from thinwire.cli.flags.connection import add_connection_options, add_tls_option, connect_from
from thinwire.cli.flags.options import Commands, add_command
from thinwire_common.errors import PeerError
from thinwire_common.net import events

if TYPE_CHECKING:
    from thinwire_common.v1.coordinator_pb2 import ClusterStatus

_HEALTH_SECONDS = 5.0


def register(commands: Commands) -> None:
    parser = add_command(commands, "status", "exit 0 if every server is ready", status)
    add_connection_options(parser, required=True)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser = add_command(commands, "health", "exit 0 if one server or coordinator is up", health)
    parser.add_argument("address", metavar="HOST:PORT")
    add_tls_option(parser)


def status(args: argparse.Namespace) -> int:
    with connect_from(args) as cluster:
        servers = [_described(server) for server in cluster._backend.status().servers]
    is_ready = all(server["ready"] for server in servers)
    if args.json:
        print(json.dumps({"ready": is_ready, "servers": servers}))
    else:
        headers = ("server", "state", "version", "last contact", "datasets")
        display.table(headers, [_row(server) for server in servers], left=range(len(headers)))
    return int(not is_ready)


def health(args: argparse.Namespace) -> None:
    import grpc
    from grpc_health.v1 import health_pb2, health_pb2_grpc

    from thinwire_common.net import causes, channels, tls

    identity = None if args.tls is None else tls.load_identity(args.tls, None)
    with channels.open_channel(args.address, identity=identity) as channel:
        check = health_pb2_grpc.HealthStub(channel).Check
        try:
            reply = check(health_pb2.HealthCheckRequest(), timeout=_HEALTH_SECONDS)
        except grpc.RpcError as error:
            cause = causes.explain(error, args.address)
            raise PeerError(f"cannot reach {args.address}: {cause}") from error
    if reply.status != reply.SERVING:
        raise PeerError(
            f"{args.address} is not ready: it is loading its data, has lost it, or is stopping"
        )
    print("ready")


def _described(server: "ClusterStatus.ServerStatus") -> dict[str, Any]:
    problem = server.problem or "; ".join(d.problem for d in server.inventory.datasets if d.problem)
    return {
        "name": server.name,
        "address": server.address,
        "ready": not problem,
        "problem": problem or None,
        "version": server.version or server.inventory.version or None,
        "dials_in": server.dials_in,
        "last_contact": events.timestamp(server.last_contact) if server.last_contact else None,
        "datasets": [
            {"name": d.name, "shape": [d.rows, d.columns] if d.columns else None}
            for d in server.inventory.datasets
        ],
    }


def _row(server: dict[str, Any]) -> tuple[str, ...]:
    moment = server["last_contact"]
    return (
        server["name"],
        server["problem"] or "ready",
        server["version"] or "",
        f"{moment[:10]} {moment[11:19]} UTC" if moment else "",
        ", ".join(map(_dataset_text, server["datasets"])),
    )


def _dataset_text(dataset: dict[str, Any]) -> str:
    shape = " ({:,} x {:,})".format(*dataset["shape"]) if dataset["shape"] else ""
    return f"{dataset['name']}{shape}"
