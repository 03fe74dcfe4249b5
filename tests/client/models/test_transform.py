"""`thinwire transform`, on this machine and at the sites."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import thinwire as package
from tests.support.clusters import cluster_over, dataset_of, handlers_for
from tests.support.command import thinwire
from thinwire import PCA, InputError, TruncatedSVD
from thinwire.models.model_file import read_model
from thinwire.models.scoring import site_task
from thinwire.runs.running import execute
from thinwire_coordinator.links.transport import InProcessTransport
from thinwire_data.table import Table

RNG = np.random.default_rng(0)
IDS = [f"{number:03}" for number in range(12)]
DATA = pd.DataFrame(RNG.integers(1, 30, (12, 4)), pd.Index(IDS, name="id"), list("abcd"))
SHARE = pd.DataFrame(RNG.integers(1, 9, (12, 4)), DATA.index, DATA.columns)
PIECES = {
    "rows": [DATA[:5], DATA[5:][list("dcba")].rename(columns=str.upper)],
    "columns": [DATA[list("dc")], DATA[list("ab")][::-1]],
    "sum": [DATA - SHARE, SHARE[list("badc")][::-1]],
}


@pytest.fixture(scope="module")
def fitted():
    return PCA(2, scale=True, whiten=True, eps=0).fit(DATA)


@pytest.fixture
def model(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted.save("model.npz")
    return "model.npz"


def expected(fitted, frame=DATA):
    standard = (frame[DATA.columns] - DATA.mean()) / DATA.std()
    return standard.to_numpy() @ fitted.components_.T / np.sqrt(fitted.explained_variance_)


def saved(frames):
    names = [f"part{number}.csv" for number in range(len(frames))]
    for name, frame in zip(names, frames, strict=True):
        frame.to_csv(name)
    return names


def scores_in(path):
    return (
        pd.read_csv(path, dtype={"row": str}).set_index("row").drop(columns="site", errors="ignore")
    )


def transformed(model, *arguments):
    done = thinwire("transform", model, "--out", "scores.csv", *arguments)
    assert done.status == 0, done.err
    return scores_in("scores.csv"), done.err


def close(actual, wanted):
    np.testing.assert_allclose(actual, wanted, atol=1e-9)


@pytest.mark.parametrize("partition", PIECES)
def test_files_are_scored_as_one_matrix(model, fitted, partition):
    files = saved(PIECES[partition])
    scores, _ = transformed(model, *files, "--row-id", "id", "--partition", partition)
    assert list(scores.index) == IDS and list(scores) == ["component_1", "component_2"]
    close(scores, expected(fitted))


def test_scores_go_to_standard_output_and_nothing_else_does(model, fitted):
    np.save("rows.npy", DATA.to_numpy())
    command = [sys.executable, "-m", "thinwire", "transform", model, "rows.npy"]
    done = subprocess.run(command, capture_output=True, check=True)
    close(pd.read_csv(io.BytesIO(done.stdout)), expected(fitted))
    assert b"by position" in done.stderr


def test_a_log_may_lack_products_and_have_new_ones(model, fitted):
    with open("log.csv", "w") as file:
        file.write("who,what,count\n007,c,2\n7,a,1\n007,new,5\n007,c,1\n")
    scores, notes = transformed(model, "log.csv", "--long", "who,what,count")
    rows = pd.DataFrame([[0, 0, 3, 0], [1, 0, 0, 0]], columns=DATA.columns)
    close(scores.loc[["007", "7"]], expected(fitted, rows))
    assert "left out 'new'" in notes


def test_a_wide_table_that_lacks_a_column_needs_union_and_harms_no_old_file(model, fitted):
    files = [*saved([DATA.drop(columns="b")]), "--row-id", "id"]
    scores, _ = transformed(model, *files, "--match", "union")
    close(scores, expected(fitted, DATA.assign(b=0)))
    done = thinwire("transform", model, *files, "--out", "scores.csv")
    assert done.status == 2 and "part0.csv lacks the model's columns 'b'" in done.err
    close(scores_in("scores.csv"), scores)


def test_files_that_lack_rows_follow_match(model, fitted):
    files = [*saved([DATA, SHARE[:9]]), "--row-id", "id", "--partition", "sum"]
    done = thinwire("transform", model, *files, "--out", "scores.csv")
    assert done.status == 2 and "part1.csv lacks 3 of the 12 row labels" in done.err
    whole = expected(fitted, DATA.add(SHARE[:9], fill_value=0))
    close(transformed(model, *files, "--match", "union")[0], whole)
    close(transformed(model, *files, "--match", "intersection")[0], whole[:9])


def test_a_file_on_disk_is_scored_block_by_block(model, fitted):
    rows = RNG.normal(size=(3000, 4))
    np.save("rows.npy", rows)
    done = thinwire("transform", model, "rows.npy", "--memory", "50kB", "--out", "scores.csv")
    assert "stays on disk" in done.err
    close(pd.read_csv("scores.csv"), fitted.transform(rows))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["wide.npy"], "has 5 columns and the model 4"),
        (["nan.npy"], "not a finite number|missing"),
        (["other.csv"], "none of the model's columns"),
        (["wide.npy", "wide.npy"], "listed twice"),
        (["wide.npy", "--out", "model.npz"], "overwrite the input"),
        (["wide.npy", "--out", "scores.parquet"], "does not write the format"),
        (["wide.npy", "--per-site", "folder"], "nothing for --out"),
        (["wide.npy", "--json"], "--per-site"),
    ],
)
def test_bad_requests_are_refused(model, arguments, message):
    np.save("wide.npy", np.ones((2, 5)))
    np.save("nan.npy", np.full((2, 4), np.nan))
    pd.DataFrame({"x": [1], "y": [2]}).to_csv("other.csv", index=False)
    done = thinwire("transform", model, "--out", "scores.csv", *arguments)
    assert done.status == 2 and any(part in done.err for part in message.split("|")), done.err


def at_sites(model, pieces, partition, folder, match="same"):
    """The run, and each site's files."""
    folders = [folder / f"site{number}" for number in range(len(pieces))]
    handlers = [handlers_for([p], output_folder=f)[0] for p, f in zip(pieces, folders, strict=True)]
    with cluster_over(map(InProcessTransport, handlers)) as cluster:
        dataset = cluster.dataset("data", partition, match=match)
        run = execute(dataset, site_task(read_model(model), model)).run
    return run, [
        [f / name for name in w["files"]] for f, w in zip(folders, run.written, strict=True)
    ]


@pytest.mark.parametrize("partition", PIECES)
def test_the_sites_files_make_up_the_scores(model, fitted, partition, tmp_path):
    run, files = at_sites(model, PIECES[partition], partition, tmp_path)
    total = pd.concat([scores_in(own[0]) for own in files]).groupby("row").sum()
    assert run.partial == (partition != "rows")
    if run.partial:
        assert files[0][1].read_text() == files[1][1].read_text()
        total += pd.read_csv(files[0][1]).iloc[0]
    close(total, expected(fitted))


def test_a_sites_log_may_lack_products_and_a_site_may_be_empty(model, fitted, tmp_path):
    log = Table(sp.csr_array([[5, 3]]), "log", ["new", "c"], ["=1+1"], is_log=True)
    run, files = at_sites(model, [log, DATA[:0]], "rows", tmp_path)
    row = pd.DataFrame([[0, 0, 3, 0]], columns=DATA.columns)
    close(scores_in(files[0][0]).loc[["'=1+1"]], expected(fitted, row))
    assert scores_in(files[1][0]).empty and "left out 'new'" in run.notes[0]


def test_no_score_crosses_the_wire(model, tmp_path):
    few, many = (at_sites(model, [RNG.normal(size=(n, 4))], "rows", tmp_path) for n in (5, 20_000))
    assert len(pd.read_csv(many[1][0][0])) == 20_000
    assert many[0].bytes.up < few[0].bytes.up + 20 < 300


def test_another_models_scores_replace_nothing(model, tmp_path):
    TruncatedSVD(1).fit(DATA).save("other.npz")
    for path in (model, "other.npz", model):
        at_sites(path, [DATA], "rows", tmp_path)
    assert len(list((tmp_path / "site0").iterdir())) == 2


def test_a_datasets_name_is_not_a_path(model, tmp_path):
    (handler,) = handlers_for([DATA], output_folder=tmp_path / "out")
    handler.site.datasets["../up"] = handler.site.datasets["data"]
    with cluster_over([InProcessTransport(handler)]) as cluster:
        execute(cluster.dataset("../up"), site_task(read_model(model), model))
    assert [path.parent.name for path in tmp_path.rglob("*.csv")] == ["out"]


def test_a_site_without_a_folder_refuses(model):
    with dataset_of([DATA]) as dataset, pytest.raises(InputError, match=r"site1.*--output DIR"):
        execute(dataset, site_task(read_model(model), model))


def test_each_files_server_writes_to_its_own_folder(model, fitted, tmp_path):
    files = saved(PIECES["rows"])
    done = thinwire("transform", model, *files, "--row-id", "id", "--per-site", "out", "--json")
    paths = [
        tmp_path / f"out/site{n}" / w["files"][0] for n, w in enumerate(done.json["written"], 1)
    ]
    close(pd.concat(map(scores_in, paths)), expected(fitted))


@pytest.mark.parametrize(
    "name", ["KMeans", "CX", "ColumnSubsetSelection", "KernelPCA", "KernelRidge"]
)
def test_other_tasks_models_apply_by_name_and_have_a_report(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    estimator = getattr(package, name)()
    estimator.fit(DATA, DATA["a"] - DATA["b"]).save("other.npz")
    scores, _ = transformed("other.npz", *saved([DATA[list("dcba")]]), "--row-id", "id")
    wanted = getattr(estimator, "predict", None) or estimator.transform
    close(scores, np.reshape(wanted(DATA), (len(DATA), -1)))
    assert thinwire("report", "other.npz").status == 0
    assert "Bytes on the wire" in (tmp_path / "other.html").read_text("utf-8")
