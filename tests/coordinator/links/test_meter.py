"""The meter against the socket, and against the protocols' stated costs."""

import contextlib
import socket
import threading

import numpy as np
import pytest
from google.protobuf.message import Message

from tests.support.clusters import cluster_over, handlers_for, listening, run
from tests.support.matrices import spread, with_spectrum
from thinwire.runs.running import execute
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.v1.matrix_pb2 import Matrix
from thinwire_common.v1.server_pb2 import Reply, Request
from thinwire_common.wire import framing
from thinwire_coordinator.links.transport import GrpcTransport, InProcessTransport

PREFACE, FRAME_HEADER, MESSAGE_PREFIX, DATA = 24, 9, 5, 0


class Relay:
    """Forwards one TCP connection, and keeps all that passes."""

    def __init__(self, target):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.listener.settimeout(60)
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.down, self.up = bytearray(), bytearray()
        self.thread = threading.Thread(target=self.serve, args=[int(target.split(":")[1])])
        self.thread.start()

    def serve(self, port):
        with (
            self.listener,
            self.listener.accept()[0] as caller,
            socket.create_connection(("127.0.0.1", port)) as server,
        ):
            back = threading.Thread(target=self.pump, args=[server, caller, self.up])
            back.start()
            self.pump(caller, server, self.down)
            back.join()

    @staticmethod
    def pump(source, sink, record):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                record += data
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


def dissect(stream):
    """The sizes of the gRPC messages in an HTTP/2 stream, and the bytes of each kind of framing."""
    bodies, headers, control, at = {}, 0, 0, 0
    while at < len(stream):
        length, kind, call = (
            int.from_bytes(stream[at : at + 3]),
            stream[at + 3],
            stream[at + 5 : at + 9],
        )
        at += FRAME_HEADER + length
        if kind == DATA:
            bodies.setdefault(bytes(call), bytearray()).extend(stream[at - length : at])
            headers += FRAME_HEADER
        else:
            control += FRAME_HEADER + length
    sizes = []
    for body in bodies.values():
        while body:
            sizes.append(int.from_bytes(body[1:MESSAGE_PREFIX]))
            del body[: MESSAGE_PREFIX + sizes[-1]]
    return sizes, headers, control


@pytest.mark.parametrize("settings", [{"protocol": "power"}, {"protocol": "kvw", "lossless": True}])
def test_the_meter_equals_the_messages_on_the_socket(settings):
    matrix = with_spectrum(np.random.default_rng(0), 900, 500, 0.9 ** np.arange(100))
    with listening(handlers_for(spread(matrix, "sum", 2))) as addresses:
        relays = [Relay(address) for address in addresses]
        with cluster_over([GrpcTransport(relay.address) for relay in relays]) as cluster:
            task = LowRankTask(k=3, eps=0.1, **settings)
            rounds = execute(cluster.dataset("data", "sum"), task).run.rounds
    for index, relay in enumerate(relays):
        relay.thread.join()
        for way, stream in (("up", relay.up), ("down", relay.down[PREFACE:])):
            metered = sum(getattr(round_.servers[index], way) for round_ in rounds)
            sizes, headers, control = dissect(stream)
            assert sum(sizes) == metered
            assert len(stream) == metered + MESSAGE_PREFIX * len(sizes) + headers + control
            assert len(stream) - metered < 1000 + 500 * len(rounds) + metered / 200
    assert settings["protocol"] != "kvw" or max(dissect(relays[0].up)[0]) > framing.PART_BYTES


class Counting(InProcessTransport):
    numbers = 0

    def exchange(self, frames, *rest, **more):
        reply = super().exchange(frames, *rest, **more)
        self.numbers += count(framing.join(frames, Request)) + count(framing.join(reply, Reply))
        return reply


def count(message):
    if isinstance(message, Matrix):
        return message.rows * message.columns
    total = 0
    for field, value in message.ListFields():
        if field.message_type:
            is_map = field.message_type.GetOptions().map_entry
            inner = [value] if isinstance(value, Message) else value.values() if is_map else value
            total += sum(map(count, inner))
    return total


def cost(protocol, n, d, eps, partition="sum", **settings):
    """Numbers and bytes sent, on integer data."""
    rng = np.random.default_rng(0)
    matrix = rng.integers(0, 4, (n, 2)) @ rng.integers(0, 4, (2, d)) + rng.integers(0, 2, (n, d))
    transports = [Counting(handler) for handler in handlers_for(spread(matrix, partition, 2))]
    with cluster_over(transports) as cluster:
        task = LowRankTask(k=2, eps=eps, protocol=protocol, **settings)
        total = execute(cluster.dataset("data", partition), task).run.bytes.total
    return sum(transport.numbers for transport in transports), total


@pytest.mark.parametrize("protocol", ["kvw", "adaptive-compress", "bwz", "fss", "tsqr"])
def test_numbers_do_not_grow_with_n(protocol):
    partition = "rows" if protocol in ("fss", "tsqr") else "sum"
    small, large = (cost(protocol, n, 40, 0.3, partition, lossless=True) for n in (1000, 16_000))
    assert large[0] == small[0] or (protocol == "fss" and large[0] < small[0])
    # Sixteen times the rows widen a sum by two bits, and a product of two sums by four.
    assert large[1] - small[1] <= small[0] * 5 / 8


def test_only_kvws_term_in_d_grows_as_eps_falls():
    def numbers_a_column(protocol, eps):
        return (cost(protocol, 700, 900, eps)[0] - cost(protocol, 700, 600, eps)[0]) / 300

    servers, k = 2, 2
    assert numbers_a_column("bwz", 0.4) == numbers_a_column("bwz", 0.2) == 2 * servers * k
    assert numbers_a_column("kvw", 0.2) > 1.7 * numbers_a_column("kvw", 0.4)


def test_sketches_never_exceed_the_dimension_they_shrink():
    matrix = with_spectrum(np.random.default_rng(0), 50, 20, 0.7 ** np.arange(20))
    task = LowRankTask(k=2, eps=0.01, protocol="bwz", sketch_size=10**6)
    assert run(spread(matrix, "sum"), "sum", task).run.sketch_sizes == [50, 20]


def test_the_integer_form_widens_past_64_bits():
    rng = np.random.default_rng(0)
    matrix = rng.integers(-(2**30), 2**30, (400, 2)) @ rng.integers(-(2**28), 2**28, (2, 30))
    task = LowRankTask(centre=True, k=2, eps=0.2, protocol="adaptive-compress", lossless=True)
    report = run(spread(matrix, "sum"), "sum", task).run
    assert report.residual < 1e-26 * sum(np.square(report.singular_values))
