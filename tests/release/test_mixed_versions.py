"""The released client, coordinator and servers beside this tree's, over gRPC on loopback."""

import subprocess
import sys

import pytest

from tests.release.clusters import Services, write_files
from tests.release.trees import THIS_TREE, environment, released_tree
from tests.release.unknown_step import assert_asks_for_an_upgrade
from thinwire_coordinator.links.transport import GrpcTransport

pytestmark = pytest.mark.release


@pytest.fixture(scope="module")
def trees():
    return {"old": released_tree(), "new": THIS_TREE}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sites")


@pytest.fixture(scope="module")
def sites(trees, folder):
    files = write_files(folder)
    with Services() as services:
        yield {version: services.sites(tree, files) for version, tree in trees.items()}


@pytest.mark.parametrize(
    ("client", "coordinator", "servers"),
    [
        ("old", "new", "new new"),
        ("old", "new", "old old"),
        ("new", "new", "old old"),
        ("new", "new", "new old"),
        ("new", "old", "old new"),
    ],
)
def test_every_task(client, coordinator, servers, trees, sites, folder):
    chosen = [sites[version][site] for site, version in enumerate(servers.split())]
    with Services() as services:
        cluster = services.coordinator(trees[coordinator], chosen)
        command = [sys.executable, "-m", "tests.release.tasks", cluster.numbers, cluster.text]
        finished = subprocess.run(
            [*command, folder], env=environment(trees[client]), capture_output=True, text=True
        )
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.strip() == str(trees[client] / "client/thinwire/__init__.py")


def test_a_released_server_that_lacks_a_step_is_named(sites):
    transport = GrpcTransport(sites["old"][0].numbers)
    try:
        assert_asks_for_an_upgrade(transport)
    finally:
        transport.close()
