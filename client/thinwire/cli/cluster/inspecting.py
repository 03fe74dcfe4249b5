"""`thinwire status`, `health`, `runs`, `show`, `cancel` and `backup`."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thinwire.cli import display, progress
from thinwire.cli.flags.options import (
    Commands,
    add_command,
    add_connection_options,
    add_tls_option,
    connect_from,
    whole_number,
)
from thinwire.cli.outputs import note
from thinwire.cli.tasks import low_rank
from thinwire.text import size
from thinwire_common.errors import PeerError
from thinwire_common.files import check_writable
from thinwire_common.net import events
from thinwire_data.labels.names import counted

if TYPE_CHECKING:
    from thinwire.runs.history import RunInfo
    from thinwire_common.v1.coordinator_pb2 import ClusterStatus

_HEALTH_SECONDS = 5.0


def register(commands: Commands) -> None:
    parser = add_command(commands, "status", "exit 0 if every server is ready", status)
    add_connection_options(parser, required=True)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser = add_command(commands, "health", "exit 0 if one server or coordinator is up", health)
    parser.add_argument("address", metavar="HOST:PORT")
    add_tls_option(parser)
    listing = add_command(commands, "runs", "list a coordinator's runs, newest first", runs)
    listing.add_argument(
        "--limit", type=whole_number(), default=20, metavar="N", help="default: 20"
    )
    showing = add_command(commands, "show", "describe a run, or fetch its model", show)
    showing.add_argument("--wait", action="store_true", help="wait for the end; fail if it fails")
    showing.add_argument("--out", metavar="MODEL.npz", help="wait, and save the model")
    cancelling = add_command(commands, "cancel", "stop a run and the servers' work on it", cancel)
    for parser in (showing, cancelling):
        parser.add_argument("run_id", metavar="RUN")
    for parser in (listing, showing, cancelling):
        parser.add_argument("--json", action="store_true", help="print one JSON object")
        add_connection_options(parser, required=True)
    copying = add_command(commands, "backup", "copy a coordinator's runs, even as it works", backup)
    copying.add_argument("state", type=Path, metavar="STATE", help="the coordinator's --state")
    copying.add_argument("copy", type=Path, metavar="COPY", help="a new folder, fit for --state")


def runs(args: argparse.Namespace) -> None:
    with connect_from(args) as cluster:
        infos = cluster.runs(args.limit)
    if args.json:
        print(json.dumps({"runs": [info.to_json() for info in infos]}))
    elif infos:
        _list_runs(infos)
    else:
        display.say("There are no runs.")


def show(args: argparse.Namespace) -> None:
    from thinwire.models.model_file import write_model
    from thinwire.runs.cluster import await_result

    if args.out:
        check_writable(args.out)
    with connect_from(args) as cluster:
        if args.wait or args.out:
            with progress.rounds(quiet=args.json or not args.wait) as listener:
                result = await_result(cluster, args.run_id, listener)
            if args.out:
                write_model(args.out, result)
        info = cluster.show(args.run_id)
        has_components = not args.json and info.report and info.task in ("pca", "svd")
        finished = await_result(cluster, args.run_id, None) if has_components else None
    if args.json:
        print(json.dumps(info.to_json()))
        return
    _list_runs([info])
    if finished and finished.task in ("pca", "svd"):
        low_rank.show(finished)
    if info.error:
        display.say(info.error)
    if info.report:
        for text in info.report.notes:
            note(text)
        display.traffic(info.report)
    if args.out:
        display.say(f"Saved the model to {args.out}.")


def cancel(args: argparse.Namespace) -> None:
    with connect_from(args) as cluster:
        info = cluster.cancel(args.run_id)
    if args.json:
        print(json.dumps(info.to_json()))
    elif info.state == "cancelled":
        display.say(f"Run {info.run_id} is cancelled.")
    else:
        display.say(f"Run {info.run_id} had already ended, as {info.state}.")


def backup(args: argparse.Namespace) -> None:
    from thinwire_coordinator.runs.backup import back_up

    display.say(f"Copied {counted(back_up(args.state, args.copy), 'run')} to {args.copy}.")


def _list_runs(infos: Sequence["RunInfo"]) -> None:
    rows = [
        (
            info.run_id,
            f"{info.submitted:%Y-%m-%d %H:%M}",
            info.task,
            info.dataset,
            info.submitter or "",
            info.state + (f" (round: {info.round})" if info.round else ""),
            size(info.bytes),
        )
        for info in infos
    ]
    headers = ("run", "submitted (UTC)", "task", "dataset", "by", "state", "bytes")
    display.table(headers, rows, left=range(6))


def status(args: argparse.Namespace) -> int:
    with connect_from(args) as cluster:
        servers = [_described(server) for server in cluster._backend.status().servers]
    is_ready = all(server["ready"] for server in servers)
    if args.json:
        print(json.dumps({"ready": is_ready, "servers": servers}))
    else:
        headers = ("server", "state", "version", "last contact", "datasets")
        display.table(
            headers, [_status_row(server) for server in servers], left=range(len(headers))
        )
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


def _status_row(server: dict[str, Any]) -> tuple[str, ...]:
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
