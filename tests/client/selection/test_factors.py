import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import thinwire
from benchmarks.selection_data import separable
from tests.support import seeds
from thinwire import CX, InputError, SeparableNMF, Shards


def by_rows(matrix):
    return Shards([*np.array_split(matrix, 3), matrix[:0]])


@pytest.mark.parametrize("seed", seeds(4))
@pytest.mark.parametrize("noise", [0, 0.01])
def test_nmf_recovers_planted_columns(seed, noise):
    matrix, planted = separable(seed, 300, 40, 6, noise)
    model = SeparableNMF(6).fit(by_rows(matrix))
    np.testing.assert_array_equal(model.columns_, planted)
    assert model.components_.min() >= 0
    error = np.linalg.norm(matrix - model.inverse_transform(model.transform(matrix)))
    assert model.error_ == pytest.approx(error, abs=1e-10)
    assert model.relative_error_ < 2 * noise + 1e-12


@pytest.mark.parametrize("seed", seeds(4))
def test_nmf_is_not_drawn_to_columns_of_pure_noise(seed):
    matrix, planted = separable(seed, 300, 40, 6, 0.01)
    faint = 0.01 * np.random.default_rng(seed).normal(size=(300, 10)).clip(0)
    model = SeparableNMF(6).fit(by_rows(np.hstack([matrix, faint])))
    np.testing.assert_array_equal(model.columns_, planted)


def test_nmf_finds_a_cone_with_more_edges_than_dimensions():
    edges = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [0, 1, 1, 0], [1, 0, 0, 1.0]]).T
    matrix = np.hstack([edges @ np.random.default_rng(0).dirichlet(np.ones(4), 9).T, edges])
    assert SeparableNMF(4).fit(matrix).columns_.tolist() == [9, 10, 11, 12]


def test_the_residual_shows_data_that_is_not_separable():
    matrix, planted = separable(0, 300, 40, 6)
    report = SeparableNMF(6).fit(by_rows(np.delete(matrix, planted, axis=1))).run_
    assert report.relative_error > 0.005
    assert report.svd_error < 1e-10


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("scale", [0, 1])
def test_nmf_with_a_zero_row_and_column(k, scale):
    model = SeparableNMF(k).fit(by_rows(scale * np.array([[1, 2, 0], [0, 0, 0], [3, 6, 0]])))
    assert len(set(model.columns_)) == k
    assert np.isfinite(model.components_).all()
    assert model.error_ < 1e-12


def test_a_negative_entry_is_named_as_its_site_has_it():
    first = pd.DataFrame({"x": [1.0, 2], "y": [3.0, 4]})
    second = pd.DataFrame({"y": [1.0, 2, 3], "x": [1.0, 1, -0.5]})
    with pytest.raises(InputError, match=r"site2, row 3, column 2 \('x'\).*-0.5 is negative"):
        SeparableNMF(1).fit(Shards([first, second]))
    with pytest.raises(InputError, match="row 3, column 2"):
        SeparableNMF(1).fit(sp.csr_array(second.to_numpy()))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("partition", ["rows", "columns"])
@pytest.mark.parametrize("noise", [0, 1e-6, 0.3])
def test_cx_gives_the_least_squares_fit_and_its_error(form, partition, noise):
    matrix = separable(1, 120, 50, 3, noise)[0]
    pieces = np.array_split(matrix, 3, axis=int(partition == "columns"))
    model = CX(3).fit(Shards(map(form, pieces), partition))
    chosen = matrix[:, model.columns_]
    best = np.linalg.norm(matrix - chosen @ np.linalg.lstsq(chosen, matrix)[0])
    assert len(set(model.columns_)) == 12
    for error in (model.error_, np.linalg.norm(matrix - chosen @ model.components_)):
        assert error == pytest.approx(best, rel=1e-5, abs=1e-10)


@pytest.mark.parametrize("seed", seeds(3))
def test_cx_draws_the_few_columns_that_matter(seed):
    matrix = np.random.default_rng(seed).normal(size=(200, 150))
    matrix[:, [7, 70, 140]] *= 50
    model = CX(3, n_columns=4, random_state=seed).fit(by_rows(matrix))
    assert set(model.columns_[:3]) == {7, 70, 140}
    assert model.error_ < 1.02 * model.run_.svd_error


@pytest.mark.parametrize("model", [CX(2), SeparableNMF(3)], ids=repr)
def test_a_saved_model_has_indices_and_matches_columns_by_name(model, tmp_path):
    frame = pd.DataFrame(separable(0, 50, 10, 3)[0]).add_prefix("c")
    model.fit(frame).save(tmp_path / "m.npz")
    loaded = thinwire.load(tmp_path / "m.npz")
    np.testing.assert_array_equal(np.load(tmp_path / "m.npz")["columns"], model.columns_)
    assert loaded.column_labels_ == [f"c{j}" for j in model.columns_] == model.run_.labels
    rebuilt = loaded.inverse_transform(loaded.transform(frame.iloc[:, ::-1]))
    np.testing.assert_allclose(rebuilt, frame, atol=1e-9)


def test_too_many_columns_and_wrong_partitions_are_refused():
    matrix = np.ones((9, 4))
    for model in (CX(1, n_columns=5), SeparableNMF(5)):
        with pytest.raises(InputError, match="has 4 columns"):
            model.fit(matrix)
        with pytest.raises(InputError, match='needs partition="rows"'):
            model.fit(Shards([matrix, matrix], "sum"))
