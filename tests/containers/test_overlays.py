"""Both overlays at once: one's own files, over mutual TLS, with servers that listen or dial."""

import numpy as np
import pytest

from tests.containers.compose import SERVERS, Stack, eventually
from tests.support.command import thinwire as command

pytestmark = [
    pytest.mark.containers,
    pytest.mark.xdist_group("containers"),
    pytest.mark.timeout(1800),
]

WHOLE = np.random.default_rng(0).normal(size=(400, 12)) / np.arange(1, 13) + 5


@pytest.fixture(scope="module")
def stack_on(engine, image, tmp_path_factory):
    folder = tmp_path_factory.mktemp("own files")
    certs, sites = folder / "certs", {}
    servers = [part for server in SERVERS for part in ("--server", server)]
    hosts = "coordinator,localhost,127.0.0.1"
    assert command("certs", certs, "--coordinator", hosts, *servers, "--client", "me").status == 0
    for number, shard in enumerate(np.array_split(WHOLE, 4), 1):
        sites[f"SITE{number}"] = path = folder / f"site{number}.csv"
        np.savetxt(path, shard, delimiter=",")
        path.chmod(0o644)
    overlays = ("deploy/compose.files.yml", "deploy/compose.tls.yml")
    return lambda base: Stack(
        engine, image, overlays, certs / "client-me", base, CERTS=certs, **sites
    )


@pytest.fixture(scope="module")
def stack(stack_on):
    with stack_on("docker-compose.yml") as running:
        yield running


def pca(stack, *options):
    return command("pca", "--coordinator", stack.address, "--dataset", "data", "-k", 3, *options)


def test_a_client_with_its_certificate_gets_the_pca_of_the_mounted_files(stack):
    report = pca(stack, "--tls", stack.tls, "--eps", 0, "--json").json
    expected = np.linalg.svd(WHOLE - WHOLE.mean(axis=0), compute_uv=False)[:3]
    np.testing.assert_allclose(report["singular_values"], expected, rtol=1e-6)


def test_a_masked_run_has_signed_keys_and_the_same_answer(stack):
    report = pca(stack, "--tls", stack.tls, "--masked", "--json").json
    expected = np.linalg.svd(WHOLE - WHOLE.mean(axis=0), compute_uv=False)[:3]
    assert report["masked"] and not any("not signed" in note for note in report["notes"])
    np.testing.assert_allclose(report["singular_values"], expected, rtol=1e-3)


def test_plaintext_and_a_servers_certificate_start_no_run(stack):
    with stack.connect() as cluster:
        before = len(cluster.runs())
        assert pca(stack).status != 0
        assert pca(stack, "--tls", stack.tls.parent / "server-server1").status != 0
        assert len(cluster.runs()) == before


def test_a_server_holds_only_its_own_file_and_key(stack):
    server = stack.container("server2")
    found = server.exec_run(["find", "/data", "/tls", "-type", "f", "-printf", "%f\n"]).output
    assert sorted(found.decode().split()) == ["ca.crt", "site2.csv", "tls.crt", "tls.key"]
    key = server.exec_run(["cat", "/tls/tls.key"]).output
    assert key == (stack.tls.parent / "server-server2/tls.key").read_bytes()


def test_health_checks_pass_over_tls(stack):
    eventually(stack.is_healthy, "every health check passes")


def test_servers_that_dial_take_the_same_overlays(stack_on):
    with stack_on("docker-compose.dial.yml") as dialling:
        report = pca(dialling, "--tls", dialling.tls, "--masked", "--json").json
    expected = np.linalg.svd(WHOLE - WHOLE.mean(axis=0), compute_uv=False)[:3]
    assert report["masked"] and not any("not signed" in note for note in report["notes"])
    np.testing.assert_allclose(report["singular_values"], expected, rtol=1e-3)
