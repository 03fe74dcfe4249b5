import contextlib
import shutil
import sqlite3

import pytest

from tests.scenarios import assert_same_answer
from tests.support import FIXTURES
from tests.support.command import thinwire
from tests.support.rig import Rig, halt, spec_for
from thinwire_coordinator.runs.durable_store import FILE_NAME, DurableStore


def journalled(folder):
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME)) as db:
        return db.execute("SELECT count(*) FROM blobs WHERE slot >= 0").fetchone()[0]


@pytest.mark.parametrize("how", ["running", "killed", "main file alone"])
def test_a_copy_has_every_run_and_finishes_the_last(tmp_path, how):
    state, left, copy = (tmp_path / name for name in ("state #1", "left", "copy"))
    with Rig(state=state) as rig:
        done = rig.run()
        rig.script[3, 0] = [halt(True)]
        unfinished = rig.coordinator.start(spec_for())
        rig.await_halt()
        if how == "main file alone":
            copy.mkdir()
            shutil.copy(state / FILE_NAME, copy)
        else:
            # A kill leaves the files as they are now.
            source = shutil.copytree(state, left) if how == "killed" else state
            assert thinwire("backup", source, copy).out.startswith("Copied 2 runs")
            assert journalled(source) and not journalled(copy)
            assert (copy / FILE_NAME).stat().st_mode & 0o077 == 0
    with Rig(state=copy) as rig:
        for run_id in (done.run.run_id, unfinished):
            assert_same_answer(rig.result(run_id), done)


def test_a_backup_replaces_nothing_and_copies_no_damage(tmp_path):
    state, copy = tmp_path / "state", tmp_path / "copy"
    assert "has no runs.sqlite" in thinwire("backup", state, copy).err
    state.mkdir()
    shutil.copyfile(FIXTURES / "run_store_v1.sqlite", state / FILE_NAME)
    assert thinwire("backup", state, tmp_path / "first").status == 0
    assert "exists already" in thinwire("backup", tmp_path / "first", state).err
    with contextlib.closing(sqlite3.connect(state / FILE_NAME)) as db:
        db.executescript("UPDATE blobs SET checksum = checksum + 1 WHERE slot = -2")
    assert "is damaged" in thinwire("backup", state, copy).err
    assert not list(copy.iterdir())


def test_a_store_opens_where_there_is_no_shared_memory(tmp_path):
    (tmp_path / f"{FILE_NAME}-shm").symlink_to(tmp_path / "absent" / "file")
    with Rig(state=tmp_path) as rig:
        run_id = rig.run().run.run_id
        assert "stop that first" in thinwire("backup", tmp_path, tmp_path / "copy").err
    with contextlib.closing(DurableStore(tmp_path)) as store:
        assert store.result(run_id)
