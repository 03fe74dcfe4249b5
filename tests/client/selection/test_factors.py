import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import thinwire
from benchmarks.selection_data import counts, largest_columns_error, separable
from tests.support import seeds
from tests.support.clusters import bytes_by_rows, dataset_of
from thinwire import CX, InputError, SeparableNMF, Shards
from thinwire_common.wire import handshake


def by_rows(matrix):
    return Shards([*np.array_split(matrix, 3), matrix[:0]])


@pytest.mark.parametrize("seed", seeds(2))
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("shape", [(300, 40), (120, 200), (30, 200)], ids=str)
def test_nmf_recovers_planted_columns(seed, noise, shape):
    """From triangles, from products, and from the rows."""
    matrix, planted = separable(seed, *shape, 6, noise)
    model = SeparableNMF(6).fit(by_rows(matrix))
    np.testing.assert_array_equal(model.columns_, planted)
    assert model.components_.min() >= 0
    error = np.linalg.norm(matrix - model.inverse_transform(model.transform(matrix)))
    assert model.error_ == pytest.approx(error, rel=1e-5, abs=1e-10)
    assert model.relative_error_ < 2 * noise + 1e-12


@pytest.mark.parametrize("seed", seeds(4))
def test_nmf_is_not_drawn_to_columns_of_pure_noise(seed):
    matrix, planted = separable(seed, 300, 40, 6, 0.01)
    faint = 0.01 * np.random.default_rng(seed).normal(size=(300, 10)).clip(0)
    model = SeparableNMF(6).fit(by_rows(np.hstack([matrix, faint])))
    np.testing.assert_array_equal(model.columns_, planted)


def test_nmf_is_not_drawn_to_many_columns_of_one_small_entry():
    generator, matrix = np.random.default_rng(0), np.zeros((200, 1000))
    matrix[:, :20] = generator.random((200, 5)) @ generator.random((5, 20))
    matrix[generator.integers(200, size=980), np.arange(20, 1000)] = generator.random(980)
    model = SeparableNMF(5).fit(Shards(np.split(matrix, 2)))
    assert model.error_ <= (1 + 1e-7) * largest_columns_error(matrix, 5)
    assert model.relative_error_ <= 0.27
    assert model.columns_.max() < 20
    assert model.run_.bytes.total < bytes_by_rows(np.split(matrix, 2))


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize(
    ("form", "shape"),
    [(np.asarray, (3000, 20)), (np.asarray, (400, 150)), (sp.csr_array, (240, 900))],
)
def test_nmf_of_counts_beats_the_largest_columns_in_fewer_bytes_than_the_data(seed, form, shape):
    matrix = counts(seed, *shape)
    model = SeparableNMF(4).fit(Shards(map(form, np.split(matrix, 2))))
    error = np.linalg.norm(matrix - matrix[:, model.columns_] @ model.components_)
    assert model.error_ == pytest.approx(error, rel=1e-9)
    assert model.run_.svd_error <= error <= (1 + 1e-9) * largest_columns_error(matrix, 4)
    assert model.run_.svd_error >= (1 - 1e-9) * np.linalg.norm(np.linalg.svdvals(matrix)[4:])
    assert model.run_.bytes.total < model.run_.shipping_bytes


def test_nmf_exchanges_large_columns_that_are_alike():
    """Four heavy near-copies, a lighter column that many follow, and noise to draw the extremes."""
    generator = np.random.default_rng(0)
    heavy, light = generator.random((2, 200, 1)) ** 4
    matrix = np.hstack([3 * heavy] * 4 + [light] * 30) + 0.1 * generator.random((200, 34))
    matrix = np.hstack([matrix, np.eye(200, 20)])
    chosen = SeparableNMF(2).fit(matrix).columns_
    assert chosen[0] < 4 <= chosen[1] < 34


def test_nmf_of_very_wide_data_forms_no_square_factor():
    """One would take 80 GB."""
    matrix = sp.random_array((60, 100_000), density=5e-4, format="csr", rng=0)
    model = SeparableNMF(1).fit(Shards([matrix[:30], matrix[30:]]))
    assert model.error_ < sp.linalg.norm(matrix)
    assert "factors" not in [round_.name for round_ in model.run_.rounds]


def test_a_site_that_withholds_its_few_rows_answers_with_products_or_refuses():
    matrix = counts(0, 20, 50)
    with dataset_of(np.split(matrix, 2), withholds_raw=True) as dataset:
        assert SeparableNMF(3).fit(dataset).error_ <= 1.000001 * largest_columns_error(matrix, 3)
        with pytest.raises(InputError, match="withholds raw data"):
            SeparableNMF(9).fit(dataset)


def test_older_servers_are_asked_for_their_triangles(monkeypatch):
    monkeypatch.setattr(handshake, "REVISION", handshake.COLUMN_PRODUCTS - 1)
    matrix, planted = separable(0, 80, 90, 3)
    model = SeparableNMF(3).fit(Shards(np.split(matrix, 2)))
    assert [round_.name for round_ in model.run_.rounds] == ["open", "factors", "keep"]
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


@pytest.mark.parametrize(
    ("partition", "make"),
    [("rows", np.int32), ("columns", np.int32), ("rows", lambda m: sp.csr_array(m // 4))],
)
def test_cx_of_wide_data_sends_well_under_twice_the_data(partition, make):
    matrix = counts(0, 160, 1500)
    pieces = [make(own) for own in np.split(matrix, 4, axis=int(partition == "columns"))]
    model = CX(4).fit(Shards(pieces, partition))
    whole = sp.csr_array(make(matrix)).toarray().astype(float)
    chosen = whole[:, model.columns_]
    best = np.linalg.norm(whole - chosen @ np.linalg.lstsq(chosen, whole)[0])
    for error in (model.error_, np.linalg.norm(whole - chosen @ model.components_)):
        assert error == pytest.approx(best, rel=5e-3)
    assert model.run_.bytes.total < 1.5 * bytes_by_rows(pieces)
    _, values, right = np.linalg.svd(whole, full_matrices=False)
    assert model.run_.svd_error == pytest.approx(np.linalg.norm(values[4:]), rel=0.05)
    assert np.abs(model.leverage_scores_ - np.square(right[:4]).sum(axis=0)).sum() < 0.25 * 4


def test_cx_marks_the_error_of_a_rough_svd_as_an_estimate():
    matrix = np.random.default_rng(0).poisson(0.3, (120, 800)) * 1.0
    report = CX(3).fit(Shards(np.split(matrix, 3))).run_
    assert report.svd_error > 1.001 * np.linalg.norm(np.linalg.svdvals(matrix)[3:])
    assert "svd_error" in report.estimates


def test_cx_takes_no_svd_of_rows_that_its_fit_would_give_away():
    matrix = counts(0, 32, 2000) - 1
    model = CX(2).fit(Shards(np.split(matrix, 4)))
    assert model.run_.revealed_rows == 32
    assert model.run_.bytes.total < 1.05 * model.run_.shipping_bytes
    error = np.linalg.norm(matrix - matrix[:, model.columns_] @ model.components_)
    assert model.error_ == pytest.approx(error)
    assert model.run_.svd_error == pytest.approx(np.linalg.norm(np.linalg.svdvals(matrix)[2:]))


def test_cx_rounds_again_if_its_columns_fit_far_better_than_the_svd():
    generator = np.random.default_rng(0)
    matrix = generator.normal(size=(40, 6)) @ generator.normal(size=(6, 600))
    matrix += 1e-4 * generator.normal(size=matrix.shape)
    model = CX(2).fit(Shards(np.split(matrix.astype(np.float32), 4)))
    chosen = matrix[:, model.columns_]
    best = np.linalg.norm(matrix - chosen @ np.linalg.lstsq(chosen, matrix)[0])
    assert np.linalg.norm(matrix - chosen @ model.components_) == pytest.approx(best, rel=5e-3)
    assert [round_.name for round_ in model.run_.rounds].count("fit") == 2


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
