"""docker-compose.yml as it comes: what it computes, and how it survives faults in mid-run."""

import contextlib
import json
import time

import numpy as np
import pytest

from tests.containers.compose import SERVERS, SERVICES, HeldRun, eventually, pause
from tests.support.command import thinwire as command
from thinwire import Shards
from thinwire.inputs import shops
from thinwire.runs.running import execute
from thinwire_common.errors import PeerError
from thinwire_common.net.liveness import KEEPALIVE_SECONDS, SILENT_INTERVALS
from thinwire_common.v1.low_rank_pb2 import LowRankTask

pytestmark = [
    pytest.mark.containers,
    pytest.mark.xdist_group("containers"),
    pytest.mark.timeout(1800),
]

# Many rounds, so that there is a middle to the run.
TASK = LowRankTask(centre=True, k=6, eps=0, protocol="lanczos")
SEED = 7
ROUNDS_BEFORE_FAULT = 4
# Long enough for a ping to be sent and to go unanswered, so that the connection is given up.
OUTAGE_SECONDS = SILENT_INTERVALS * KEEPALIVE_SECONDS + 3
VICTIM = "server3"


@pytest.fixture
def stack(demo_stack):
    """The one cluster, mended after each test."""
    yield demo_stack
    for container in map(demo_stack.container, SERVICES):
        if container.status == "paused":
            container.unpause()
        elif container.status != "running":
            container.start()
    eventually(demo_stack.is_ready, "the cluster has recovered")


@pytest.fixture(scope="module")
def undisturbed(demo_stack):
    with demo_stack.connect() as cluster:
        execute(cluster.dataset("shops"), TASK, SEED)  # fills the cache of set-up rounds
        result = execute(cluster.dataset("shops"), TASK, SEED)
    assert len(result.run.rounds) > ROUNDS_BEFORE_FAULT + 3
    return result


@contextlib.contextmanager
def held_run(stack):
    with stack.connect() as cluster:
        yield HeldRun(stack, cluster.dataset("shops"), TASK, SEED, ROUNDS_BEFORE_FAULT)


def assert_same_answer(result, expected):
    assert result.arrays.keys() == expected.arrays.keys()
    for name, array in expected.arrays.items():
        np.testing.assert_array_equal(result.arrays[name], array, err_msg=name)


def sent_to(result, service):
    servers = (server for round_ in result.run.rounds for server in round_.servers)
    return sum(server.down for server in servers if server.name.startswith(service))


def assert_retried_and_metered(result, expected):
    assert_same_answer(result, expected)
    assert sent_to(result, VICTIM) > sent_to(expected, VICTIM)


def test_pca_of_the_demo_data_is_accurate_and_metered_as_in_one_process(stack, tmp_path):
    model, whole = tmp_path / "model.npz", shops.purchases()
    where = ("--coordinator", stack.address, "--dataset", "shops")
    report = command("pca", *where, "-k", 4, "--protocol", "fss", "--json", "--out", model).json

    components, covariance = np.load(model)["components"], np.cov(whole, rowvar=False)
    residual = np.trace(covariance) - np.trace(components @ covariance @ components.T)
    assert residual / np.linalg.eigvalsh(covariance)[:-4].sum() <= 1.01
    assert (report["servers"], report["shape"]) == (4, list(whole.shape))
    task = LowRankTask(centre=True, k=4, eps=0.01, protocol="fss")
    local = execute(Shards(shops.shop_matrices(whole)), task, report["seed"])
    # The image's BLAS may round differently from this machine's.
    assert report["bytes"]["total"] == pytest.approx(local.run.bytes.total, rel=0.02)


def test_the_client_in_the_image_works(stack):
    arguments = ["status", "--coordinator", "localhost:7100", "--json"]
    status = json.loads(stack.compose("exec", "-T", "coordinator", "thinwire", *arguments))
    assert [server["name"] for server in status["servers"]] == [f"{s}:7101" for s in SERVERS]


def test_services_are_healthy_unprivileged_and_private(stack):
    eventually(stack.is_healthy, "every health check passes")
    published = {}
    for service in SERVICES:
        container = stack.container(service)
        assert int(container.exec_run(["id", "-u"]).output) != 0
        for bindings in filter(None, container.ports.values()):
            published[service] = [f"{b['HostIp']}:{b['HostPort']}" for b in bindings]
    assert published == {"coordinator": [stack.address]}


def test_a_killed_server_that_comes_back_changes_nothing(stack, undisturbed):
    with held_run(stack) as run:
        stack.container(VICTIM).kill()
        run.release()
        stack.container(VICTIM).start()
        assert_retried_and_metered(run.result(), undisturbed)


def test_a_paused_server_is_waited_for(stack, undisturbed):
    with held_run(stack) as run:
        pause(stack.container(VICTIM))
        run.release()
        time.sleep(OUTAGE_SECONDS)
        assert not run.future.done()
        stack.container(VICTIM).unpause()
        assert_retried_and_metered(run.result(), undisturbed)


def test_a_disconnected_server_is_waited_for(stack, undisturbed):
    network, victim = stack.network("sites"), stack.container(VICTIM)
    with held_run(stack) as run:
        network.disconnect(victim)
        try:
            run.release()
            time.sleep(OUTAGE_SECONDS)
            assert not run.future.done()
        finally:
            network.connect(victim, aliases=[VICTIM])
        assert_retried_and_metered(run.result(), undisturbed)


def test_a_killed_coordinator_resumes_the_run_and_keeps_the_finished_ones(stack, undisturbed):
    def runs():
        return command("runs", "--coordinator", stack.address, "--json").json["runs"]

    before = runs()
    with held_run(stack) as run:
        stack.container("coordinator").kill()
        run.release()
        stack.container("coordinator").start()
        result = run.result()

    assert_same_answer(result, undisturbed)
    assert f"run_resumed run={result.run.run_id}" in stack.container("coordinator").logs().decode()
    newest, *older = runs()
    assert (newest["run_id"], newest["state"]) == (result.run.run_id, "done")
    assert older == before
    shown = command("show", undisturbed.run.run_id, "--coordinator", stack.address, "--json").json
    assert shown["report"] == undisturbed.run.to_json()


def test_a_server_lost_for_good_fails_the_run_by_name(stack):
    stack.up("coordinator", THINWIRE_PATIENCE=10)
    try:
        with held_run(stack) as run:
            stack.container(VICTIM).kill()
            run.release()
            with pytest.raises(PeerError, match=rf"{VICTIM}:7101.* 10 s"):
                run.result()
        status = command("status", "--coordinator", stack.address)
        assert status.status == 1
    finally:
        stack.up()


def test_a_service_stops_cleanly_when_asked(stack):
    for container in map(stack.container, (VICTIM, "coordinator")):
        container.stop(timeout=60)
        assert container.wait()["StatusCode"] == 0
