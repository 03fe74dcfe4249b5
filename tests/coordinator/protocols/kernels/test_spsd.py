import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.decomposition import KernelPCA
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics.pairwise import rbf_kernel

import thinwire
from tests.support import seeds
from tests.support.clusters import dataset_of
from tests.support.matrices import spread
from thinwire import InputError, Shards, SPSDSketch
from thinwire_common.errors import RefusedError
from thinwire_data.table import Table
from thinwire_server.steps.kernels import mapped

pytestmark = pytest.mark.filterwarnings("ignore:the eigenvalues")

SKETCHES = ["uniform", "leverage", "gaussian", "srft"]
ROWS = np.random.default_rng(0).standard_normal((150, 3))


def with_eigenvalues(values, n=80):
    basis = np.linalg.qr(np.random.default_rng(1).standard_normal((n, len(values))))[0]
    return basis * values @ basis.T


def approximation(model):
    return model.components_.T * model.eigenvalues_ @ model.components_


def ratio(matrix, approximate, k):
    return np.linalg.norm(matrix - approximate) / np.linalg.norm(np.linalg.eigvalsh(matrix)[:-k])


def fit(matrix, k, partition="rows", **params):
    return SPSDSketch(k, **params).fit(Shards(spread(matrix, partition, 3), partition))


@pytest.mark.parametrize("sketch", SKETCHES)
@pytest.mark.parametrize("partition", ["rows", "sum"])
def test_a_decaying_spectrum_is_matched(sketch, partition):
    matrix = with_eigenvalues(np.arange(1, 81) ** -2.0)
    for seed in seeds(1):
        model = fit(matrix, 4, partition, sketch=sketch, random_state=seed)
        assert ratio(matrix, approximation(model), 4) < 1.05
        np.testing.assert_allclose(model.components_ @ model.components_.T, np.eye(4), atol=1e-12)
        left = np.abs(np.linalg.eigvalsh(matrix - approximation(model))).sum()
        assert model.run_.trace_error == pytest.approx(left)


@pytest.mark.parametrize("sketch", SKETCHES)
def test_a_singular_core_loses_no_small_eigenvalue(sketch):
    model = fit(with_eigenvalues([1, 1e-4, 1e-9]), 5, sketch=sketch)
    np.testing.assert_allclose(model.eigenvalues_, [1, 1e-4, 1e-9, 0, 0], rtol=1e-6, atol=2e-13)


@pytest.mark.parametrize("seed", seeds(2))
def test_only_uniform_sampling_fails_on_a_coherent_matrix(seed):
    matrix = np.diag(np.r_[[100.0] * 5, [0.1] * 395])
    for sketch in SKETCHES:
        model = SPSDSketch(5, sketch=sketch, size=40, random_state=seed)
        model.fit(Shards(spread(matrix, "rows", 3, sparse=True)))
        error = ratio(matrix, approximation(model), 5)
        assert error > 40 if sketch == "uniform" else error < (1.01 if sketch == "leverage" else 4)


def test_leverage_finds_the_small_clusters_of_a_kernel_that_uniform_misses():
    rows = np.r_[np.zeros((400, 4)), np.repeat(10 * np.eye(4), 2, axis=0)]
    found = {
        sketch: fit(rows, 5, kernel="rbf", sketch=sketch, size=20).eigenvalues_.round(6).tolist()
        for sketch in SKETCHES
    }
    assert found.pop("uniform")[-1] == 0
    assert all(values == [400, 2, 2, 2, 2] for values in found.values()), found


def test_uniform_is_level_with_scikit_learns_nystroem():
    kernel, ours, theirs = rbf_kernel(ROWS), [], []
    for seed in range(12):
        model = fit(ROWS, 4, kernel="rbf", sketch="uniform", random_state=seed)
        factor = Nystroem(n_components=32, random_state=seed).fit_transform(ROWS)
        left, roots, _ = np.linalg.svd(factor, full_matrices=False)
        ours.append(ratio(kernel, approximation(model), 4))
        theirs.append(ratio(kernel, left[:, :4] * roots[:4] ** 2 @ left[:, :4].T, 4))
    assert np.mean(ours) == pytest.approx(np.mean(theirs), abs=0.01)


@pytest.mark.parametrize("sketch", SKETCHES)
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(80) + 0.01 * np.eye(80, k=79), "not symmetric"),
        (np.ones((9, 4)), "9 x 4, so it is not symmetric"),
        (-np.eye(20), "not positive semidefinite"),
        (with_eigenvalues(np.r_[np.linspace(1, 2, 79), -0.01]), "eigenvalue of -0.01 or less"),
        (np.diag(np.r_[np.linspace(0, 1, 199), -1e-4]), "not positive semidefinite"),
    ],
    ids=["one-entry", "oblong", "negative", "hidden-by-the-rest", "diagonal"],
)
def test_unsound_matrices_are_refused(matrix, message, sketch):
    with pytest.raises(InputError, match=message):
        fit(matrix, 1, sketch=sketch)


def test_shares_need_be_neither_symmetric_nor_small():
    matrix = with_eigenvalues([3, 2, 1])
    mask = 1e6 * np.random.default_rng(0).standard_normal(matrix.shape)
    model = SPSDSketch(3).fit(Shards([matrix + mask, -mask], "sum"))
    np.testing.assert_allclose(model.eigenvalues_, [3, 2, 1], rtol=1e-5)


def test_single_precision_noise_is_not_indefiniteness():
    model = fit(with_eigenvalues([3, 2, 1]).astype(np.float32), 3, sketch="uniform")
    np.testing.assert_allclose(model.eigenvalues_, [3, 2, 1], rtol=1e-4)


@pytest.mark.parametrize("matrix", [np.zeros((5, 5)), np.array([[2.0]])])
def test_trivial_matrices(matrix):
    np.testing.assert_allclose(approximation(SPSDSketch(1).fit(matrix)), matrix)


@pytest.mark.parametrize("partition", ["rows", "sum"])
def test_labelled_rows_go_with_the_columns_of_the_same_label(partition):
    names, laplacian = list("abc"), np.array([[1.0, -1, 0], [-1, 3, -2], [0, -2, 2]])
    frame = pd.DataFrame(laplacian, names, names)
    edge = pd.DataFrame([[1.0, -1], [-1, 1]])
    pieces = {
        "rows": [
            Table(laplacian[[2]], "1", names, ["c"]),
            Table(laplacian[:2], "2", names, names[:2]),
        ],
        "sum": [
            weight * edge.set_axis(ends, axis=0).set_axis(ends, axis=1)
            for weight, ends in ((1, ["a", "b"]), (2, ["c", "b"]))
        ],
    }[partition]
    model = SPSDSketch(2).fit(Shards(pieces, partition, match="union"))
    order = model.feature_names_in_
    np.testing.assert_allclose(approximation(model), frame.loc[order, order], atol=1e-12)
    assert model.run_.trace == 6


def test_unlabelled_rows_under_reordered_columns_are_refused():
    pieces = [Table(np.eye(2), "1", ["x", "y"]), Table(np.eye(2), "2", ["y", "x"])]
    with pytest.raises(InputError, match="headers differ"):
        SPSDSketch(1).fit(Shards(pieces, "sum"))


def test_a_site_may_lie_far_from_every_landmark():
    model = SPSDSketch(1, kernel="rbf", size=1).fit(Shards([np.zeros((999, 1)), [[1e3]]]))
    np.testing.assert_allclose(model.eigenvalues_, [999])


def test_a_column_without_its_row_is_named():
    with pytest.raises(InputError, match="column 'b' and no such row"):
        SPSDSketch(1).fit(Table(np.eye(2), "file", ["a", "b"], ["a", "z"]))


@pytest.mark.parametrize("sketch", SKETCHES)
def test_a_kernel_gives_what_its_matrix_gives(sketch):
    matrix = rbf_kernel(ROWS, gamma=0.1)
    pieces = [ROWS[:1] + 1e7, ROWS[:0], sp.csr_array(ROWS[1:] + 1e7)]
    model = SPSDSketch(4, kernel="rbf", gamma=0.1, sketch=sketch).fit(Shards(pieces))
    assert ratio(matrix, approximation(model), 4) < 1.01
    coordinates = model.transform(ROWS + 1e7)
    np.testing.assert_allclose(coordinates @ coordinates.T, approximation(model), atol=1e-7)
    if sketch != "leverage":  # whose scores are estimated in two ways
        explicit = fit(matrix, 4, sketch=sketch)
        np.testing.assert_allclose(model.components_, explicit.components_, atol=1e-6)
    low, high = {"uniform": (32, 32), "leverage": (33, 64)}.get(sketch, (150, 150))
    assert low <= model.run_.revealed_rows <= high


@pytest.mark.parametrize(
    ("method", "size", "tolerance"),
    [("uniform", 30, 1e-8), ("srft", 30, 1e-8), ("craftmaps", 2048, 0.25)],
)
def test_kernel_pca_agrees_with_scikit_learn(method, size, tolerance):
    rows = np.c_[ROWS[:, :2] * [30, 1] + 5, ROWS[:, :2] @ [1, 0.6]]
    scaled = (rows - rows.mean(axis=0)) / rows.std(axis=0, ddof=1)
    exact = KernelPCA(2, kernel="poly", degree=2, gamma=1, coef0=1).fit(scaled)
    model = thinwire.KernelPCA(2, method=method, size=size, scale=True)
    model.fit(Shards(np.split(rows[np.argsort(rows[:, 0])], 3)))
    np.testing.assert_allclose(model.eigenvalues_, exact.eigenvalues_, rtol=tolerance)
    ours, theirs = (z @ z.T for z in (model.transform(rows), exact.transform(scaled)))
    assert np.linalg.norm(ours - theirs) <= tolerance * np.linalg.norm(theirs)


@pytest.mark.parametrize("method", ["leverage", "gaussian", "tensorsketch"])
def test_images_too_large_to_keep_give_the_same_answer(method, monkeypatch):
    model = thinwire.KernelPCA(3, method=method, size=24, degree=3, eps=0)
    kept = model.fit(Shards(np.split(ROWS, 3))).transform(ROWS)
    monkeypatch.setattr(mapped, "_KEPT_ENTRIES", 0)
    monkeypatch.setattr("thinwire_data.mapped._BLOCK_ENTRIES", 400)
    np.testing.assert_allclose(
        model.fit(Shards(np.split(ROWS, 3))).transform(ROWS), kept, atol=1e-6
    )


def test_a_site_that_withholds_raw_data_takes_part_only_where_none_is_sent():
    with dataset_of(np.split(with_eigenvalues([3, 2], 30), 3), withholds_raw=True) as square:
        np.testing.assert_allclose(SPSDSketch(2).fit(square).eigenvalues_, [3, 2])
        for params in ({"sketch": "uniform"}, {"sketch": "leverage"}, {"size": 30}):
            with pytest.raises(RefusedError, match="withholds raw data"):
                SPSDSketch(2, **params).fit(square)
    with dataset_of(np.split(ROWS, 3), withholds_raw=True) as rows:
        assert thinwire.KernelPCA(2, size=16).fit(rows).run_.revealed_rows == 0
        for sketch in SKETCHES:
            with pytest.raises(RefusedError, match=r"site1 withholds raw data.*landmark"):
                SPSDSketch(2, kernel="rbf", sketch=sketch).fit(rows)
