"""The queue, the history and the store."""

import shutil
import sqlite3
import threading

import numpy as np
import pytest

from tests.scenarios import assert_same_answer
from tests.support import FIXTURES
from tests.support.clusters import handlers_for, listening
from tests.support.command import thinwire
from tests.support.live import coordinating, eventually
from tests.support.rig import PIECES, STUCK_SECONDS, TASK, Rig, halt, spec_for
from thinwire import connect, load
from thinwire.runs.running import execute
from thinwire_common.errors import CancelledError, InputError, PeerError
from thinwire_common.v1 import core_steps_pb2 as steps
from thinwire_coordinator.coordinator import MOST_STALLS
from thinwire_coordinator.runs import store
from thinwire_coordinator.runs.durable_store import FILE_NAME, DurableStore
from thinwire_server.steps import registry

FIXTURE = FIXTURES / "run_store_v1.sqlite"


@pytest.fixture
def endless_step(monkeypatch):
    """Placing a shard, which the second round begins with, takes until the run is cancelled."""
    import thinwire_server.steps.layout  # noqa: F401

    began, stopped = threading.Semaphore(0), threading.Semaphore(0)

    def work(session, step):
        began.release()
        if session.cancelled.wait(STUCK_SECONDS):
            stopped.release()
        session.checkpoint()()

    monkeypatch.setitem(registry._handlers, steps.Place, work)
    return began, stopped


def await_all(semaphore, count):
    assert all(semaphore.acquire(timeout=STUCK_SECONDS) for _ in range(count))


def test_cancelling_stops_every_servers_work(endless_step):
    began, stopped = endless_step
    with listening(handlers_for(PIECES)) as sites, coordinating(sites) as address:
        with connect(address) as cluster:
            run_id = cluster._backend.start(spec_for())
        await_all(began, 3)
        shown = thinwire("show", run_id, "--coordinator", address, "--json").json
        assert (shown["state"], shown["round"], shown["task"]) == ("running", "means", "pca")
        assert "is cancelled" in thinwire("cancel", run_id, "--coordinator", address).out
        await_all(stopped, 3)
        waited = thinwire("show", run_id, "--coordinator", address, "--wait")
        assert waited.status == 1 and "cancelled" in waited.err


def test_the_queue_is_bounded_and_served_in_order(endless_step):
    began, _ = endless_step
    with Rig(concurrency=2, queue=2) as rig:
        ids = [rig.coordinator.start(spec_for()) for _ in range(4)]
        await_all(began, 6)
        with pytest.raises(PeerError, match="busy with 4 runs"):
            rig.coordinator.start(spec_for())
        assert [run.state for run in rig.cluster.runs()] == ["queued"] * 2 + ["running"] * 2
        rig.cluster.cancel(ids[0])
        await_all(began, 3)
        rig.cluster.cancel(ids[3])
        states = [rig.cluster.show(run_id).state for run_id in ids]
        assert states == ["cancelled", "running", "running", "cancelled"]
        with pytest.raises(CancelledError):
            rig.result(ids[3])


def test_a_finished_run_leaves_nothing_on_the_servers():
    with Rig() as rig:
        rig.run()
        failing = spec_for()
        failing.low_rank.k = 1000
        with pytest.raises(InputError):
            rig.run(failing)
        eventually(lambda: not any(wire.handler.conversations.count() for wire in rig.wires))


def test_a_repeated_submission_is_one_run_even_after_a_restart(tmp_path):
    with Rig(state=tmp_path) as rig:
        first = rig.run(spec_for(request_id="monday"))
        carried = rig.carried
        rig.restart_coordinator()
        assert rig.run(spec_for(request_id="monday")).run == first.run
        assert rig.carried == carried
        rig.run(spec_for(request_id="monday", seed=1))
        rig.run(spec_for(request_id="tuesday"))
        assert len(rig.cluster.runs()) == 3


def test_another_client_finds_the_run_and_its_model(tmp_path):
    with listening(handlers_for(PIECES)) as sites, coordinating(sites) as address:
        at = ("--coordinator", address)
        fit = ("pca", *at, "--dataset", "data", "-k", 2, "--json", "--request-id", "x")
        report = thinwire(*fit).json
        assert thinwire(*fit).json == report
        run_id = report["run_id"]
        shown = thinwire("show", run_id, *at, "--json", "--out", tmp_path / "a.npz").json
        assert shown["report"] == report and shown["bytes"] == report["bytes"]["total"]
        assert (
            run_id in thinwire("runs", *at).out
            and "on the wire" in thinwire("show", run_id, *at).out
        )
        assert "already ended" in thinwire("cancel", run_id, *at).out
        missing = thinwire("show", "nonsense", *at)
        assert (missing.status, missing.err) == (2, "thinwire: there is no run 'nonsense'\n")
        with connect(address) as cluster:
            cluster.save(run_id, tmp_path / "b.npz")
    for name in ("a.npz", "b.npz"):
        assert load(tmp_path / name).singular_values_.tolist() == report["singular_values"]


def test_concurrent_runs_each_have_their_own_bytes():
    with Rig(concurrency=8) as rig:
        specs = [spec_for(seed=k) for k in range(8)]
        for k, spec in enumerate(specs, 1):
            spec.low_rank.k = k
        alone = [rig.run(spec) for spec in specs]
        together = [rig.result(run_id) for run_id in list(map(rig.coordinator.start, specs))]
    for one, other in zip(alone, together, strict=True):
        assert_same_answer(one, other)
        assert one.run.bytes == other.run.bytes


def test_ended_and_queued_runs_survive_a_restart(tmp_path):
    with Rig(state=tmp_path, concurrency=1) as rig:
        done = rig.run()
        rig.script = {(2, 0): [halt(True)]}
        cancelled = rig.coordinator.start(spec_for())
        rig.await_halt()
        queued = [rig.coordinator.start(spec_for()) for _ in range(2)]
        rig.cluster.cancel(cancelled)
        rig.restart_coordinator()
        for run_id in [done.run.run_id, *queued]:
            assert_same_answer(rig.result(run_id), done)
        assert [run.state for run in rig.cluster.runs()] == ["done", "done", "cancelled", "done"]
    with sqlite3.connect(tmp_path / FILE_NAME) as db:
        assert db.execute("SELECT count(*) FROM blobs WHERE slot >= 0").fetchone() == (0,)


def test_a_run_does_not_resume_on_other_servers(tmp_path):
    with Rig(script={(2, 0): [halt(True)]}, state=tmp_path) as rig:
        run_id = rig.coordinator.start(spec_for())
        rig.await_halt()
        rig.wires.pop()
        rig.restart_coordinator()
        with pytest.raises(PeerError, match=r"cannot resume.*host3:7101"):
            rig.result(run_id)


def test_a_run_that_kills_the_coordinator_each_time_is_given_up(tmp_path):
    with Rig(script={(2, 0): [halt(True)] * 20}, state=tmp_path) as rig:
        run_id = rig.coordinator.start(spec_for())
        for _ in range(MOST_STALLS + 1):
            rig.await_halt()
            rig.restart_coordinator()
        with pytest.raises(PeerError, match="stopped 6 times"):
            rig.result(run_id)


def test_a_damaged_journal_fails_its_run_by_name(tmp_path):
    with Rig(script={(4, 0): [halt(True)]}, state=tmp_path) as rig:
        run_id = rig.coordinator.start(spec_for())
        rig.await_halt()
        rig.coordinator.close()
        db = sqlite3.connect(tmp_path / FILE_NAME)
        db.executescript("UPDATE blobs SET checksum = checksum + 1 WHERE slot = 2")
        db.close()
        rig.start_coordinator()
        with pytest.raises(PeerError, match="damaged"):
            rig.result(run_id)


def test_a_result_that_the_disk_has_no_room_for_is_still_delivered(tmp_path, monkeypatch):
    def full(*_):
        raise store.StoreError("the disk is full")

    with Rig(state=tmp_path) as rig:
        with monkeypatch.context() as patch:
            patch.setattr(DurableStore, "finish", full)
            result = rig.run()
        rig.restart_coordinator()
        assert_same_answer(rig.result(result.run.run_id), result)


def test_without_a_state_folder_old_runs_are_forgotten(monkeypatch):
    monkeypatch.setattr(store, "_MOST_RUNS", 3)
    with Rig() as rig:
        ids = [execute(rig.cluster.dataset("data"), TASK).run.run_id for _ in range(5)]
        assert [run.run_id for run in rig.cluster.runs()] == ids[:1:-1]


def test_a_store_that_cannot_be_used_is_refused_and_left_alone(tmp_path):
    first = DurableStore(tmp_path)
    with pytest.raises(InputError, match="another coordinator"):
        DurableStore(tmp_path)
    first.close()
    path = tmp_path / FILE_NAME
    for change, cause in [
        ("user_version = 2", "version 2"),
        ("application_id = 1", "other program"),
    ]:
        db = sqlite3.connect(path)
        db.executescript(f"PRAGMA {change}")
        db.close()
        with pytest.raises(InputError, match=cause):
            DurableStore(tmp_path)
    path.write_text("notes " * 1000)
    with pytest.raises(InputError, match="not a database"):
        DurableStore(tmp_path)
    assert path.read_text() == "notes " * 1000
    with pytest.raises(InputError, match="cannot keep runs"):
        DurableStore(path)


def test_a_store_of_format_version_1_opens(tmp_path):
    """It holds a finished run, and one whose coordinator died in its second round."""
    shutil.copy(FIXTURE, tmp_path / FILE_NAME)
    stored = DurableStore(tmp_path)
    (unfinished,) = stored.unfinished()
    opened, placing = (stored.read(unfinished.info.run_id, number) for number in (0, 1))
    stored.close()
    assert (unfinished.spec.low_rank.k, unfinished.servers[0]) == (2, "host1:7101")
    assert [reply.rows for reply in opened.replies] == [30, 30, 30]
    assert (placing.name, placing.replies) == ("place", None) and placing.lines[0].tally.down
    with Rig(handlers_for(PIECES[:1]), state=tmp_path) as rig:
        finished = rig.cluster.runs()[1]
        result = rig.result(finished.run_id)
    assert finished.bytes == result.run.bytes.total
    components = result.arrays["components"]
    np.testing.assert_allclose(components @ components.T, np.eye(2), atol=1e-12)
