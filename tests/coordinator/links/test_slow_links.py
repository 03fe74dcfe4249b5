"""A slow link is not a frozen one, whichever end dials and whichever way the bytes go."""

import contextlib
import logging
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.scenarios import assert_same_answer
from tests.support.clusters import handlers_for, listening, run
from tests.support.live import Process, coordinating, dialled_in, eventually
from tests.support.relay import Relay
from tests.support.rig import PIECES, TASK
from thinwire import connect
from thinwire.runs.running import execute
from thinwire_common.errors import PeerError
from thinwire_common.net import causes, liveness
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_coordinator.links import transport

WAYS = ("listens", "dials")
RATE = 20_000
EXACT = LowRankTask(k=1, eps=0.0, protocol="tsqr")


@contextlib.contextmanager
def linked(way, handler, patience, **link):
    """The address of a coordinator with this one site, and the relay between the two."""
    keepalive = liveness.keepalive_for(patience)
    with contextlib.ExitStack() as stack:
        enter = stack.enter_context
        if way == "listens":
            relay = enter(Relay(enter(listening([handler]))[0], **link))
            address = enter(coordinating([relay.address], None, keepalive, patience))
        else:
            address = enter(coordinating(["north"], None, keepalive, patience))
            relay = enter(Relay(address, **link))
            enter(dialled_in(handler, relay.address, "north", keepalive=keepalive))
        yield address, relay


def answer(address, task):
    with connect(address) as cluster:
        return execute(cluster.dataset("data"), task)


def each_way(check):
    """At the same time, since they mostly wait."""
    with ThreadPoolExecutor() as pool:
        list(pool.map(check, WAYS))


def test_messages_that_outlast_the_patience_travel_both_ways_with_no_retry(caplog):
    caplog.set_level(logging.INFO, "thinwire")
    row, patience = np.random.default_rng(0).normal(size=(1, 13_000)), 4
    clean = run([row], "rows", EXACT)
    for sizes in zip(*((r.up, r.down) for r in clean.run.rounds), strict=True):
        assert max(sizes) > RATE * patience

    def check(way):
        link = {"bytes_per_second": RATE, "round_trip": 0.3}
        with linked(way, handlers_for([row])[0], patience, **link) as (address, _):
            result = answer(address, EXACT)
        assert_same_answer(result, clean)
        assert result.run.bytes == clean.run.bytes

    each_way(check)
    assert "retry" not in caplog.messages


def test_a_client_on_a_slow_link_gets_a_long_result():
    row = np.random.default_rng(0).normal(size=(1, 13_000))
    with (
        linked("dials", handlers_for([row])[0], patience=4) as (address, _),
        Relay(address, RATE) as relay,
    ):
        result = answer(relay.address, EXACT)
    assert RATE * 4 < relay.from_target.carried < 1.2 * result.arrays["components"].nbytes


@pytest.mark.parametrize("direction", ["up", "down"])
def test_a_site_that_freezes_in_a_long_message_is_named(direction):
    row = np.random.default_rng(0).normal(size=(1, 200_000))

    def check(way):
        with (
            linked(way, handlers_for([row])[0], 2, bytes_per_second=2e6) as (address, relay),
            ThreadPoolExecutor(1) as pool,
        ):
            future = pool.submit(answer, address, EXACT)
            is_outward = (way == "dials") == (direction == "up")
            passage = relay.to_target if is_outward else relay.from_target
            eventually(lambda: passage.carried > 100_000)
            relay.is_frozen = True
            name = "north" if way == "dials" else relay.address
            with pytest.raises(PeerError, match=f"{name}: no answer for 2 s: it does not respond"):
                future.result()

    each_way(check)


@pytest.mark.skipif(os.name != "posix", reason="it calls the C library's sleep")
def test_a_site_whose_python_is_held_up_is_not_taken_for_frozen(tmp_path, caplog):
    """As when a numerical library keeps the interpreter's lock, so that no beat is sent."""
    caplog.set_level(logging.INFO, "thinwire")
    np.save(tmp_path / "data.npy", PIECES[0])
    (tmp_path / "sitecustomize.py").write_text(
        "import ctypes, signal\n"
        "signal.signal(signal.SIGUSR1, lambda *_: print(flush=True) or ctypes.PyDLL(None).sleep(3))"
    )
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    flags = ["--name", "north", "--data", f"data={tmp_path}/data.npy", "--log-format", "json"]
    with (
        coordinating(["north"], keepalive=0.5, patience=2) as address,
        Process("serve", "--dial", address, *flags, env=os.environ | {"PYTHONPATH": path}) as site,
    ):
        site.event("serving")
        answer(address, TASK)
        caplog.clear()
        site.send_signal(signal.SIGUSR1)
        site.stdout.readline()
        answer(address, TASK)
        assert not {"retry", "site_disconnected"} & set(caplog.messages)


def test_status_tells_a_full_link_from_a_silent_site(monkeypatch):
    monkeypatch.setattr(transport, "QUICK_SECONDS", 0.3)
    row = np.random.default_rng(0).normal(size=(1, 100_000))

    def check(way):
        with (
            ThreadPoolExecutor(1) as pool,
            linked(way, handlers_for([row])[0], 60, bytes_per_second=RATE) as (address, relay),
            connect(address) as cluster,
        ):
            pool.submit(answer, address, EXACT)
            eventually(lambda: relay.to_target.carried + relay.from_target.carried > 5000)
            assert cluster._backend.status().servers[0].problem == causes.BUSY
            cluster.cancel(cluster.runs()[0].run_id)

    each_way(check)
