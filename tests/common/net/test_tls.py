"""Who is let in, on each link."""

import contextlib
import json
import stat
import time

import grpc
import pytest

from tests.support.clusters import handlers_for
from tests.support.command import thinwire
from tests.support.live import coordinating
from tests.support.rig import PIECES, TASK, spec_for
from thinwire import connect
from thinwire.runs.remote import RemoteBackend
from thinwire.runs.running import execute
from thinwire_common.errors import InputError, PeerError, RefusedError
from thinwire_common.net import channels, tls
from thinwire_common.net.authority import Authority, Party, save_identity
from thinwire_common.v1 import coordinator_pb2, coordinator_pb2_grpc, server_pb2, server_pb2_grpc
from thinwire_server import service

HOST = "127.0.0.1"
OURS, FOREIGN = Authority.create(), Authority.create()


def identity(role, authority=OURS, days=1, host=HOST):
    """Whoever signed it, its holder trusts our authority, so that any refusal is the peer's."""
    issued = authority.issue(Party(role, [host]), days)
    return tls.Identity(
        OURS.issue(Party(role, [host]), 1).authority, issued.certificate, issued.key
    )


@contextlib.contextmanager
def serving(who):
    server, address = service.start(handlers_for(PIECES[:1])[0], f"{HOST}:0", identity=who)
    try:
        yield address
    finally:
        server.stop(0)


@pytest.fixture(scope="module")
def links():
    """For each link: its address, and the role that it admits."""
    with serving(identity("server")) as site, coordinating([site], identity("coordinator")) as hub:
        yield {"server": (site, "coordinator"), "coordinator": (hub, "client")}


def codes(link, channel):
    """What each method of the link's service says to an empty request."""
    module, stubs = {
        "server": (server_pb2, server_pb2_grpc.ServerStub),
        "coordinator": (coordinator_pb2, coordinator_pb2_grpc.CoordinatorStub),
    }[link]
    found = set()
    with channel:
        for method in module.DESCRIPTOR.services_by_name[link.capitalize()].methods:
            request = getattr(module, method.input_type.name)()
            try:
                call = getattr(stubs(channel), method.name)
                reply = call(iter([request]) if method.client_streaming else request, timeout=60)
                found.add(list(reply) and "OK" if method.server_streaming else "OK")
            except grpc.RpcError as error:
                found.add(error.code().name)
    return found


@pytest.mark.parametrize("link", ["server", "coordinator"])
class TestEachLink:
    def test_the_right_role_is_admitted(self, links, link):
        address, role = links[link]
        found = codes(link, channels.open_channel(address, identity=identity(role)))
        assert "OK" in found and not found & {"UNAVAILABLE", "PERMISSION_DENIED"}

    def test_plaintext_is_refused(self, links, link):
        assert codes(link, channels.open_channel(links[link][0])) == {"UNAVAILABLE"}

    def test_no_certificate_is_refused(self, links, link):
        credentials = grpc.ssl_channel_credentials(identity("client").authority)
        assert codes(link, grpc.secure_channel(links[link][0], credentials)) == {"UNAVAILABLE"}

    def test_a_foreign_authority_is_refused(self, links, link):
        address, role = links[link]
        channel = channels.open_channel(address, identity=identity(role, FOREIGN))
        assert codes(link, channel) == {"UNAVAILABLE"}

    def test_an_expired_certificate_is_refused(self, links, link):
        address, role = links[link]
        channel = channels.open_channel(address, identity=identity(role, days=-1))
        assert codes(link, channel) == {"UNAVAILABLE"}

    def test_every_other_role_is_refused(self, links, link):
        address, role = links[link]
        for other in {"client", "server", "coordinator"} - {role}:
            channel = channels.open_channel(address, identity=identity(other))
            assert codes(link, channel) == {"PERMISSION_DENIED"}


def test_a_servers_certificate_cannot_start_a_run(links):
    backend = RemoteBackend(links["coordinator"][0], identity("server"))
    with pytest.raises(RefusedError, match="is a server's, and this needs a client's"):
        backend.start(spec_for())
    backend.close()


def test_an_open_connection_does_not_outlive_its_certificate(links, monkeypatch):
    backend = RemoteBackend(links["coordinator"][0], identity("client"))
    backend.runs(1)
    later = time.time() + 2 * 86400
    monkeypatch.setattr(time, "time", lambda: later)
    with pytest.raises(RefusedError, match="expired"):
        backend.runs(1)
    backend.close()


@pytest.mark.parametrize(
    ("who", "cause"),
    [
        (identity("server", FOREIGN), "not from one authority"),
        (identity("server", days=-1), "expired"),
        (identity("server", host="elsewhere.invalid"), "not for that host name"),
        (identity("coordinator"), "is a coordinator's, and this needs a server's"),
        (None, "does not use TLS"),
    ],
    ids=["foreign", "expired", "other-host", "other-role", "plaintext"],
)
def test_the_coordinator_refuses_a_doubtful_server(who, cause):
    with serving(who) as site, coordinating([site], identity("coordinator")) as address:
        backend = RemoteBackend(address, identity("client"))
        assert cause in backend.status().servers[0].problem
        backend.close()


@pytest.mark.parametrize("host", [HOST, "localhost"])
def test_a_client_without_tls_is_told_to_use_it(links, host):
    address = links["coordinator"][0].replace(HOST, host)
    with connect(address) as cluster, pytest.raises(PeerError, match="--tls"):
        cluster.runs()


def test_the_folders_of_certs_make_a_working_cluster(tmp_path):
    assert thinwire("certs", tmp_path, "--coordinator", HOST, "--server", f"a,{HOST}").status == 0
    assert thinwire("certs", tmp_path, "--client", "ann").status == 0
    assert {stat.S_IMODE(key.stat().st_mode) for key in tmp_path.glob("*/*.key")} == {0o600}
    with (
        serving(tls.load_identity(tmp_path / "server-a", "server")) as site,
        coordinating([site], tls.load_identity(tmp_path / "coordinator", "coordinator")) as address,
        connect(address, tls=tmp_path / "client-ann") as cluster,
    ):
        result = execute(cluster.dataset("data"), TASK)
        listed = thinwire(
            "runs", "--coordinator", address, "--tls", tmp_path / "client-ann", "--json"
        )
    (entry,) = json.loads(listed.out)["runs"]
    assert (entry["run_id"], entry["submitter"]) == (result.run.run_id, "ann")


def test_certs_replaces_nothing_unasked(tmp_path):
    thinwire("certs", tmp_path, "--client", "ann")
    before = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    again = thinwire("certs", tmp_path, "--client", "bob", "--client", "ann")
    assert again.status == 2 and "--renew" in again.err
    assert before == {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    assert thinwire("certs", tmp_path, "--client", "ann", "--renew").status == 0
    changed = {path.name for path in before if path.read_bytes() != before[path]}
    assert changed == {"tls.crt", "tls.key"}


@pytest.mark.parametrize("name", ["../up", "", "a b", "host:7100", "*.example.org", "\u00e9"])
def test_certs_refuses_a_bad_name(tmp_path, name):
    assert thinwire("certs", tmp_path, "--server", name).status == 2
    assert not any(tmp_path.iterdir())


def test_a_folder_that_a_peer_would_refuse_is_refused_with_the_reason(tmp_path):
    good, other = identity("client"), identity("client")
    for who, cause in [
        (identity("client", days=-1), "expired on"),
        (identity("server"), "is a server's"),
        (tls.Identity(good.authority, good.certificate, other.key), "does not belong"),
        (tls.Identity(b"junk", good.certificate, good.key), "PEM"),
    ]:
        save_identity(who, tmp_path)
        with pytest.raises(InputError, match=cause):
            tls.load_identity(tmp_path, "client")
    with pytest.raises(InputError, match="cannot read"):
        tls.load_identity(tmp_path / "absent", "client")


def test_listening_beyond_loopback_needs_tls_or_consent():
    class Unbound:
        def add_insecure_port(self, address):
            return 7100

    with pytest.raises(InputError, match=r"--tls.*--insecure"):
        channels.listen(Unbound(), "0.0.0.0:7100")
    assert channels.listen(Unbound(), "0.0.0.0:7100", insecure=True) == "0.0.0.0:7100"
