"""Dead, frozen and slow servers, and large messages, over real gRPC."""

import contextlib
import logging
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest

from tests.scenarios import assert_same_answer
from tests.support.clusters import handlers_for, listening, run
from tests.support.command import thinwire
from tests.support.live import Gated, closed_port, coordinating, eventually
from tests.support.relay import Relay
from tests.support.rig import PIECES, TASK, spec_for
from thinwire import connect
from thinwire.runs.remote import RemoteBackend
from thinwire.runs.running import execute
from thinwire_common import limits
from thinwire_common.errors import InputError, PeerError
from thinwire_common.net import channels
from thinwire_common.net.addresses import split_address
from thinwire_common.v1 import core_steps_pb2 as steps
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.v1.server_pb2_grpc import ServerStub
from thinwire_common.wire import codec, envelope, framing
from thinwire_common.wire.meter import Tally
from thinwire_coordinator.links.transport import GrpcTransport
from thinwire_server import service

KEEPALIVE = 0.25


@pytest.fixture(scope="module")
def clean():
    return run(PIECES, "rows", TASK)


@pytest.fixture
def handlers():
    first, *others = handlers_for(PIECES)
    gated = Gated(first.site, at=3)
    yield [gated, *others]
    gated.gate.set()


@contextlib.contextmanager
def running(addresses, **options):
    """A future of the result."""
    with (
        ThreadPoolExecutor(1) as pool,
        coordinating(addresses, **options) as address,
        connect(address) as cluster,
    ):
        yield pool.submit(execute, cluster.dataset("data"), TASK)


def test_a_slow_step_outlasts_ten_keepalive_intervals_and_the_patience(handlers, clean):
    with listening(handlers) as addresses, running(addresses, keepalive=0.5, patience=3) as future:
        handlers[0].await_request()
        time.sleep(10 * 0.5)
        handlers[0].gate.set()
        result = future.result()
    assert_same_answer(result, clean)
    assert result.run.bytes == clean.run.bytes


def test_a_frozen_server_fails_the_run_by_name(handlers):
    with (
        listening(handlers) as (first, *others),
        Relay(first) as relay,
        running([relay.address, *others], keepalive=KEEPALIVE, patience=2) as future,
    ):
        handlers[0].await_request()
        relay.is_frozen = True
        with pytest.raises(PeerError, match=f"{relay.address}: no answer for 2 s: it does not"):
            future.result()


def test_a_server_that_thaws_in_time_costs_only_bytes(handlers, clean, caplog):
    caplog.set_level(logging.INFO, "thinwire")
    with (
        listening(handlers) as (first, *others),
        Relay(first) as relay,
        running([relay.address, *others], keepalive=KEEPALIVE) as future,
    ):
        handlers[0].await_request()
        relay.is_frozen = True
        handlers[0].gate.set()
        eventually(lambda: "retry" in caplog.messages)
        relay.is_frozen = False
        result = future.result()
    assert_same_answer(result, clean)
    assert result.run.bytes.down > clean.run.bytes.down


@pytest.mark.parametrize("comes_back", [True, False])
def test_a_server_that_stops_is_waited_for(handlers, clean, comes_back):
    server, address = service.start(handlers[0], "127.0.0.1:0")
    with (
        listening(handlers[1:]) as others,
        running([address, *others], patience=60 if comes_back else 1) as future,
    ):
        handlers[0].await_request()
        server.stop(0)
        handlers[0].gate.set()
        server.wait_for_termination()
        if not comes_back:
            with pytest.raises(PeerError, match=f"{address}: no answer for 1 s"):
                future.result()
            return
        loading = service.Service(address)
        time.sleep(0.5)
        loading.handler = handlers_for(PIECES)[0]
        assert_same_answer(future.result(), clean)
        loading.close(0)


def test_a_vector_of_five_megabytes_travels_up_and_down():
    row = np.random.default_rng(0).normal(size=(1, 750_000))
    task = LowRankTask(k=1, eps=0.0, protocol="tsqr")
    handlers = handlers_for([row], keeper=(models := []).append)
    with listening(handlers) as sites, coordinating(sites) as address, connect(address) as cluster:
        result = execute(cluster.dataset("data"), task)
    assert max(r.up for r in result.run.rounds) > 5e6 < max(r.down for r in result.run.rounds)
    for components in (result.arrays, models[0].arrays):
        cosine = components["components"][0] @ row[0] / np.linalg.norm(row)
        assert abs(cosine) == pytest.approx(1, abs=1e-9)


def test_a_submission_may_be_larger_than_one_grpc_message():
    spec = spec_for(LowRankTask(k=1, protocol="x" * 5_000_000))
    with closed_port() as nobody, coordinating([nobody]) as address:
        backend = RemoteBackend(address)
        run_id = backend.start(spec)
        assert "no protocol" in list(backend.watch(run_id))[-1].failure.message
        assert [info.run_id for info in backend.runs(5)] == [run_id]
        backend.close()


def test_a_message_declared_too_large_is_refused_on_its_first_frame():
    def endless():
        yield pb.RequestFrame(size=limits.MESSAGE_BYTES + 1, part=b"x")
        while True:
            yield pb.RequestFrame(part=b"x")

    with listening(handlers_for(PIECES[:1])) as (address,), channels.open_channel(address) as line:
        reply = framing.join(ServerStub(line).Step(endless()), pb.Reply)
        assert reply.failure.kind == pb.Failure.KIND_LIMIT
        with pytest.raises(grpc.RpcError) as refusal:
            list(ServerStub(line).Step(iter([pb.RequestFrame(part=bytes(5 << 20))])))
        assert refusal.value.code() != grpc.StatusCode.OK


def test_a_request_past_a_limit_is_refused_and_the_server_lives_on():
    huge = codec.encode(np.zeros((1, 1)))
    huge.rows = huge.columns = 1 << 20
    requests = [
        steps.Multiply(products=[{"left": {"sketch": {"size": limits.SKETCH_SIZE + 1}}}]),
        steps.Keep(arrays={"components": {"value": huge}}),
        steps.Place(rows=1 << 40, columns=1),
    ]
    with listening(handlers_for(PIECES[:1])) as (address,):
        transport = GrpcTransport(address)
        for step in requests:
            for sequence, content in enumerate([steps.Open(dataset="data"), step]):
                request = envelope.wrap(content, pb.Request(run=1, sequence=sequence))
                frames = transport.exchange(framing.split(request, pb.RequestFrame), Tally())
            failure = framing.join(frames, pb.Reply).failure
            assert failure.kind == pb.Failure.KIND_LIMIT and "the limit is" in failure.message
        transport.close()


def test_a_server_that_was_never_there_gets_one_message():
    with (
        closed_port() as nobody,
        listening(handlers_for(PIECES[:1])) as (present,),
        coordinating([present, nobody], patience=3600) as address,
    ):
        done = thinwire("pca", "--coordinator", address, "--dataset", "data", "-k", 1)
        status = thinwire("status", "--coordinator", address)
    assert (done.status, done.out) == (1, "")
    assert done.err == f"thinwire: server {nobody}: cannot be reached: nothing is listening there\n"
    assert (
        status.status == 1
        and "nothing is listening" in status.out
        and "data (30 x 12)" in status.out
    )


def test_a_coordinator_that_is_not_there_gets_one_message():
    with closed_port() as nobody:
        done = thinwire("runs", "--coordinator", nobody)
    assert done.status == 1
    assert done.err == (
        f"thinwire: cannot reach the coordinator at {nobody}: nothing is listening there\n"
    )


@pytest.mark.parametrize("name", ["sales", "../../etc/passwd", "\x1b[2J\nforged"])
def test_an_unknown_dataset_gets_one_message(name):
    with listening(handlers_for(PIECES[:1])) as sites, coordinating(sites) as address:
        done = thinwire("pca", "--coordinator", address, "--dataset", name, "-k", 1)
    assert done.status == 2
    assert done.err == f"thinwire: server {sites[0]}: there is no dataset {name!r}; it has 'data'\n"


@pytest.mark.parametrize("command", ["serve", "coordinator"])
@pytest.mark.parametrize("flag", ["--listen", "--metrics"])
def test_an_occupied_port_gets_one_message_before_any_data_is_read(command, flag):
    with listening(handlers_for(PIECES[:1])) as (taken,):
        own = ["--data", "d=absent.csv"] if command == "serve" else ["--server", taken]
        done = thinwire(command, *own, "--listen", "127.0.0.1:0", flag, taken)
    assert done.status == 2
    assert done.err.startswith(f"thinwire: cannot listen on {taken}: the port is in use")
    assert done.err.count("\n") == 1


@pytest.mark.parametrize("address", ["7100", "host", "host:", "host:99999", "a b:1", "unix:x:1"])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(InputError, match="HOST:PORT"):
        split_address(address)
