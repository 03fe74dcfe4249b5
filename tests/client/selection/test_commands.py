import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import thinwire as library
from benchmarks.selection_data import separable, synthetic, synthetic_error
from tests.support.command import thinwire

SYNTHETIC = synthetic(3, 300)
BEST = synthetic_error(np.array([0, 1, 3]), 3, 300)


@pytest.fixture
def tables(tmp_path):
    """Two sites' CSV files, the second with its columns reversed; all rows; the planted columns."""
    matrix, planted = separable(0, 400, 8, 3)
    frame = pd.DataFrame(matrix, index=[f"=r{i}" for i in range(400)]).add_prefix("c")
    frame[:150].to_csv(tmp_path / "a.csv", index_label="id")
    frame[150:].iloc[:, ::-1].to_csv(tmp_path / "b.csv", index_label="id")
    return [tmp_path / "a.csv", tmp_path / "b.csv", "--row-id", "id"], frame, planted


@pytest.mark.parametrize("partition", ["columns", "rows"])
def test_css_on_shards_beyond_memory(partition, tmp_path):
    files = [tmp_path / "a.npy", tmp_path / "b.npy"]
    for path, piece in zip(
        files, np.array_split(SYNTHETIC, 2, partition == "columns"), strict=True
    ):
        np.save(path, piece)
    flags = "--partition", partition, "--memory", "300kB", "--out", tmp_path / "m.npz"
    report = thinwire("css", *files, "-k", 3, "--p", 1, "--evaluate", "--json", *flags).json
    assert synthetic_error(np.array(report[partition]), 3, 300) == BEST
    assert report["relative_error"] == pytest.approx(BEST, rel=1e-3)
    assert np.load(tmp_path / "m.npz")[partition].tolist() == report[partition]


def test_a_stream_of_files_equals_standard_input_and_partial_fit(tables, tmp_path):
    files, frame, _ = tables
    out = tmp_path / "m.npz"
    report = thinwire("css", *files, "-k", 3, "--stream", "--evaluate", "--json", "--out", out).json
    assert report["labels"] == [f"=r{i}" for i in report["rows"]]
    assert report["relative_error"] < 1e-9
    np.testing.assert_allclose(library.load(out).vectors_, frame.to_numpy()[report["rows"]])
    command = [sys.executable, "-m", "thinwire", "css", "-", "-k", "3", "--row-id", "id", "--json"]
    piped = subprocess.run(
        command, input=frame.to_csv(index_label="id"), text=True, capture_output=True
    )
    assert json.loads(piped.stdout)["rows"] == report["rows"]
    model = library.ColumnSubsetSelection(3, partition="rows").partial_fit(frame)
    assert model.row_labels_ == report["labels"]
    assert report["labels"][0] in thinwire("css", *files, "-k", 3, "--stream").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-", "--evaluate"], "second time"),
        (["-", "--partition", "columns"], "a row at a time"),
        (["-", "--p", "3"], "from 1 to 2"),
        (["--stream"], "read here"),
        (["--stream", "good.npy", "bad.npy"], "row 201, column 2"),
        (["--stream", "good.npy", "wide.npy"], "same columns"),
        (["--stream", "good.npy", "--out", "good.npy"], "overwrite"),
    ],
)
def test_a_bad_stream_is_refused(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("good.npy", np.ones((5, 2)))
    np.save("wide.npy", np.ones((5, 3)))
    np.save("bad.npy", np.vstack([np.ones((200, 2)), [1, np.inf]]))
    finished = thinwire("css", *arguments, "-k", 1)
    assert finished.status == 2
    assert message in finished.err


def test_nmf_and_cx_print_labels(tables, tmp_path):
    files, frame, planted = tables
    shown = thinwire("nmf", *files, "-k", 3, "--out", tmp_path / "m.npz").out
    assert all(f"c{j}" in shown for j in planted)
    assert "not separable" not in shown
    np.testing.assert_allclose(frame.iloc[:, planted] @ np.load(tmp_path / "m.npz")["H"], frame)
    assert "leverage" in thinwire("cx", *files, "-k", 2, "-c", 3).out


def test_kmeans_leaves_assignments_at_the_sites(tables, tmp_path):
    files, frame, _ = tables
    flags = "--per-site", tmp_path / "out", "--out", tmp_path / "m.npz"
    shown = thinwire("kmeans", *files, "-k", 3, *flags).out
    paths = sorted((tmp_path / "out").glob("site?/*.clusters.csv"))
    assert len(paths) == 2
    assert all(str(path) in shown for path in paths)
    written = pd.concat(map(pd.read_csv, paths))
    assert written["row"].tolist() == [f"'{label}" for label in frame.index]
    np.testing.assert_array_equal(
        written["cluster"], library.load(tmp_path / "m.npz").predict(frame)
    )


def test_kmeans_reports_where_each_sites_assignments_are(tables, tmp_path):
    report = thinwire("kmeans", *tables[0], "-k", 3, "--per-site", tmp_path / "out", "--json").json
    assert report["assignments"] == sorted(map(str, (tmp_path / "out").glob("site?/*.csv")))


def test_empty_clusters_are_remarked_on(tmp_path):
    rows = np.ones((8, 3))
    with pytest.warns(UserWarning, match="only 1 of the 5 clusters"):
        library.KMeans(5).fit(rows)
    np.save(tmp_path / "same.npy", rows)
    assert "only 1 of the 5 clusters" in thinwire("kmeans", tmp_path / "same.npy", "-k", 5).err
