"""Sites that dial the coordinator: who is let in, and what happens when a call ends."""

import contextlib
import json
import logging
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from tests.scenarios import assert_same_answer
from tests.support.clusters import handlers_for, listening, run
from tests.support.command import thinwire
from tests.support.live import Gated, Process, closed_port, coordinating, dialled_in, eventually
from tests.support.relay import Relay
from tests.support.rig import PIECES, TASK
from thinwire import __version__, connect
from thinwire.runs.running import execute
from thinwire_common.errors import PeerError, RefusedError
from thinwire_common.net import causes, channels, tls
from thinwire_common.net.authority import Authority, Party, save_identity
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_coordinator.links import dialling
from thinwire_server.dialler import Dialler

HOST = "127.0.0.1"
AUTHORITY = Authority.create()


@pytest.fixture(scope="module")
def clean():
    return run(PIECES[:1], "rows", TASK)


@pytest.fixture
def handler():
    return handlers_for(PIECES[:1])[0]


def certified(role, name=HOST):
    return AUTHORITY.issue(Party(role, [name], listens=name == HOST), 1)


def answer(address, task=TASK, **options):
    with connect(address, **options) as cluster:
        return execute(cluster.dataset("data"), task)


def refusal(address, name=None, **options):
    with pytest.raises(RefusedError) as caught, dialled_in(None, address, name, **options):
        pass
    return str(caught.value)


def status(address):
    return thinwire("status", "--coordinator", address, "--json")


def test_dialled_and_dialling_sites_mix_in_the_order_of_the_flags(tmp_path):
    pieces = np.split(np.vstack(PIECES), 3, axis=1)
    task = LowRankTask(k=2, eps=0.0, protocol="lanczos")
    first, second, _ = handlers_for(pieces)
    np.save(tmp_path / "data.npy", pieces[2])
    json_log = ("--log-format", "json")
    with contextlib.ExitStack() as stack:
        enter = stack.enter_context
        (listener,) = enter(listening([second]))
        sites = ("--site", "west", "--server", listener, "--site", "east")
        hub = enter(Process("coordinator", "--listen", f"{HOST}:0", *sites, *json_log))
        address = hub.event("listening")["address"]
        data = ("--data", f"data={tmp_path}/data.npy")
        east = enter(Process("serve", "--dial", address, "--name", "east", *data, *json_log))
        enter(dialled_in(first, address, "west"))
        east.event("serving")
        with connect(address) as cluster:
            result = execute(cluster.dataset("data", "columns"), task)
        servers = status(address).json["servers"]
        assert all(c.status != "LISTEN" for c in psutil.Process(east.pid).net_connections())
        east.terminate()
        assert east.wait() == 0
    np.testing.assert_allclose(
        result.arrays["components"], run(pieces, "columns", task).arrays["components"], atol=1e-9
    )
    assert [(s["name"], s["dials_in"], s["version"]) for s in servers] == [
        ("west", True, __version__),
        (listener, False, __version__),
        ("east", True, __version__),
    ]


def test_a_vector_of_several_frames_travels_up_and_down():
    row = np.random.default_rng(0).normal(size=(1, 400_000))
    task = LowRankTask(k=1, eps=0.0, protocol="tsqr")
    with coordinating(["north"]) as address, dialled_in(*handlers_for([row]), address, "north"):
        result = answer(address, task)
    local = run([row], "rows", task)
    assert_same_answer(result, local)
    assert result.run.bytes == local.run.bytes


def test_status_follows_a_site_from_absent_through_loading_to_gone(handler):
    def north():
        (server,) = json.loads(status(address).out)["servers"]
        return server["problem"], server["version"], server["last_contact"] is not None

    with coordinating(["north"]) as address:
        assert north() == ("it has not dialled in", None, False)
        with dialled_in(None, address, "north") as dialler:
            assert north() == (causes.STILL_LOADING, __version__, True)
            dialler.handler = handler
            assert north() == (None, __version__, True)
            assert " UTC" in thinwire("status", "--coordinator", address).out
        gone = (f"{causes.LOST}, and it has not dialled in since", __version__, True)
        eventually(lambda: north() == gone)


def test_a_site_that_never_came_is_named_without_the_whole_patience(monkeypatch):
    monkeypatch.setattr(dialling, "_GATHERING_SECONDS", 0)
    monkeypatch.setattr("thinwire_coordinator.links.link.FIRST_CONTACT_SECONDS", 0.3)
    named = pytest.raises(PeerError, match="north: cannot be reached: it has not dialled in")
    with coordinating(["north"], patience=3600) as address, named:
        answer(address)


def test_an_unknown_name_ends_the_site_with_one_message(tmp_path):
    np.save(tmp_path / "data.npy", PIECES[0])
    data = ("--data", f"data={tmp_path}/data.npy")
    with (
        coordinating(["north"]) as address,
        Process("serve", "--dial", address, "--name", "nroth", *data) as site,
    ):
        assert site.wait() != 0
        assert site.stderr.read().endswith(
            f"thinwire: nroth cannot join the coordinator at {address}: "
            "it expects no site named 'nroth'; that takes --site 'nroth'\n"
        )


def test_a_second_site_of_one_name_is_refused_and_the_first_goes_on(handler, clean):
    with coordinating(["north"]) as address, dialled_in(handler, address, "north"):
        assert "another site named 'north' is already connected" in refusal(address, "north")
        assert answer(address).run.bytes == clean.run.bytes


def test_a_site_whose_machine_vanished_is_replaced_by_its_restart(handler, clean):
    with (
        coordinating(["north"], keepalive=0.5) as address,
        Relay(address) as relay,
        dialled_in(None, relay.address, "north"),
    ):
        relay.is_frozen = True
        with dialled_in(handler, address, "north"):
            assert_same_answer(answer(address), clean)


def test_a_call_that_is_cut_in_a_step_costs_only_bytes(handler, clean):
    gated = Gated(handler.site, at=1)
    with (
        ThreadPoolExecutor(1) as pool,
        coordinating(["north"]) as address,
        Relay(address) as balancer,
        dialled_in(gated, balancer.address, "north"),
    ):
        future = pool.submit(answer, address)
        gated.await_request()
        balancer.cut()
        gated.await_request()
        gated.gate.set()
        result = future.result()
    assert_same_answer(result, clean)
    assert result.run.bytes.down > clean.run.bytes.down


def test_a_site_dials_until_there_is_a_coordinator_and_again_after_its_restart(
    handler, clean, caplog
):
    caplog.set_level(logging.INFO, "thinwire")
    with closed_port() as nobody, Relay(nobody) as balancer:
        dialler = Dialler(balancer.address, "north")
        dialler.handler = handler
        eventually(lambda: "dial_failed" in caplog.messages)
        for _ in range(2):
            with coordinating(["north"]) as balancer.target:
                assert_same_answer(answer(balancer.target), clean)
        dialler.close(1)
    assert caplog.messages.count("connected") == 2


def test_a_site_dials_again_after_a_fault_of_its_own(handler, monkeypatch):
    faults, open_channel = [OSError("too many open files")], channels.open_channel

    def failing_once(*arguments, **options):
        if faults:
            raise faults.pop()
        return open_channel(*arguments, **options)

    monkeypatch.setattr(channels, "open_channel", failing_once)
    with coordinating(["north"]) as address, dialled_in(handler, address, "north"):
        assert not faults and status(address).json["ready"]


class TestUnderTls:
    @pytest.fixture
    def address(self):
        with coordinating(["north"], certified("coordinator")) as address:
            yield address

    def test_a_site_is_known_by_its_certificate(self, address, handler, clean, tmp_path):
        save_identity(certified("client", "ann"), tmp_path)
        with dialled_in(handler, address, identity=certified("server", "north")):
            assert answer(address, tls=tmp_path).run.bytes == clean.run.bytes
        assert "no site named 'south'" in refusal(address, identity=certified("server", "south"))

    def test_a_site_cannot_greet_under_another_name(self, address, monkeypatch):
        monkeypatch.setattr("thinwire_server.dialler._own_name", lambda *_: "north")
        said = refusal(address, identity=certified("server", "south"))
        assert "calls itself 'north', but is certified as 'south'" in said

    @pytest.mark.parametrize("role", ["client", "coordinator"])
    def test_no_other_role_can_stand_in_for_a_site(self, address, role):
        who = AUTHORITY.issue(Party(role, ["north"]), 1)
        assert f"is a {role}'s, and this needs a server's" in refusal(address, identity=who)

    def test_no_other_role_can_stand_in_for_the_coordinator(self):
        with coordinating(["north"], certified("server")) as address:
            said = refusal(address, identity=certified("server", "north"))
        assert "is a server's, and this needs a coordinator's" in said

    def test_a_renewed_site_dials_again_with_its_new_certificate(self, address, tmp_path, caplog):
        caplog.set_level(logging.INFO, "thinwire")
        save_identity(certified("server", "north"), tmp_path)
        own = tls.load_identity(tmp_path, "server", {tls.DIALS})
        with dialled_in(None, address, identity=own) as dialler:
            save_identity(certified("server", "north"), tmp_path)
            eventually(lambda: dialler.tend() and caplog.messages.count("connected") == 2)

    def test_a_revoked_site_is_dropped_and_fails_runs_at_once(self, handler, tmp_path):
        pki = ("certs", tmp_path)
        assert (
            thinwire(*pki, "--coordinator", HOST, "--site", "north", "--client", "ann").status == 0
        )
        hub = tls.load_identity(tmp_path / "coordinator", "coordinator")
        north = tls.load_identity(tmp_path / "server-north", "server", {tls.DIALS})
        with (
            coordinating(["north"], hub, patience=3600) as address,
            dialled_in(handler, address, identity=north),
        ):
            answer(address, tls=tmp_path / "client-ann")
            assert thinwire(*pki, "--revoke", "north").status == 0
            with pytest.raises(RefusedError, match="north: the certificate of north is revoked"):
                answer(address, tls=tmp_path / "client-ann")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("serve --data d=x.csv", "one of --listen HOST:PORT and --dial"),
        ("serve --data d=x.csv --dial 127.0.0.1:1 --listen 127.0.0.1:0", "one of --listen"),
        ("serve --data d=x.csv --dial 127.0.0.1:1", "needs --name NAME"),
        ("serve --data d=x.csv --listen 127.0.0.1:0 --name n", "--name is for --dial"),
        ("serve --data d=x.csv --dial hub.invalid:1 --name n", "needs --tls DIR"),
        (f"serve --data d=x.csv --listen 127.0.0.1:0 --output {os.devnull}", "takes a folder"),
        ("coordinator --listen 127.0.0.1:0", "needs --server HOST:PORT or --site NAME"),
        ("coordinator --listen 127.0.0.1:0 --site a --site a", "the site a is listed twice"),
    ],
)
def test_flags_that_do_not_fit_together_are_refused(arguments, cause):
    done = thinwire(*arguments.split())
    assert done.status == 2 and cause in done.err
