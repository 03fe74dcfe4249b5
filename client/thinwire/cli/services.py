"""`thinwire serve`, `thinwire coordinator` and `thinwire status`."""

import argparse
import json
import logging
import signal
import threading
from pathlib import Path
from typing import TYPE_CHECKING

from thinwire.cli import display
from thinwire.cli.connection import add_connection_options, connect_from
from thinwire.cli.options import Commands, add_command
from thinwire.cli.read_options import add_read_options, read_options
from thinwire_common.errors import InputError

if TYPE_CHECKING:
    import grpc


def register(commands: Commands) -> None:
    parser = add_command(
        commands, "serve", "hold one site's data and answer the coordinator", serve
    )
    _add_listening(parser)
    parser.add_argument("--data", action="append", required=True, metavar="NAME=FILE")
    parser.add_argument("--output", type=Path, metavar="DIR", help="where this site's scores go")
    add_read_options(parser)
    parser = add_command(commands, "coordinator", "run tasks across the servers", coordinate)
    _add_listening(parser)
    parser.add_argument("--server", action="append", required=True, metavar="HOST:PORT")
    parser = add_command(commands, "status", "exit 0 if every server is ready", status)
    add_connection_options(parser, required=True)
    parser.add_argument("--json", action="store_true")


def serve(args: argparse.Namespace) -> None:
    from thinwire_server import service
    from thinwire_server.handler import Handler
    from thinwire_server.readers.load import read
    from thinwire_server.session import Site
    from thinwire_server.shard import as_dataset

    datasets = {}
    for entry in args.data:
        name, _, location = entry.partition("=")
        if not name or not location or name in datasets:
            raise InputError(f"--data takes NAME=FILE with a new name each time, not {entry!r}")
        datasets[name] = as_dataset(read(location, read_options(args)))
    handler = Handler(Site(datasets, output_folder=args.output))
    _until_stopped(*service.start(handler, args.listen, args.insecure))


def coordinate(args: argparse.Namespace) -> None:
    from thinwire_coordinator import service
    from thinwire_coordinator.coordinator import Coordinator
    from thinwire_coordinator.transport import GrpcTransport, Server

    servers = [Server(address, address, GrpcTransport(address)) for address in args.server]
    _until_stopped(*service.start(Coordinator(servers), args.listen, args.insecure))


def status(args: argparse.Namespace) -> int:
    from google.protobuf.json_format import MessageToDict

    with connect_from(args) as cluster:
        reply = cluster._backend.status()
    if args.json:
        print(json.dumps(MessageToDict(reply)))
    else:
        rows = [(server.name, server.problem or "ready") for server in reply.servers]
        display.table(("server", "state"), rows, left=(0, 1))
    return int(any(server.problem for server in reply.servers))


def _add_listening(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--listen", required=True, metavar="HOST:PORT")
    parser.add_argument("--insecure", action="store_true", help="allow plaintext beyond loopback")


def _until_stopped(server: "grpc.Server", address: str) -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    logging.info("listening on %s", address)
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    stop.wait()
    server.stop(1).wait()
