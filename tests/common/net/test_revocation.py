"""Revocation and renewal in a running cluster, on real connections."""

import contextlib
import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from tests.support.clusters import handlers_for
from tests.support.command import thinwire
from tests.support.live import Gated, Process, closed_port, coordinating, eventually
from tests.support.pki import HOST
from tests.support.rig import PIECES, TASK
from thinwire import connect
from thinwire.runs.running import execute
from thinwire_common.errors import RefusedError, ThinwireError
from thinwire_common.net import channels, dialled_peer, monitoring, tls
from thinwire_server import service

PARTIES = ("--coordinator", f"hub,{HOST}", "--server", f"north,{HOST}", "--client", "ann")
FOLDERS = {"hub": "coordinator", "north": "server-north", "ann": "client-ann"}


class Folders:
    """Each party has a copy of its folder, so it knows only what it is handed."""

    def __init__(self, root):
        self.root, self.pki = root, root / "pki"
        self.certs(*PARTIES)
        self.hand_out()

    def certs(self, *flags):
        assert thinwire("certs", self.pki, *flags).status == 0

    def hand_out(self):
        for name, folder in FOLDERS.items():
            shutil.copytree(self.pki / folder, self.root / name, dirs_exist_ok=True)

    def revoke(self, name, told):
        self.certs("--revoke", name)
        shutil.copy(self.pki / "authority/ca.crl", self.root / told)

    def renew_all_and_revoke_the_old(self):
        old = [tls.holder_of(file.read_bytes()) for file in self.pki.glob("*/tls.crt")]
        self.certs(*PARTIES, "--renew")
        self.certs(*(f"--revoke={holder.serial:x}" for holder in old))
        self.hand_out()


@pytest.fixture
def folders(tmp_path):
    return Folders(tmp_path)


@pytest.fixture
def live(folders, tmp_path):
    site = Gated(handlers_for(PIECES[:1])[0].site, at=-1)
    north = tls.load_identity(tmp_path / "north", "server")
    server, address = service.start(site, f"{HOST}:0", identity=north)
    with (
        coordinating([address], tls.load_identity(tmp_path / "hub", "coordinator")) as hub,
        connect(hub, tls=tmp_path / "ann") as cluster,
        ThreadPoolExecutor(1) as pool,
    ):

        def run():
            return execute(cluster.dataset("data"), TASK)

        def held_run():
            site.at = 1
            future = pool.submit(run)
            site.await_request()
            return future

        yield SimpleNamespace(run=run, held_run=held_run, gate=site.gate)
        site.gate.set()
    server.stop(0)


REFUSALS = [("ann", "hub"), ("hub", "ann"), ("hub", "north"), ("north", "hub")]


@pytest.mark.parametrize(("revoked", "told"), REFUSALS)
def test_an_open_connection_is_refused_by_name(folders, live, revoked, told):
    live.run()
    folders.revoke(revoked, told)
    with pytest.raises(RefusedError, match=f"the certificate of {revoked} is revoked"):
        live.run()


@pytest.mark.parametrize(("revoked", "told"), REFUSALS)
def test_a_revocation_ends_the_calls_of_a_run_under_way(folders, live, revoked, told):
    future = live.held_run()
    folders.revoke(revoked, told)
    live.gate.set()
    with pytest.raises(ThinwireError, match=f"the certificate of {revoked} is revoked"):
        future.result(60)


def test_a_run_outlasts_the_renewal_of_every_party(folders, live):
    future = live.held_run()
    folders.renew_all_and_revoke_the_old()
    live.gate.set()
    assert future.result(60).run.run_id != live.run().run.run_id


def test_a_revoked_site_returns_with_a_new_certificate(folders, live):
    folders.revoke("north", told="hub")
    with pytest.raises(RefusedError, match="north is revoked"):
        live.run()
    folders.certs("--server", f"north,{HOST}", "--renew")
    folders.hand_out()
    live.run()


@contextlib.contextmanager
def probed(root, extend):
    """A bare service with the coordinator's identity, and the site's channel to it."""
    hub, server = tls.load_identity(root / "hub", "coordinator"), channels.new_server(4)
    extend(server, hub)
    address = channels.listen(server, f"{HOST}:0", identity=hub)
    server.start()
    north = tls.load_identity(root / "north", "server", {tls.DIALS})
    with channels.open_channel(address, identity=north, peer="coordinator") as channel:
        yield channel
    server.stop(0)


def echoing(heard):
    def echo(requests, context):
        with contextlib.suppress(grpc.RpcError):
            for request in requests:
                heard.append(request)
                yield request

    methods = {"Echo": grpc.stream_stream_rpc_method_handler(echo)}
    handler = grpc.method_handlers_generic_handler("test", methods)
    return lambda server, _: server.add_generic_rpc_handlers([handler])


def test_nothing_more_is_sent_to_a_revoked_listener(folders, tmp_path):
    heard = []
    with probed(tmp_path, echoing(heard)) as channel:

        def requests():
            yield b"before"
            eventually(lambda: heard)
            folders.revoke("hub", told="north")
            yield b"after"

        for sent, code in [(requests(), "UNAVAILABLE"), (iter([b"anew"]), "PERMISSION_DENIED")]:
            with pytest.raises(grpc.RpcError) as caught:
                list(channel.stream_stream("/test/Echo")(sent, timeout=60))
            assert caught.value.code().name == code
    assert heard == [b"before"]


def test_a_peer_that_cannot_be_checked_is_refused_once_anyone_is_revoked(
    folders, tmp_path, monkeypatch
):
    monkeypatch.setattr(dialled_peer, "certificates", lambda _: set())
    with probed(tmp_path, echoing([])) as channel:
        echo = channel.stream_stream("/test/Echo")
        assert list(echo(iter([b"a"]))) == [b"a"]
        folders.revoke("ann", told="north")
        with pytest.raises(grpc.RpcError, match="could not be checked"):
            list(echo(iter([b"a"])))


def test_health_and_reflection_refuse_the_revoked(folders, tmp_path):
    with probed(
        tmp_path, lambda server, hub: monitoring.Health("a", hub).attach(server)
    ) as channel:
        health, request = health_pb2_grpc.HealthStub(channel), health_pb2.HealthCheckRequest()
        reflect = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo
        listing = reflection_pb2.ServerReflectionRequest(list_services="")
        calls = [
            lambda: health.Check(request),
            lambda: next(health.Watch(request, timeout=60)),
            lambda: next(reflect(iter([listing]))),
        ]
        assert all(call().ByteSize() for call in calls)
        folders.revoke("north", told="hub")
        for call in calls:
            with pytest.raises(grpc.RpcError, match="north is revoked"):
                call()


@pytest.fixture
def nobody():
    with closed_port() as address:
        yield address


def test_an_idle_service_logs_what_happens_to_its_folder(folders, tmp_path, nobody):
    flags = ("--listen", f"{HOST}:0", "--server", nobody, "--log-format", "json")
    folders.revoke("ann", told="hub")
    with Process("coordinator", *flags, "--tls", tmp_path / "hub") as process:
        assert process.event("revocations_read")["revoked"] == 1
        process.event("listening")
        (tmp_path / "hub/tls.crt").write_text("half")
        assert "tls.crt" in process.event("renewal_refused")["problem"]
        folders.renew_all_and_revoke_the_old()
        serial = tls.holder_of((tmp_path / "hub/tls.crt").read_bytes()).serial
        assert process.event("certificate_renewed")["serial"] == f"{serial:x}"
