"""New data is picked up between runs, and only there."""

import contextlib
import dataclasses
import threading

import numpy as np
import pandas as pd
import pytest

from tests.server.test_policy import ask
from tests.support.clusters import cluster_over
from tests.support.live import eventually
from thinwire.cli.cluster.kept_models import ModelFolder
from thinwire.runs.running import execute
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.v1 import core_steps_pb2 as steps
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_coordinator.links.transport import InProcessTransport
from thinwire_data.origins import Origin
from thinwire_data.readers.options import ReadOptions
from thinwire_server import holding
from thinwire_server.handler import Handler
from thinwire_server.holding import Holding
from thinwire_server.session import Site

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EXACT = LowRankTask(k=2, eps=0)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(holding, "SETTLING_SECONDS", 0.01)
    monkeypatch.setattr(holding, "_LOOK_SECONDS", 0.01)


def write(path, seed, columns="abc", rows=range(20)):
    values = np.random.default_rng(seed).normal(size=(len(rows), len(columns)))
    frame = pd.DataFrame(values, [f"p{row}" for row in rows], list(columns))
    frame.to_csv(path, index_label="id")
    return frame


def serving(path, reloads=True, min_rows=0, **options):
    origin = Origin(str(path), ReadOptions(**options or {"row_id": "id"}), reloads=reloads)
    return Handler(Site({"data": Holding("data", origin)}, min_rows=min_rows))


@contextlib.contextmanager
def running(*handlers, partition="rows", match="same"):
    with cluster_over(map(InProcessTransport, handlers)) as cluster:
        yield lambda: execute(cluster.dataset("data", partition, match=match), EXACT)


def assert_of(result, frame):
    truth = np.linalg.svd(frame, compute_uv=False)[:2]
    np.testing.assert_allclose(result.arrays["singular_values"], truth, rtol=1e-9)
    assert sorted(result.labels["columns"]) == sorted(frame.columns)


def test_each_run_has_the_values_and_labels_of_its_day(tmp_path):
    paths = tmp_path / "a.csv", tmp_path / "b.csv"
    fixed, first = write(paths[0], 0), write(paths[1], 1, "de", range(5, 25))
    with running(*map(serving, paths), partition="columns", match="intersection") as run:
        assert_of(run(), fixed.join(first, how="inner"))
        for seed, columns, rows in ((2, "de", range(5, 25)), (3, "xy", range(-8, 12))):
            frame = write(paths[1], seed, columns, rows)
            assert_of(run(), fixed.join(frame, how="inner"))


def test_data_that_has_shrunk_is_noted_until_it_changes_again(tmp_path):
    write(path := tmp_path / "data.csv", 0)
    with running(serving(path)) as pca:
        write(path, 1, rows=range(12))
        with pytest.warns(UserWarning, match="now has 12 rows where it had 20"):
            pca()
        write(path, 2, rows=range(13))
        assert not pca().run.notes


def test_a_new_file_in_a_folder_is_new_data(tmp_path):
    first = write(tmp_path / "1.csv", 0)
    with running(serving(tmp_path)) as run:
        second = write(tmp_path / "2.csv", 1, rows=range(20, 30))
        assert_of(run(), pd.concat([first, second]))


def test_what_the_server_writes_among_its_files_is_not_new_data(tmp_path):
    frame = write(tmp_path / "1.csv", 0)
    site = serving(tmp_path).site
    held = site.datasets["data"].at_hand
    with running(Handler(dataclasses.replace(site, keeper=ModelFolder(tmp_path, 9).keep))) as run:
        run()
        write(tmp_path / "data-0123abcd.scores.csv", 1, rows=range(20, 30))
        assert_of(run(), frame)
    assert len(list(tmp_path.glob("*.svd.npz"))) == 2 and site.datasets["data"].at_hand is held


def test_a_run_keeps_what_it_opened_while_the_next_is_loaded(tmp_path):
    frame = write(path := tmp_path / "a.csv", 0)
    handler = serving(path)
    ask(handler, steps.Open(dataset="data"))
    write(path, 1, rows=range(7))
    with holding.watched(handler.site.datasets.values(), lambda: True):
        eventually(lambda: handler.inventory().datasets[0].rows == 7)
    energy = ask(handler, steps.Moments(), 1).core.column_moments.energy
    assert energy == pytest.approx(np.square(frame.to_numpy()).sum())


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda text: text[:-5], "a.csv seems cut short"),
        (lambda text: text + "p99,1,2,3,secret\n", "own log gives the place in .*a.csv"),
        (lambda text: "", "own log"),
    ],
)
def test_a_bad_file_is_refused_until_it_is_mended(tmp_path, spoil, said):
    write(path := tmp_path / "a.csv", 0)
    handler = serving(path)
    with running(handler) as run:
        path.write_text(spoil(path.read_text()))
        for _ in range(2):
            with pytest.raises(InputError, match=f"site1: the dataset 'data' has changed.*{said}"):
                run()
        (entry,) = handler.inventory().datasets
        assert not entry.rows and "cannot be loaded" in entry.problem
        assert "secret" not in entry.problem
        frame = write(path, 1)
        assert_of(run(), frame)
        assert not handler.inventory().datasets[0].problem


def test_a_file_that_keeps_growing_is_not_read(tmp_path, monkeypatch):
    write(path := tmp_path / "a.csv", 0)
    handler, rows, sleep = serving(path), iter(range(21, 99)), holding.time.sleep

    def grow(seconds):
        write(path, 0, rows=range(next(rows)))
        threading.Event().wait(seconds)

    monkeypatch.setattr(holding.time, "sleep", grow)
    grow(0)
    assert "still being written" in ask(handler, steps.Open(dataset="data")).failure.message
    monkeypatch.setattr(holding.time, "sleep", sleep)
    assert ask(handler, steps.Open(dataset="data")).core.description.rows == next(rows) - 1


def test_the_sites_terms_hold_for_new_data(tmp_path):
    write(path := tmp_path / "a.csv", 0)
    with running(serving(path, min_rows=10)) as run:
        run()
        write(path, 0, rows=range(9))
        with pytest.raises(RefusedError, match="10 rows"):
            run()


def test_a_removed_file_is_noted_and_reloading_can_be_turned_off(tmp_path):
    frame = write(path := tmp_path / "a.csv", 0)
    with running(serving(path)) as run, running(serving(path, reloads=False)) as frozen:
        path.unlink()
        assert_of(result := run(), frame)
        assert any("a.csv is gone" in note for note in result.run.notes)
        write(path, 1)
        assert_of(frozen(), frame)
        assert not any("gone" in note for note in run().run.notes)


def test_new_text_is_picked_up(tmp_path):
    (path := tmp_path / "a.txt").write_text("one two\n")
    handler = serving(path, format="text")
    first = ask(handler, steps.Open(dataset="data")).core.description.fingerprint
    path.write_text("one two three\n")
    assert "changed on disk" in ask(handler, steps.Close(), 1).failure.message
    assert ask(handler, steps.Open(dataset="data")).core.description.fingerprint not in (0, first)


@pytest.mark.parametrize(
    "names", [("a.bed", "a.bim", "a.fam"), ("matrix.mtx", "barcodes.tsv", "features.tsv")]
)
def test_the_files_that_are_read_beside_one_are_watched_too(tmp_path, names):
    origin, versions = Origin(str(tmp_path / names[0]), ReadOptions()), set()
    for text in ("a", "bb"):
        for name in names:
            (tmp_path / name).write_text(text)
            versions.add(origin.version())
    assert len(versions) == 6
