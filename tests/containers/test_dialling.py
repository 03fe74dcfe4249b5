"""docker-compose.dial.yml, beside the cluster whose servers are dialled."""

import pytest

from tests.containers.compose import SERVERS, HeldRun, Stack
from tests.scenarios import assert_same_answer
from thinwire.runs.running import execute
from thinwire_common.v1.low_rank_pb2 import LowRankTask

pytestmark = [
    pytest.mark.containers,
    pytest.mark.xdist_group("containers"),
    pytest.mark.timeout(1800),
]

_LISTENING = "0A"
_DOCKERS_RESOLVER = "0B00007F"  # 127.0.0.11


@pytest.fixture(scope="module")
def dialling(engine, image):
    with Stack(engine, image, base="docker-compose.dial.yml") as stack:
        yield stack


def listening_ports(container):
    tables = container.exec_run(["cat", "/proc/net/tcp", "/proc/net/tcp6"]).output.decode()
    sockets = [line.split() for line in tables.splitlines()]
    ends = [fields[1].split(":") for fields in sockets if fields[3:4] == [_LISTENING]]
    return [int(port, 16) for host, port in ends if host != _DOCKERS_RESOLVER]


def test_servers_listen_on_no_port_and_share_a_network_only_with_the_coordinator(dialling):
    coordinator = dialling.container("coordinator")
    assert listening_ports(coordinator) == [7100]
    for number, name in enumerate(SERVERS, 1):
        server, network = dialling.container(name), dialling.network(f"site{number}")
        assert listening_ports(server) == []
        assert list(server.attrs["NetworkSettings"]["Networks"]) == [network.name]
        assert network.attrs["Internal"]
        assert set(network.containers) == {server, coordinator}


@pytest.mark.parametrize("is_masked", [False, True], ids=["open", "masked"])
def test_the_answer_and_the_bytes_are_those_of_dialled_servers(dialling, demo_stack, is_masked):
    task, results = LowRankTask(centre=True, k=4, eps=0.01, angle=1), []
    for stack in (dialling, demo_stack):
        with stack.connect() as cluster:
            results.append(execute(cluster.dataset("shops"), task, note=print, masked=is_masked))
    assert_same_answer(*results)
    assert results[0].run.masked == is_masked
    ours, theirs = (
        [(server.up, server.down) for round_ in result.run.rounds for server in round_.servers]
        for result in results
    )
    assert ours == theirs


def test_a_run_outlasts_a_killed_coordinator_and_a_killed_server(dialling):
    task = LowRankTask(centre=True, k=6, eps=0, protocol="lanczos")
    with dialling.connect() as cluster:
        undisturbed = execute(cluster.dataset("shops"), task, 7)
        run = HeldRun(dialling, cluster.dataset("shops"), task, 7, rounds=3)
        killed = [dialling.container(name) for name in ("coordinator", "server3")]
        for container in killed:
            container.kill()
        run.release()
        for container in killed:
            container.start()
        assert_same_answer(run.result(), undisturbed)
