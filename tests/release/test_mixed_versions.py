"""Released clients, coordinators and servers beside this tree's, over gRPC on loopback."""

import json
import subprocess
import sys

import pytest

from tests.release import tasks
from tests.release.clusters import SITES, Services, address_of, wait_for, write_files
from tests.release.files import done
from tests.release.trees import FIRST, NEW, RELEASES, SECOND, VERSIONS, environment, tree_of
from tests.release.unknown_step import assert_asks_for_an_upgrade
from thinwire_coordinator.links.transport import GrpcTransport

pytestmark = pytest.mark.release

NAMES = [f"site{number}" for number in range(SITES)]
# Dialling changes how messages travel and not what they say, so a few tasks show it.
DIALLED = "pca|ridge|pca-(angle|lobpcg|table)(-masked)?"


def mixes_with(old):
    return [
        (old, NEW, (NEW, NEW, NEW)),
        (old, NEW, (old, old, old)),
        (NEW, NEW, (old, old, old)),
        (NEW, NEW, (NEW, old, NEW)),
        (NEW, old, (old, NEW, NEW)),
    ]


def joined(value):
    return "+".join(value) if isinstance(value, tuple) else value


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sites")


@pytest.fixture(scope="module")
def files(folder):
    return write_files(folder)


@pytest.fixture(scope="module")
def sites(files):
    with Services() as services:
        yield {version: services.sites(version, files) for version in VERSIONS}


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pki")
    parties = "--coordinator=127.0.0.1", "--server=127.0.0.1", "--client=ann"
    done("certs", folder, *parties, *(f"--site={name}" for name in NAMES))
    return folder


def python(version, *arguments, **variables):
    variables = environment(tree_of(version)) | variables
    command = [sys.executable, "-m", *arguments]
    finished = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def assert_all_works(mix, folder, *addresses, **variables):
    said = python(mix[0], "tests.release.tasks", folder, json.dumps(mix), *addresses, **variables)
    assert said.strip() == str(tree_of(mix[0]) / "client/thinwire/__init__.py")


@pytest.mark.parametrize(
    ("client", "coordinator", "servers"),
    [
        *(mix for release in RELEASES for mix in mixes_with(release)),
        (FIRST, SECOND, (NEW, SECOND, FIRST)),
        (SECOND, FIRST, (SECOND, NEW, FIRST)),
    ],
    ids=joined,
)
def test_every_task(client, coordinator, servers, sites, folder):
    chosen = [sites[version][site] for site, version in enumerate(servers)]
    named = {site.numbers: version for site, version in zip(chosen, servers, strict=True)}
    with Services() as services:
        cluster = services.coordinator(coordinator, chosen)
        assert_all_works((client, coordinator, named), folder, cluster.numbers, cluster.text)


def dialled_cluster(services, pki, coordinator, servers, flags):
    """Its address, and each site's version by name. The first release cannot dial, and listens."""
    named, places, dialling = {}, [], []
    for name, version, own in zip(NAMES, servers, flags, strict=True):
        if version == FIRST:
            tls = f"--tls={pki}/server-127.0.0.1"
            name = address_of(services.listen(version, "serve", *own, tls))
        else:
            dialling.append((version, "serve", *own, f"--tls={pki}/server-{name}"))
        places.append(f"--{'server' if version == FIRST else 'site'}={name}")
        named[name] = version
    hub = services.listen(coordinator, "coordinator", *places, f"--tls={pki}/coordinator")
    address = address_of(hub)
    for site in [services.start(*arguments, f"--dial={address}") for arguments in dialling]:
        wait_for(site, "serving", "connected")
    return address, named


@pytest.mark.parametrize(
    ("client", "coordinator", "servers"),
    [
        (SECOND, NEW, (SECOND, NEW, SECOND)),
        (NEW, SECOND, (NEW, SECOND, NEW)),
        (NEW, NEW, (SECOND, FIRST, NEW)),
    ],
    ids=joined,
)
def test_sites_that_dial_under_tls(client, coordinator, servers, files, folder, pki):
    flags = [site.numbers(version) for site, version in zip(files, servers, strict=True)]
    with Services() as services:
        address, named = dialled_cluster(services, pki, coordinator, servers, flags)
        tls = str(pki / "client-ann")
        assert_all_works((client, coordinator, named, DIALLED), folder, address, THINWIRE_TLS=tls)


@pytest.mark.parametrize("coordinator", [SECOND, NEW])
def test_sites_that_require_masks_get_them_for_any_client(coordinator, files, pki, tmp_path):
    peers = (",".join(other for other in NAMES if other != name) for name in NAMES)
    flags = [
        [*site.clean, "--require-masked", f"--peers={others}"]
        for site, others in zip(files, peers, strict=True)
    ]
    with Services() as services:
        address, _ = dialled_cluster(services, pki, coordinator, (NEW, SECOND, NEW), flags)
        there = f"--coordinator={address}", f"--tls={pki}/client-ann"
        for client in VERSIONS:
            path = tmp_path / f"{client}.npz"
            line = "pca", "--dataset=rows", "-k2", "--eps=0.01", "--json", f"--out={path}"
            report = json.loads(python(client, "thinwire", *line, *there))
            assert report["masked"] and not any("not signed" in note for note in report["notes"])
            tasks.is_pca(report, path)


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_server_that_lacks_a_step_is_named(release, sites):
    transport = GrpcTransport(sites[release][0].numbers)
    try:
        assert_asks_for_an_upgrade(transport)
    finally:
        transport.close()
