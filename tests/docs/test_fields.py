"""Runs each field's page on generated files, and compares its results with a dense SVD."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

from tests.support import ROOT, genotypes
from tests.support.pages import Page, follow

FIELDS = ROOT / "docs/fields"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def page(name):
    return Page(Path(name).read_text("utf-8"))


def pooled_svd(matrix):
    return np.linalg.svd(matrix - matrix.mean(axis=0), full_matrices=False)


def assert_parallel(found, expected):
    """Column by column, for as many columns as are expected."""
    for ours, theirs in zip(np.asarray(found).T, expected.T, strict=False):
        assert abs(ours @ theirs) > 0.999 * np.linalg.norm(ours) * np.linalg.norm(theirs)


def test_genetics():
    copies, variants = genotypes.simulate(90, 300)
    for site, name in enumerate(("north", "south", "east")):
        turned = np.arange(300) % 3 < site
        own = genotypes.swapped(copies[30 * site : 30 * site + 30], variants, turned)
        genotypes.write_bed(f"{name}.bed", *own, first=30 * site)
    people = "".join(f"p{i}\t{'coast' if i < 10 else 'hills'}\n" for i in range(90))
    Path("people.tsv").write_text("IID\tpopulation\n" + people)
    follow(FIELDS / "genetics.md")
    scores = pd.concat(
        pd.read_csv(path, sep="\t") for path in sorted(Path("scores").glob("site*/*.eigenvec"))
    )
    assert list(scores["IID"]) == [f"p{i}" for i in range(90)]
    assert_parallel(scores.filter(like="PC"), pooled_svd(genotypes.standardised(copies))[0][:, :10])
    assert "coast (10)hills (20)" in page("ancestry.html").text
    assert len(pd.read_csv("variants.csv")) == 300


def test_single_cells():
    rng = np.random.default_rng(0)
    kinds = np.arange(150) % 3
    counts = rng.poisson(rng.gamma(0.6, 3, (3, 60))[kinds])
    with pd.option_context("future.infer_string", False):
        for lab in range(3):
            rows, genes = slice(50 * lab, 50 * lab + 50), 60 - lab
            types = pd.Categorical(np.array(["B", "NK", None])[kinds[rows]])
            obs = pd.DataFrame({"cell_type": types}, [f"AAC{i}-1" for i in range(50)])
            var = pd.DataFrame(index=[f"G{j}" for j in range(genes)])
            cells = anndata.AnnData(sp.csr_matrix(counts[rows, :genes]), obs, var)
            cells.write_h5ad(f"lab{lab + 1}.h5ad")
    follow(FIELDS / "single-cells.md")
    shared = counts[:, :58]
    left = pooled_svd(np.log1p(1e4 * shared / shared.sum(axis=1, keepdims=True)))[0]
    assert_parallel(pd.read_csv("lab1-scores.csv", index_col="row"), left[:50, :5])
    assert "B (17)NK (17)no value (16)" in page("cells.html").text
    assert "lab3.h5ad (50)" in page("labs.html").text


def test_climate():
    rng = np.random.default_rng(0)
    latitudes, longitudes = np.arange(-30.0, 70, 10), np.arange(120.0, 270, 10)
    values = (rng.normal(size=(36, 6)) / 2.0 ** np.arange(6)) @ rng.normal(size=(6, 150))
    values[:, :7] = np.nan
    times = pd.date_range("1980", periods=36, freq="YS")
    axes = {"time": times, "lat": latitudes, "lon": longitudes}
    field = xr.DataArray(values.reshape(36, 10, 15), axes, name="sst")
    for part, name in enumerate(("early", "middle", "late")):
        field[12 * part : 12 * part + 12].to_netcdf(f"{name}.nc", engine="scipy")
    follow(FIELDS / "climate.md")
    weights = np.repeat(np.sqrt(np.cos(np.radians(latitudes))), 15)
    left, _, right = pooled_svd((values * weights)[:, 7:])
    maps = xr.load_dataset("eofs.nc", engine="scipy")["components"].to_numpy().reshape(4, -1)
    assert np.isnan(maps[:, :7]).all()
    assert_parallel(maps[:, 7:].T, right[:4].T)
    assert_parallel(pd.read_csv("series.csv").filter(like="component"), left[:, :4])
    assert {"Maps", "year", "2000"} <= set(page("eofs.html").texts)


def test_clinical():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(90, 3)) @ rng.normal(size=(3, 5)) * [9, 4, 15, 1, 0.1] + 100
    values[rng.random(values.shape) < 0.05] = np.nan
    numbers = pd.DataFrame(values, columns=["age", "bmi", "pressure", "glucose", "crp"])
    smoker = rng.choice(["never", "former", "current"], 90)
    table = numbers.astype(object).where(numbers.notna(), ".")
    table = table.assign(patient=range(1000, 1090), smoker=smoker, outcome=["ill", "well"] * 45)
    for site, name in enumerate(("north", "south", "east")):
        table[30 * site : 30 * site + 30].to_excel(f"{name}.xlsx", index=False)
    follow(FIELDS / "clinical.md")
    categories = pd.get_dummies(smoker, prefix="smoker", prefix_sep="=", dtype=float)
    whole = numbers.fillna(numbers.mean()).join(categories)
    left = pooled_svd((whole / whole.std()).to_numpy())[0]
    assert_parallel(pd.read_csv("north-scores.csv", index_col="row"), left[:30, :3])
    loadings = pd.read_csv("loadings.csv", index_col="column")["component_1"][whole.columns]
    np.testing.assert_allclose(abs(loadings), abs(whole.corrwith(pd.Series(left[:, 0]))), atol=0.03)
    text = page("patients.html").text
    assert "ill (15)well (15)" in text and "left outoutcome" in text
    assert f"was put in {numbers.isna().sum().sum()} gaps" in text
