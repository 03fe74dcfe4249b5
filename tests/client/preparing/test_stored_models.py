"""Model files of format version 2. They are never written again."""

import numpy as np
import pandas as pd
import pytest

import thinwire
from tests.support import ROOT
from tests.support.command import thinwire as command

STORED = ROOT / "tests/fixtures/model-v2"
INPUTS = {
    "table": "table.csv",
    "counts": "counts.npy",
    "kmeans": "counts.npy",
    "genotypes": "cohort.bed",
    "grid": "field.nc",
}


@pytest.mark.parametrize("name", INPUTS)
def test_a_stored_model_gives_the_answers_that_it_gave(name):
    model = STORED / f"{name}.npz"
    assert np.load(model)["format_version"] == 2 and thinwire.load(model).run_.preparation
    assert command("transform", model, STORED / INPUTS[name], "--out", "s.csv").status == 0
    expected = np.load(STORED / "answers.npz")[name]
    found = pd.read_csv("s.csv").iloc[:, -expected.shape[1] :]
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "member", "value"),
    [
        ("table", "fill_means", None),
        ("table", "fill_means", np.zeros(2)),
        ("genotypes", "allele_counts", -np.ones((2, 12))),
        ("grid", "area_weights", None),
    ],
)
def test_a_damaged_preparation_is_refused(name, member, value):
    members = dict(np.load(STORED / f"{name}.npz")) | {member: value}
    np.savez("bad.npz", **{key: array for key, array in members.items() if array is not None})
    with pytest.raises(thinwire.InputError, match=r"bad\.npz"):
        thinwire.load("bad.npz")
    done = command("transform", "bad.npz", STORED / INPUTS[name], "--out", "s.csv")
    assert done.status == 2 and "bad.npz" in done.err
