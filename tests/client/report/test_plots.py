"""The report's plots, read back from their markup."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.support.command import thinwire
from tests.support.pages import reported
from thinwire import PCA, Shards
from thinwire.models.model_file import read_model, write_model
from thinwire.runs.result import Result, RunReport

MARKUP = '"><script>x</script><img src=x>'
# Its components are (0.6, 0.8) and (0.8, -0.6), with scores (10, 0), (-10, 0), (0, -5) and (0, 5).
ROWS = pd.DataFrame([[6, 8], [-6, -8], [-4, 3], [4, -3]], columns=["tea", MARKUP])
IDS = ["007", "7", "=a", "b"]
BLUE, ORANGE, GREY = "#0072b2", "#e69f00", "#b8bdc4"


@pytest.fixture(autouse=True)
def model_and_rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PCA(2).fit(Shards([ROWS[:3], ROWS[3:]])).save("m.npz")
    rows = ROWS.assign(id=IDS, ward=["x", MARKUP, "x", None], age=[80.5, 20, 50, None])
    rows.to_csv("rows.csv", index=False)


def dots(page, title="Score plot"):
    """Each one's x, y and colour, from left to right and then downwards."""
    paths = re.findall(r'd="((?:M\d+ \d+h0)+)" stroke="(#\w+)"', page.picture(title))
    return sorted(
        (int(x), int(y), colour) for d, colour in paths for x, y in re.findall(r"(\d+) (\d+)", d)
    )


def colours(page):
    """In the order of the rows."""
    left, top, bottom, right = (colour for *_, colour in dots(page))
    return [right, left, bottom, top]


def restated(**fields):
    result = read_model("m.npz")
    run = RunReport(result.run.to_json() | fields)
    write_model("m.npz", Result("pca", result.arrays, result.labels, run))


def test_results_come_first_with_their_errors_and_bytes_last():
    restated(
        explained_variance_errors=[200 / 3 / 4, 0],
        component_angles=[12.0, 0.5],
        tied=[[1, 2]],
        angle=1.0,
        angle_reached=False,
        notes=[MARKUP],
    )
    page = reported("m.npz")
    titles = re.findall("<h2>(.*?)</h2>", page.markup)
    assert titles[0] == "Scree plot" and titles[-3:] == ["Notes", "The run", "Bytes on the wire"]
    assert {"12°", "0.5° (tied)", "±17", MARKUP} <= set(page.texts)
    assert page.text.index("did NOT reach") < page.text.index("Scree plot")
    scree = page.picture("Share")
    height = float(re.search(r'<rect [^>]*height="([\d.]+)"', scree)[1])
    ((high, low),) = re.findall(r'd="M[\d.]+ ([\d.]+)V([\d.]+)M', scree)
    assert float(low) - float(high) == pytest.approx(height / 2, abs=0.05)


@pytest.mark.parametrize("flags", [[], ["--drop", "ward,age"], ["--columns", "1-2"]])
def test_dots_have_their_rows_colours_and_names_stay_text(flags):
    page = reported("m.npz", "rows.csv", "--row-id", "id", "--colour", "ward", *flags)
    assert colours(page) == [ORANGE, BLUE, ORANGE, GREY]
    assert f"{MARKUP} (1)x (2)no value (1)" in page.text and "007" not in page.texts
    assert not {"script", "img"} & set(page.tags) and not {"src", "href"} & page.attributes


def test_numbers_are_shaded():
    page = reported("m.npz", "rows.csv", "--row-id", "id", "--colour", "age")
    assert colours(page) == ["#f0d722", "#482878", "#1f9e89", GREY]


@pytest.mark.parametrize("whiten", [False, True])
def test_a_biplot_has_loadings_and_standard_scores_on_one_scale(whiten):
    PCA(2, whiten=whiten).fit(ROWS).save("m.npz")
    page = reported("m.npz", "rows.csv", "--row-id", "id")
    left, top, bottom, right = dots(page, "Biplot")
    unit = (right[0] - left[0]) / 2 / np.sqrt(1.5)
    assert (bottom[1] - top[1]) / 2 / np.sqrt(1.5) == pytest.approx(unit, rel=0.01)
    arrow = re.search(r'd="M([^"]*)" class="arrow"><title>tea', page.markup)[1]
    start, tip = (np.array(point.split(), float) for point in arrow.split("L")[:2])
    stretch = float(re.search(r"drawn ([\d.]+) times", page.text)[1])
    loadings = np.array([0.6, 0.8]) * np.sqrt([200 / 3, 50 / 3])
    np.testing.assert_allclose((tip - start) * [1, -1] / unit / stretch, loadings, rtol=0.02)


def test_labels_are_joined_by_id_to_data_or_to_scores():
    Path("labels.csv").write_text("group,name\nq,=a\np,7\nq,007\nz,nobody\n")
    assert (
        thinwire("transform", "m.npz", "rows.csv", "--row-id", "id", "--out", "s.csv").status == 0
    )
    for rows in (["rows.csv", "--row-id", "id"], ["--scores", "s.csv"]):
        flags = "--labels", "labels.csv", "--labels-id", "name", "--colour", "group"
        page = reported("m.npz", *rows, *flags)
        assert colours(page) == [ORANGE, BLUE, ORANGE, GREY]
        assert "The table of labels lacks 1 of 4 rows" in page.text


def test_a_sites_scores_are_plotted_and_another_models_are_remarked_on():
    assert thinwire("transform", "m.npz", "rows.csv", "--per-site", "out").status == 0
    (scores,) = Path("out/site1").iterdir()
    page = reported("m.npz", "--scores", scores)
    assert dots(page) == dots(reported("m.npz", "rows.csv")) and "another model" not in page.text
    PCA(2).fit(ROWS[:3]).save("m.npz")
    assert "another model" in reported("m.npz", "--scores", scores).text


def test_files_that_share_ids_can_each_have_their_labels():
    ROWS[:2].assign(id=["a", "b"]).to_csv("1.csv", index=False)
    ROWS[2:].assign(id=["a", "b"]).to_csv("2.csv", index=False)
    Path("l1.csv").write_text("id,kind\na,p\nb,q\n")
    Path("l2.csv").write_text("id,kind\na,q\nb,p\n")
    command = "m.npz", "1.csv", "2.csv", "--row-id", "id", "--colour", "kind", "--labels", "l1.csv"
    assert "Rows share 2 ids" in reported(*command).text
    assert colours(reported(*command, "l2.csv")) == [BLUE, ORANGE, ORANGE, BLUE]


def test_shares_are_added_up_as_in_the_fit():
    whole = dots(reported("m.npz", "rows.csv", "--row-id", "id"))
    restated(partition="sum")
    part = pd.DataFrame([[5, 0], [1, 9], [0, 0], [2, 2]], columns=ROWS.columns)
    part.assign(id=IDS).to_csv("1.csv", index=False)
    (ROWS - part).assign(id=IDS)[::-1].to_csv("2.csv", index=False)
    assert dots(reported("m.npz", "1.csv", "2.csv", "--row-id", "id")) == whole
    assert "right only if" in reported("m.npz", "1.csv", "--row-id", "id").text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--colour ward", "holds no rows"),
        ("rows.csv --colour wart", "no column 'wart'"),
        ("rows.csv --axes 1,3", "no component beyond 2"),
        ("rows.csv --axes 2,2", "two different components"),
        ("rows.csv --labels rows.csv --colour ward", "no ids"),
        ("rows.csv --row-id id --labels rows.csv --colour ward", "lists none of the rows"),
        ("rows.csv --out rows.csv", "overwrite"),
        ("--scores rows.csv", "does not have the columns"),
        ("--scores absent.csv", "cannot read absent.csv"),
        ("--scores d-0.partial-scores.csv", "one site's part"),
    ],
)
def test_what_cannot_be_plotted_is_refused(arguments, cause):
    done = thinwire("report", "m.npz", *arguments.split())
    assert done.status == 2 and cause in done.err and not Path("m.html").exists()


def test_many_rows_give_a_small_page_that_keeps_an_outlier():
    scores = np.random.default_rng(0).uniform(size=(200_000, 2))
    scores[77] = 1.2
    pd.DataFrame(scores.round(4)).to_csv(
        "s.csv", index=False, header=["component_1", "component_2"]
    )
    page = reported("m.npz", "--scores", "s.csv")
    *_, crowd, outlier = dots(page)
    assert len(page.markup) < 150_000 and outlier[0] - crowd[0] > 40


def test_one_component_or_one_row_can_be_plotted():
    ROWS[:1].to_csv("one.csv", index=False)
    assert len(dots(reported("m.npz", "one.csv"))) == 1
    PCA(1).fit(ROWS).save("m.npz")
    heights = [y for _, y, _ in dots(reported("m.npz", "rows.csv"), "Component 1")]
    assert heights[0] < heights[2] == heights[3] < heights[1]


@pytest.mark.filterwarnings("ignore:column .* carries")
@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("time", "lon", "depth", "lat")])
def test_a_map_has_north_up_and_east_right_across_the_meridian(order):
    axes = {"time": [0, 1, 2], "depth": [5, 50], "lat": [-10.0, 0, 10], "lon": [340.0, 350, 0, 10]}
    field = xr.DataArray(np.zeros((3, 2, 3, 4)), axes, name="sst")
    field.loc[:, 50, 10, 10] = [-1, 0, 1]
    field.loc[:, :, -10, 340] = np.nan
    field = field if "depth" in order else field.sel(depth=50, drop=True)
    PCA(1).fit(Shards([field.transpose(*order)])).save("m.npz")
    picture = reported("m.npz").picture("Component 1")
    assert 'd="M3 0h1" stroke="#b2182b"' in picture and f'd="M0 2h1" stroke="{GREY}"' in picture
    assert ("depth = 50" in picture) == ("depth" in order)


def test_a_fine_grid_gives_a_small_map():
    values = np.random.default_rng(0).normal(size=(3, 150, 250))
    axes = {"time": range(3), "lat": np.linspace(-80, 80, 150), "lon": np.arange(250.0)}
    PCA(1).fit(Shards([xr.DataArray(values, axes, name="noise")])).save("m.npz")
    page = reported("m.npz")
    assert len(page.markup) < 100_000 and "averaged" in page.text
