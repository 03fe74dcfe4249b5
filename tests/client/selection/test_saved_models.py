"""Files of format version 1, fitted to FRAME with k = 2, must load for ever."""

import numpy as np
import pandas as pd
import pytest

import thinwire
from tests.support import FIXTURES
from tests.support.command import thinwire as command

FOLDER = FIXTURES / "selection-v1"
FRAME = pd.DataFrame({"x": [9, 8, 0, 0], "sum": [9, 8, 5, 6], "y": [0, 0, 5, 6]}, list("abcd"))
SHUFFLED = FRAME[["y", "x", "sum"]]


@pytest.mark.parametrize("name", ["cx", "nmf"])
def test_factors_rebuild_the_rows(name):
    model = thinwire.load(FOLDER / f"{name}.npz")
    np.testing.assert_allclose(model.inverse_transform(model.transform(SHUFFLED)), FRAME, atol=1e-9)


def test_chosen_rows_rebuild_the_rest():
    model = thinwire.load(FOLDER / "css-rows.npz")
    np.testing.assert_array_equal(FRAME.loc[model.row_labels_], model.vectors_)
    np.testing.assert_allclose(model.transform(SHUFFLED) @ model.vectors_, FRAME, atol=1e-9)


def test_centres():
    model = thinwire.load(FOLDER / "kmeans.npz")
    nearest = model.cluster_centers_[model.predict(SHUFFLED)]
    np.testing.assert_allclose(nearest, [[8.5, 8.5, 0]] * 2 + [[0, 5.5, 5.5]] * 2, atol=1e-12)


@pytest.mark.parametrize("name", ["css-columns", "nmf"])
def test_the_transform_command_finds_the_chosen_columns_by_name(name, tmp_path):
    SHUFFLED.to_csv(tmp_path / "in.csv", index=False)
    path = FOLDER / f"{name}.npz"
    assert not command("transform", path, tmp_path / "in.csv", "--out", tmp_path / "out.csv").status
    expected = FRAME.iloc[:, thinwire.load(path).columns_].reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out.csv"), expected, check_dtype=False)


def test_indices_outside_the_matrix_are_refused(tmp_path):
    np.savez(tmp_path / "m.npz", **{**np.load(FOLDER / "nmf.npz"), "columns": np.array([0, -1])})
    with pytest.raises(thinwire.InputError, match="not a usable thinwire model"):
        thinwire.load(tmp_path / "m.npz")
