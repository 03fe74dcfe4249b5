"""NetCDF variables give times by points, with what CF declares applied."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from thinwire import PCA, Shards
from thinwire.inputs.tables import as_table
from thinwire_data.readers.load import read_table

KINDS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"]
FIELD = xr.DataArray(
    np.random.default_rng(0).normal(280, 5, (8, 2, 3)),
    {"time": pd.date_range("2020-01-01", periods=8), "lat": [-0.1, 60], "lon": [-0.1, 0, 120.3]},
    ("time", "lat", "lon"),
    name="sst",
)
NAMES = [f"lat={lat} lon={lon}" for lat in (-0.1, 60) for lon in (359.9, 0, 120.3)]
DAYS = [f"2020-01-0{day}" for day in range(1, 9)]
FLAT = FIELD.values.reshape(8, 6)


def write(site, field=FIELD, name="a.nc", kind="NETCDF4", **more):
    field.to_netcdf(site.folder / name, format=kind, engine="netcdf4", **more)


def with_gaps(site, name):
    return read_table(str(site.folder / name), unprepared=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("member", "flags"), [("", ""), (":sst", ""), (":/sst", "--memory 700")])
def test_time_by_grid(site, kind, member, flags):
    write(site, kind=kind)
    table = site.open(f"a.nc{member}", flags)
    assert site.values(table) == FLAT.tolist()
    assert (table.rows, table.columns, table.is_scientific) == (DAYS, NAMES, True)
    assert (table.grid.dimensions, table.grid.shape) == (["lat", "lon"], (2, 3))
    assert table.grid.latitudes.tolist() == [-0.1] * 3 + [60] * 3
    assert hasattr(table.matrix, "map_blocks") == bool(flags)


def test_points_match_by_place_however_a_site_stores_them(site):
    other = FIELD[4:, ::-1].transpose("lon", "time", "lat")
    other = other.assign_coords(lon=(other.lon % 360).astype("f4"), lat=other.lat.astype("f4"))
    other = other.rename(lat="latitude", lon="longitude", time="t")
    write(site, FIELD[:4])
    write(site, other, "b.nc")
    expected = PCA(2, eps=0).fit(FLAT)
    for pieces in ([site.open("a.nc"), site.open("b.nc")], [FIELD[:4], other.to_dataset()]):
        model = PCA(2, eps=0).fit(Shards(pieces))
        np.testing.assert_allclose(model.components_, expected.components_, atol=1e-8)
    np.testing.assert_allclose(model.transform(other), expected.transform(FLAT[4:]), atol=1e-7)
    assert as_table(other.chunk(), "X", True).rows == site.open("b.nc").rows == DAYS[4:]


def test_a_curved_grid_is_named_by_its_places(site):
    lat, lon = np.array([[1.0, 2, 3], [4, 5, 6]]), np.array([[7.0, 8, 9], [7, 8, 9]])
    places = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    write(site, xr.DataArray(FIELD.values, places, ("time", "y", "x"), name="sst"))
    table = site.open("a.nc", "--drop 1")
    assert table.columns[:3] == ["lat=2 lon=8", "lat=3 lon=9", "lat=4 lon=7"]
    assert table.grid.points.tolist() == [1, 2, 3, 4, 5]
    assert table.grid.latitudes.tolist() == [2, 3, 4, 5, 6]


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_each_sites_own_packing_is_undone_and_land_is_gaps(site, kind):
    masked = FIELD.where(FIELD.lon != 0)
    for scale, offset in ((0.001, 280), (0.004, 250)):
        packing = {"dtype": "i2", "scale_factor": scale, "add_offset": offset, "_FillValue": -9999}
        write(site, masked, kind=kind, encoding={"sst": packing})
        raw = xr.load_dataarray(site.folder / "a.nc", mask_and_scale=False)
        for table in (with_gaps(site, "a.nc"), as_table(raw, "X", True)):
            np.testing.assert_allclose(table.matrix, masked.values.reshape(8, 6), atol=scale)
    assert "row 1, column 2 ('lat=-0.1 lon=0')" in site.refusal(None, name="a.nc")


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int16([1, 2, 3]), {"scale_factor": 0.5, "add_offset": 10}, [10.5, 11, 11.5]),
        (np.int16([1, 2, 3]), {"missing_value": np.int16([1, 3])}, [np.nan, 2, np.nan]),
        (np.float32([1e20, 2, 3]), {"missing_value": 1e20}, [np.nan, 2, 3]),
        (np.int16([1, 2, 3]), {"valid_range": np.int16([2, 2])}, [np.nan, 2, np.nan]),
        (np.int16([1, 2, 9]), {"scale_factor": 2.0, "valid_max": np.int16(5)}, [2, 4, np.nan]),
        (np.int16([1, 2, 9]), {"add_offset": 90.0, "valid_max": 95.0}, [91, 92, np.nan]),
        (np.int8([-1, -2, 3]), {"_Unsigned": "true", "missing_value": -1}, [np.nan, 254, 3]),
    ],
)
def test_declarations_hold_in_netcdf_and_in_plain_hdf5(site, stored, attributes, expected):
    with h5py.File(site.folder / "a.h5", "w") as file:
        file.create_dataset("x", data=stored).attrs.update(attributes)
    with netCDF4.Dataset(site.folder / "a.nc", "w") as file:
        file.createDimension("time", 3)
        file.createVariable("x", stored.dtype, "time")[:] = stored
        file["x"].setncatts(attributes)
    for name in ("a.h5", "a.nc"):
        np.testing.assert_array_equal(with_gaps(site, name).matrix.ravel(), expected)


def test_what_was_never_written_is_a_gap(site):
    with netCDF4.Dataset(site.folder / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", 3)
        file.createVariable("x", "f4", "time")[:2] = 1
    assert "row 3, column 1: the value is missing" in site.refusal(None, name="a.nc")


def test_one_of_several_variables_must_be_chosen(site):
    write(site, xr.Dataset({"sst": FIELD, "ice": 2 * FIELD}))
    assert "FILE:NAME; the file holds 'sst', 'ice'" in site.refusal(None, name="a.nc")
    assert site.values(site.open("a.nc:ice")) == (2 * FLAT).tolist()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_a_file_that_is_cut_short_is_refused(site, kind, unlimited):
    write(site, kind=kind, unlimited_dims=unlimited)
    assert site.values(site.open("a.nc")) == FLAT.tolist()
    whole = (site.folder / "a.nc").read_bytes()
    for length in (3, 30, 200, len(whole) // 2, len(whole) - 1):
        message = site.refusal(whole[:length], name=f"cut{length}.nc")
        assert f"cut{length}.nc" in message and "cut short" in message


def test_a_code_that_the_user_names_may_be_a_packed_value(site):
    with h5py.File(site.folder / "a.h5", "w") as file:
        file.create_dataset("x", data=np.int16([4, -999])).attrs["scale_factor"] = 0.5
    assert site.values(site.open("a.h5", "--missing-words=-999 --missing drop-rows")) == [[2]]


def test_a_folder_of_different_variables_gets_a_note(site):
    (site.folder / "all").mkdir()
    write(site, FIELD[:4].assign_attrs(units="K"), "all/1.nc")
    write(site, FIELD[4:].rename("slp").assign_attrs(units="Pa"), "all/2.nc")
    units, variables = site.open("all").notes
    assert "'Pa' and 'K'" in units and "'slp' and 'sst'" in variables
