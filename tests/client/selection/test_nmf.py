"""General NMF."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import decomposition

import thinwire
from benchmarks.selection_data import counts
from tests.support import FIXTURES, seeds
from tests.support.clusters import dataset_of
from tests.support.command import thinwire as command
from thinwire import NMF, InputError, Shards

COUNTS = counts(0, 240, 60)
# Every row is a mixture of (2, 1, 0) and (0, 1, 3).
FRAME = pd.DataFrame([[2, 1, 0], [0, 1, 3], [4, 3, 3], [2, 3, 6]], list("abcd"), list("xyz"))


def error_of(model, matrix):
    return np.linalg.norm(matrix - model.inverse_transform(model.transform(matrix)))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize(
    ("form", "masked"), [(np.asarray, False), (sp.csr_array, False), (np.asarray, True)]
)
def test_the_error_is_near_scikit_learns_and_is_that_of_the_model(seed, form, masked):
    matrix = counts(seed, 240, 60)
    shards = Shards([*map(form, np.split(matrix, 3)), form(matrix[:0])][: 4 - masked])
    model = NMF(5, masked=masked, random_state=seed).fit(shards)
    assert model.components_.min() >= 0 and model.transform(form(matrix)).min() >= 0
    assert model.reconstruction_err_ == pytest.approx(error_of(model, matrix), rel=1e-8)
    assert (
        model.error_ < 1.02 * decomposition.NMF(5, random_state=0).fit(matrix).reconstruction_err_
    )
    assert model.run_.masked == masked and model.run_.converged


@pytest.mark.parametrize("masked", [False, True])
def test_the_bytes_do_not_grow_with_the_rows(masked):
    def spent(n):
        model = NMF(4, max_iter=6, tol=1e-9, masked=masked)
        with pytest.warns(UserWarning, match="after 6 iterations; raise max_iter="):
            return model.fit(Shards(np.split(counts(0, n, 60), 3))).run_.bytes.total

    assert spent(15_000) < 1.1 * spent(300)


def test_a_column_in_small_units_is_fitted_too():
    matrix = COUNTS * np.where(np.arange(60) < 10, 1e-7, 1)
    model = NMF(5).fit(Shards(np.split(matrix, 3)))
    weights = model.transform(matrix)
    best = decomposition.non_negative_factorization(
        1e7 * matrix[:, :10].T, H=weights.T, n_components=5, update_H=False, tol=1e-9, max_iter=999
    )[0]
    errors = [COUNTS[:, :10] - weights @ own for own in (1e7 * model.components_[:, :10], best.T)]
    assert np.linalg.norm(errors[0]) < 1.02 * np.linalg.norm(errors[1])


@pytest.mark.parametrize(("scale", "k"), [(1e-50, 2), (1, 4), (1e50, 3)])
def test_an_exact_factorisation_is_found_at_any_scale_and_beside_zeros(scale, k):
    matrix = scale * np.pad(FRAME.to_numpy(float), (0, 1))
    model = NMF(k).fit(matrix)
    assert error_of(model, matrix) < 1e-5 * scale
    assert model.relative_error_ < 1e-5
    assert model.run_.converged == (k == 2)  # the rank


def test_more_components_than_rows_fit_them_exactly():
    assert NMF(6).fit(np.random.default_rng(0).random((4, 20))).relative_error_ < 1e-4


def test_a_row_that_alone_uses_a_component_is_withheld():
    lone = np.zeros((120, 61))
    lone[0, 60] = 1e3
    pieces = [np.pad(own, ((0, 0), (0, 1))) for own in np.split(COUNTS, 2)]
    pieces[0] = np.where(np.arange(120)[:, None], pieces[0], lone)
    with dataset_of(pieces, withholds_raw=True) as dataset:
        model = NMF(4).fit(dataset)
    assert not model.run_.converged and "withholds" in model.run_.notes[-1]
    assert model.error_ == pytest.approx(error_of(model, np.vstack(pieces)), rel=1e-8)
    few = [COUNTS[:4], COUNTS[4:]]
    with dataset_of(few, withholds_raw=True) as dataset, pytest.raises(InputError, match="raw"):
        NMF(4).fit(dataset)


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        (NMF(1), -FRAME, r"row 1, column 1 \('x'\).*-2 is negative"),
        (NMF(1, masked=True), Shards([FRAME, FRAME, -FRAME]), "site3.*the entry is negative"),
        (NMF(1), 0 * FRAME, "every entry is zero"),
        (NMF(4), FRAME, "n_components = 4 is too large"),
        (NMF(1, tol=0), FRAME, "tol must be above 0"),
        (NMF(1), Shards([FRAME, FRAME], "sum"), 'needs partition="rows"'),
    ],
)
def test_bad_input_is_refused(model, data, words):
    with pytest.raises(InputError, match=words):
        model.fit(data)


def test_the_command_leaves_the_weights_at_the_sites_and_saves_the_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(COUNTS).add_prefix("gene").add_prefix("cell", axis=0)
    frame[:100].to_csv("a.csv", index_label="id")
    frame[100:].to_csv("b.csv", index_label="id")
    fit = "nmf a.csv b.csv --row-id id -k 3 --general --per-site own --out m.npz"
    done = command(*fit.split())
    assert "Weights of" in done.out and "gene" in done.out and "Shipping" in done.out
    model = thinwire.load("m.npz")
    assert isinstance(model, NMF) and np.load("m.npz")["format_version"] == 3
    kept = pd.concat(pd.read_csv(path, index_col="row") for path in model.run_.weights)
    np.testing.assert_allclose(kept.loc[frame.index], model.transform(frame), atol=1e-5, rtol=1e-6)
    assert not command("transform", "m.npz", "b.csv", "--row-id", "id", "--out", "w.csv").status
    pd.testing.assert_frame_equal(pd.read_csv("w.csv", index_col="row"), kept[100:], atol=1e-5)
    frame.iloc[101, -2] = -1
    frame.iloc[100:, ::-1].to_csv("c.csv", index_label="id")
    refused = command("transform", "m.npz", "a.csv", "c.csv", "--row-id", "id", "--out", "x.csv")
    assert f"c.csv, row 2 ('cell101'), column 2 ({frame.columns[-2]!r})" in refused.err
    assert refused.status == 2
    assert "--tol needs --general" in command("nmf", "a.csv", "-k", 1, "--tol", 0.1).err


def test_a_file_of_version_3_loads_for_ever():
    model = thinwire.load(FIXTURES / "model-v3" / "nmf.npz")
    rebuilt = model.inverse_transform(model.transform(FRAME[["z", "x", "y"]]))
    np.testing.assert_allclose(rebuilt, FRAME, atol=1e-5)
    with pytest.raises(InputError, match="Negative values"):
        model.transform(-FRAME)
