"""Steps share a gRPC call, and nothing that befalls one run or call spills into the next."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.scenarios import assert_same_answer
from tests.support.clusters import cluster_over, handlers_for, run
from tests.support.live import eventually
from tests.support.rig import PIECES, TASK
from thinwire.runs.running import execute
from thinwire_common.errors import InputError
from thinwire_common.net import channels
from thinwire_common.v1 import core_steps_pb2 as steps
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.server_pb2_grpc import ServerStub
from thinwire_common.wire import envelope, framing
from thinwire_common.wire.meter import Tally
from thinwire_coordinator.links import stream
from thinwire_coordinator.links.transport import GrpcTransport, UnreachableError
from thinwire_server.service import Service

OPEN = framing.split(envelope.wrap(steps.Open(dataset="data"), pb.Request(run=1)), pb.RequestFrame)


class Counted(Service):
    begun = ended = 0

    def Step(self, request_iterator, context):
        self.begun += 1
        try:
            yield from super().Step(request_iterator, context)
        finally:
            self.ended += 1


@contextlib.contextmanager
def serving(address="127.0.0.1:0"):
    service = Counted(address)
    (service.handler,) = handlers_for(PIECES[:1])
    try:
        yield service
    finally:
        service.close(0)


@pytest.fixture(scope="module")
def clean():
    return run(PIECES[:1], "rows", TASK)


@pytest.fixture
def patient(monkeypatch):
    monkeypatch.setattr(stream, "_IDLE_SECONDS", 600)


def check(cluster, clean):
    result = execute(cluster.dataset("data"), TASK)
    assert_same_answer(result, clean)
    assert result.run.bytes == clean.run.bytes


def test_runs_share_one_call_until_a_step_fails(clean, patient):
    with serving() as service, cluster_over([GrpcTransport(service.address)]) as cluster:
        check(cluster, clean)
        check(cluster, clean)
        assert service.begun == 1
        with pytest.raises(InputError, match="no dataset"):
            execute(cluster.dataset("absent"), TASK)
        check(cluster, clean)
        assert service.begun == 2


@pytest.mark.parametrize("idle", [1e-4, 2e-3])
def test_a_call_that_ends_as_a_request_comes_loses_nothing(clean, monkeypatch, idle):
    monkeypatch.setattr(stream, "_IDLE_SECONDS", idle)
    with serving() as service, cluster_over([GrpcTransport(service.address)]) as cluster:
        for _ in range(10):
            check(cluster, clean)
        eventually(lambda: service.begun == service.ended)


def test_runs_at_once_do_not_mix_their_replies_or_bytes(clean):
    with (
        serving() as service,
        cluster_over([GrpcTransport(service.address)]) as cluster,
        ThreadPoolExecutor(4) as pool,
    ):
        list(pool.map(lambda _: check(cluster, clean), range(16)))


def test_a_call_takes_long_and_short_requests_in_turn():
    noise = {
        "x": {"value": {"chunks": [{"planes": {"data": np.random.default_rng(0).bytes(3 << 20)}}]}}
    }
    long = framing.split(
        pb.Request(run=1, sequence=1, core={"keep": {"arrays": noise}}), pb.RequestFrame
    )
    with serving() as service, channels.open_channel(service.address) as line:
        replies = [
            frame.whole for frame in ServerStub(line).Step(iter([*OPEN, *OPEN, *long, *OPEN]))
        ]
    assert [reply.core.description.rows for reply in replies] == [30, 30, 0]
    assert "chunks in place of" in replies[2].failure.message


def test_a_stopping_server_takes_no_more_steps_on_an_open_call(patient):
    with serving() as service, ThreadPoolExecutor(1) as pool:
        transport = GrpcTransport(service.address)
        transport.exchange(OPEN, Tally())
        stopped = pool.submit(service.close, 600)
        eventually(lambda: service._is_stopping)
        with pytest.raises(UnreachableError):
            transport.exchange(OPEN, Tally())
        stopped.result()
        transport.close()
