"""Masks and area weights, and components back on the grid."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import thinwire
from tests.support.command import thinwire as command
from tests.support.preparing import assert_is_pca_of, held, scores_at_sites

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LATITUDES = np.array([70.1, 35.0, 0.0, -20.0])
FIELD = xr.DataArray(
    np.random.default_rng(0).normal(size=(24, 4, 5)),
    {"time": pd.date_range("2001", periods=24), "lat": LATITUDES, "lon": np.arange(5) * 10.0},
    name="sst",
)
FIELD.lat.attrs["units"] = "degrees_north"
FIELD[:, 3] = FIELD[:, 0, 1] = np.nan
FIELD[20, 1, 2] = np.nan
WEIGHTED = (FIELD * np.sqrt(np.cos(np.radians(FIELD.lat)))).to_numpy().reshape(24, -1)
KEPT = ~np.isnan(WEIGHTED).any(axis=0)


def files(*fields):
    for number, field in enumerate(fields):
        field.to_netcdf(f"{number}.nc")
    return [held(f"{number}.nc") for number in range(len(fields))]


def test_a_point_masked_anywhere_is_left_out_everywhere_and_maps_are_exported(tmp_path):
    sites = files(FIELD[:10], FIELD[10:, ::-1])
    model = thinwire.PCA(2, eps=0).fit(thinwire.Shards(sites, area_weights=True))
    scores = assert_is_pca_of(model, WEIGHTED[:, KEPT])
    assert any("1 point masked at some times" in note for note in model.run_.notes)
    model.save("m.npz")
    assert command("transform", "m.npz", "0.nc", "1.nc", "--out", "s.csv").status == 0
    np.testing.assert_allclose(pd.read_csv("s.csv").iloc[:, -2:], scores, atol=1e-8)
    np.testing.assert_allclose(scores_at_sites(sites, "m.npz", tmp_path), scores, atol=1e-8)
    np.testing.assert_allclose(model.transform(FIELD), scores, atol=1e-8)

    assert command("export", "m.npz", "--out", "maps.nc").status == 0
    with xr.open_dataset("maps.nc") as maps:
        np.testing.assert_array_equal(maps.explained_variance, model.explained_variance_)
        assert maps.components.dims == ("component", "lat", "lon")
        assert maps.lat.units == "degrees_north" and maps.lat.values.tolist() == LATITUDES.tolist()
        flat = maps.components.to_numpy().reshape(2, -1)
    np.testing.assert_array_equal(flat[:, KEPT], model.components_)
    assert np.isnan(flat[:, ~KEPT]).all()


def test_filling_keeps_a_point_that_is_masked_now_and_then():
    shards = thinwire.Shards(files(FIELD[:10], FIELD[10:]), area_weights=True, missing="mean")
    expected = pd.DataFrame(WEIGHTED).dropna(axis=1, how="all")
    assert_is_pca_of(thinwire.PCA(2, eps=0).fit(shards), expected.fillna(expected.mean()).values)


def test_latitudes_in_radians_give_the_same_weights_and_places():
    radians = FIELD.assign_coords(lat=("lat", np.radians(LATITUDES), {"units": "radians"}))
    shards = thinwire.Shards(files(radians[:10], FIELD[10:]), area_weights=True)
    assert_is_pca_of(thinwire.PCA(2, eps=0).fit(shards), WEIGHTED[:, KEPT])


def test_a_time_without_values_is_refused_with_the_remedy():
    with pytest.raises(thinwire.InputError, match=r"masked at some time.*missing=.mean"):
        thinwire.PCA(2).fit(thinwire.Shards([FIELD.where(FIELD.time != FIELD.time[3])]))


def test_regions_side_by_side_make_one_map():
    shards = thinwire.Shards(files(FIELD[:, :1], FIELD[:, 1:]), "columns", area_weights=True)
    model = thinwire.PCA(2, eps=0).fit(shards)
    scores = assert_is_pca_of(model, WEIGHTED[:, KEPT])
    model.save("m.npz")
    done = command("transform", "m.npz", "0.nc", "1.nc", "--partition", "columns", "--out", "s.csv")
    assert done.status == 0 and "left out" not in done.err
    np.testing.assert_allclose(pd.read_csv("s.csv").iloc[:, -2:], scores, atol=1e-8)
    assert command("export", "m.npz", "--out", "maps.nc").status == 0
    with xr.open_dataset("maps.nc") as maps:
        flat = maps.components.sel(lat=LATITUDES).to_numpy().reshape(2, -1)
    np.testing.assert_array_equal(flat[:, KEPT], model.components_)


def test_different_grids_are_refused():
    with pytest.raises(thinwire.InputError, match=r"grids differ.*lon"):
        thinwire.PCA(2).fit(thinwire.Shards(files(FIELD[:10], FIELD[10:, :, 1:])))
