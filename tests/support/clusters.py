"""Clusters inside the test process, on any transport."""

import contextlib

from thinwire.inputs.tables import as_table
from thinwire.runs.cluster import Cluster
from thinwire.runs.running import execute
from thinwire_common.net import channels
from thinwire_common.v1.dial_pb2_grpc import add_SwitchboardServicer_to_server
from thinwire_coordinator.coordinator import Coordinator
from thinwire_coordinator.links.switchboard import Switchboard
from thinwire_coordinator.links.transport import GrpcTransport, InProcessTransport, Server
from thinwire_data.shard import as_dataset
from thinwire_server import service
from thinwire_server.dialler import Dialler
from thinwire_server.handler import Handler
from thinwire_server.session import Site


def bytes_by_rows(pieces):
    """Of their rows, compressed as they are stored: a yardstick for protocols that send rows."""
    return sum(as_dataset(as_table(piece, "site", True)).profile.bytes_by_rows for piece in pieces)


def handlers_for(pieces, **terms):
    """A server for each array, DataFrame, Table or Corpus, holding it as "data"."""
    tables = [as_table(piece, f"site{n}", True) for n, piece in enumerate(pieces, 1)]
    return [Handler(Site({"data": as_dataset(table)}, **terms)) for table in tables]


@contextlib.contextmanager
def cluster_over(transports, patience=2.0):
    servers = [Server(f"site{n}", "", transport) for n, transport in enumerate(transports, 1)]
    with Cluster(Coordinator(servers, patience)) as cluster:
        yield cluster


@contextlib.contextmanager
def listening(handlers):
    """Their addresses on loopback."""
    started = [service.start(handler, "127.0.0.1:0") for handler in handlers]
    try:
        yield [address for _, address in started]
    finally:
        for server, _ in started:
            server.stop(0)


@contextlib.contextmanager
def switchboard_listening():
    """A switchboard with no coordinator behind it, and its address on loopback."""
    switchboard, server = Switchboard(), channels.new_server(64)
    add_SwitchboardServicer_to_server(switchboard, server)
    address = channels.listen(server, "127.0.0.1:0")
    server.start()
    try:
        yield switchboard, address
    finally:
        server.stop(0)


@contextlib.contextmanager
def dialling(handlers):
    """The transports to them, once each has dialled in."""
    with switchboard_listening() as (switchboard, address), contextlib.ExitStack() as stack:
        for number, handler in enumerate(handlers):
            switchboard.expect(f"site{number}")
            dialler = Dialler(address, f"site{number}")
            dialler.handler = handler
            stack.callback(dialler.close, 0)
        for transport in switchboard.sites.values():
            transport.ping(60)
        yield list(switchboard.sites.values())


@contextlib.contextmanager
def dataset_of(
    pieces, partition="rows", transport="in-process", match="same", preparation=None, **terms
):
    """`terms` are fields of Site, such as withholds_raw=True."""
    handlers = handlers_for(pieces, **terms)
    with contextlib.ExitStack() as stack:
        if transport == "grpc":
            transports = map(GrpcTransport, stack.enter_context(listening(handlers)))
        elif transport == "dial":
            transports = stack.enter_context(dialling(handlers))
        else:
            transports = map(InProcessTransport, handlers)
        cluster = stack.enter_context(cluster_over(transports))
        yield cluster.dataset("data", partition, match=match, **preparation or {})


def run(pieces, partition, task, seed=0, max_bytes=None, **options):
    with dataset_of(pieces, partition, **options) as dataset:
        return execute(dataset, task, seed, max_bytes)
