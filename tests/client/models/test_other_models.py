"""`thinwire transform` and `thinwire report` with models that are not a PCA."""

import numpy as np
import pandas as pd
import pytest

import thinwire
from tests.support import FIXTURES
from tests.support.command import thinwire as command

FRAME = pd.DataFrame(np.random.default_rng(0).random((20, 8)), columns=list("abcdefgh"))


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("all.npy", FRAME.to_numpy())


def test_chosen_columns_of_an_unnamed_file_are_found_by_position():
    model = thinwire.ColumnSubsetSelection(3).fit(FRAME)
    model.save("m.npz")
    assert command("transform", "m.npz", "all.npy", "--out", "out.csv").status == 0
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), FRAME[model.column_labels_])
    np.save("three.npy", FRAME.to_numpy()[:, :3])
    FRAME.to_csv("named.csv", index=False)
    for files, message in (
        (["three.npy"], "has 3 columns and the model 8"),
        (["all.npy", "named.csv"], "all.npy has none"),
    ):
        assert message in command("transform", "m.npz", *files, "--out", "no.csv").err


@pytest.mark.parametrize("kind", ["TensorSketch", "KernelPCA", "ColumnSubsetSelection"])
def test_outputs_without_names_count_from_one(kind):
    getattr(thinwire, kind)(2).fit(FRAME.to_numpy()).save("m.npz")
    assert command("transform", "m.npz", "all.npy", "--out", "out.csv").status == 0
    assert list(pd.read_csv("out.csv")) == ["component_1", "component_2"]


def test_random_features_have_no_report():
    refused = command("report", FIXTURES / "kernels-v1" / "features.npz", "--out", "r.html")
    assert (refused.status, "no run made" in refused.err) == (2, True)
