"""`thinwire export`, `thinwire report` and the model file."""

import csv
import io
import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import FIXTURES
from tests.support.command import thinwire
from tests.support.pages import Page, reported
from thinwire import PCA, InputError, Shards, load
from thinwire.models.model_file import read_model, write_model
from thinwire.runs.result import Result, RunReport
from thinwire_data import csv_file

FIXTURE = FIXTURES / "model-v1.npz"
R = np.array([[6, 8], [-6, -8], [-4, 3], [4, -3]])
MARKUP = "</td><script>document.title='ran'</script><img src=x>&amp;"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(columns, k=2):
    frame = pd.DataFrame(R, columns=columns)
    PCA(k).fit(Shards([frame[:3], frame[3:]])).save("model.npz")
    return "model.npz"


def exported(*arguments):
    done = thinwire("export", *arguments, "--out", "table.csv")
    assert done.status == 0, done.err
    return pd.read_csv("table.csv", index_col=0, dtype={"column": str})


def test_the_tables_hold_the_models_numbers_by_name():
    model, axes = saved(["007", "=1+1"]), np.array([[0.6, 0.8], [0.8, -0.6]])
    assert list(exported(model).index) == ["007", "'=1+1"]
    np.testing.assert_allclose(exported(model), axes.T)
    loadings = axes.T * np.sqrt([200 / 3, 50 / 3])
    np.testing.assert_allclose(exported(model, "--table", "loadings"), loadings)
    fractions = exported(model, "--table", "variance")["explained_variance_ratio"]
    np.testing.assert_allclose(fractions, [0.8, 0.2])


@pytest.mark.parametrize(
    "label", ["=A1", "+1", "-2+3", "@SUM(A1)", " =A1", "\t1", "\r1", "\uff1dA1"]
)
def test_a_formula_is_marked_as_text(label):
    assert csv_file.as_text(label) == f"'{label}"


@given(st.text("a1=+-@'\",; \t\r\né\u00a0\uff0b"), st.floats(allow_nan=False, allow_infinity=False))
def test_any_label_and_number_read_back(label, number):
    file = io.BytesIO()
    csv_file.write_rows(file, [[label]], np.array([[number]]))
    ((text, digits),) = csv.reader(io.StringIO(file.getvalue().decode(), newline=""))
    assert (text.removeprefix("'"), float(digits)) == (label, number)
    assert not text.lstrip().startswith(tuple("=+-@"))


def test_the_report_shows_the_run_and_fetches_nothing():
    page, run = reported(saved(["tea", "café"])), read_model("model.npz").run
    assert {"tea", "café", "+0.800", "-0.600", "component 1: 80%", "site2"} <= set(page.texts)
    text = " ".join(page.texts)
    assert "The residual is" in text and f"{run.bytes.total:,} bytes" in text
    for round_ in run.rounds:
        assert all(f"{s.up:,} ↑ {s.down:,} ↓" in page.texts for s in round_.servers)
    assert not {"src", "href"} & page.attributes and "url(" not in text and "@import" not in text


def test_labels_and_names_stay_text_in_the_report():
    result = read_model(saved([MARKUP, "b"]))
    fields = result.run.to_json() | {MARKUP: MARKUP, "partition": MARKUP}
    fields["rounds"][0]["name"] = fields["rounds"][0]["servers"][0]["name"] = MARKUP
    write_model("model.npz", Result("pca", result.arrays, result.labels, RunReport(fields)))
    page = reported("model.npz")
    assert page.texts.count(MARKUP) >= 4 and not {"script", "img"} & set(page.tags)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_labels_as_text(tmp_path):
    reported(saved([MARKUP, "b"]))
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"]
    command = [
        "chromium",
        *flags,
        f"--user-data-dir={tmp_path}",
        (tmp_path / "model.html").as_uri(),
    ]
    page = Page(subprocess.run(command, capture_output=True, check=True).stdout.decode())
    assert MARKUP in page.texts and "ran" not in page.texts and page.tags.count("rect") == 4


def test_a_model_without_variance_has_a_report():
    PCA(1).fit(np.ones((3, 2))).save("model.npz")
    assert not any("nan" in text for text in reported("model.npz").texts)


def test_another_tasks_result_gets_the_sections_that_apply():
    run = read_model(saved(["a", "b"])).run.to_json()
    fields = {key: run[key] for key in ("servers", "bytes", "rounds")} | {
        "task": "new",
        "cost": 1.5,
    }
    arrays = {"centres": np.ones((3, 2)), "eigenvalues": np.array([2.0, 1.0])}
    write_model("new.npz", Result("new", arrays, {"words": ["x", "y"]}, RunReport(fields)))
    texts = set(reported("new.npz").texts)
    assert {"Scree plot", "shape (3, 2)", "x, y", "1.5", "Bytes on the wire"} <= texts
    assert "Largest entries" not in texts
    assert "pca or svd" in thinwire("export", "new.npz").err


def without(name):
    return lambda members: members.pop(name)


@pytest.mark.parametrize(
    "damage",
    [
        without("components"),
        without("format_version"),
        lambda members: members.update(format_version=2),
        lambda members: members.update(mean=np.zeros(3)),
        lambda members: members.update(scale=np.zeros(2)),
        lambda members: members.update(columns=np.array(["a"])),
        lambda members: members.update(columns=np.array("ab")),
        lambda members: members.update(run="{}"),
        lambda members: members.update(components=np.array([None])),
    ],
)
def test_a_damaged_model_is_refused_by_every_reader(damage):
    members = dict(np.load(saved(["a", "b"])))
    damage(members)
    np.savez("bad.npz", **members)
    with pytest.raises(InputError, match=r"bad\.npz"):
        load("bad.npz")
    for command in (["report"], ["export"], ["transform", "rows.csv"]):
        done = thinwire(command[0], "bad.npz", *command[1:])
        assert done.status == 2 and "bad.npz" in done.err


def test_a_model_of_format_1_loads_whole():
    """It is PCA(2, whiten=True) of R + (1, 2), with the columns 007 and café, on two sites."""
    model = load(FIXTURE)
    assert list(model.feature_names_in_) == ["007", "café"] and model.whiten
    np.testing.assert_allclose(model.components_, [[0.6, 0.8], [0.8, -0.6]])
    np.testing.assert_allclose(model.explained_variance_, [200 / 3, 50 / 3])
    np.testing.assert_allclose(model.transform([[7, 10]]), [[1.5**0.5, 0]], atol=1e-12)
    model.save("again.npz")
    old, new = np.load(FIXTURE), np.load("again.npz")
    assert model.run_.to_json() == json.loads(str(old["run"]))
    for name in set(old.files) - {"format_version"}:
        np.testing.assert_array_equal(new[name], old[name])
    assert "café" in reported("again.npz").texts
