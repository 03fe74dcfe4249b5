"""Ridge is never much worse than a linear fit, and says when a fit should not be trusted."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import kernel_ridge
from sklearn.linear_model import RidgeClassifierCV, RidgeCV

from tests.support.clusters import dataset_of
from thinwire import KernelPCA, KernelRidge, KernelRidgeClassifier, Shards
from thinwire_common.methods.kernels.scatter import Scatter
from thinwire_common.wire import handshake
from thinwire_coordinator.protocols.kernels import penalty, ridge
from thinwire_data.table import Table

RNG = np.random.default_rng(0)
ROWS = RNG.standard_normal((900, 20))
LINEAR = ROWS @ RNG.standard_normal(20)
NOISE = RNG.standard_normal(900)
TRAIN, TEST = slice(600), slice(600, None)


def fit(model, rows, target, sites=2):
    return model.fit(Shards(np.split(rows, sites)), np.split(target, sites))


def test_a_linear_target_of_many_columns():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((5000, 60))
    target = rows @ rng.standard_normal(60)
    target += 0.1 * target.std() * rng.standard_normal(5000)
    with warnings.catch_warnings(action="error"):
        model = fit(KernelRidge(scale=True), rows[:4000], target[:4000])
    assert model.score(rows[4000:], target[4000:]) > 0.988


def test_columns_of_very_different_scales():
    rows, target = ROWS[:, :3] * [2e4, 12, 0.01], ROWS[:, :3].sum(axis=1) + 0.1 * NOISE
    with pytest.warns(UserWarning, match="column #1 varies .* column #3.*give scale=True"):
        model = fit(KernelRidge(64), rows[TRAIN], target[TRAIN])
    assert model.score(rows[TEST], target[TEST]) > 0.99


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.filterwarnings("ignore:.*without TLS")
def test_the_parts_join_where_each_explains_some(masked):
    rows = ROWS * np.r_[1, 1, [0.05] * 18] + 5
    target = ROWS[:, 0] * ROWS[:, 1] + LINEAR / LINEAR.std() + 0.1 * NOISE
    model = KernelRidge(32, features="fourier", gamma=0.05, masked=masked)
    joined = fit(model, rows[TRAIN], target[TRAIN], 3).score(rows[TEST], target[TEST])
    assert model.run_.linear_part == "joined"
    alone = fit(model.set_params(linear=False), rows[TRAIN], target[TRAIN], 3)
    assert alone.linear_coef_ is None
    assert joined > 0.95 > alone.score(rows[TEST], target[TEST])


def test_the_joint_path_is_ridge_with_two_penalties():
    columns = ROWS[:50, :7] @ np.triu(np.ones((7, 7)))
    columns -= columns.mean(axis=0)
    sums = Scatter.of(np.c_[columns, NOISE[:50]])
    linear = penalty.RidgePath(Scatter.of(np.c_[columns[:, 4:], NOISE[:50]]), 3)
    path = penalty.JointPath(sums, 7, linear, 30.0)
    solver = np.linalg.solve(columns.T @ columns + np.diag([2] * 4 + [30] * 3), columns.T)
    np.testing.assert_allclose(path.weights(2)[:, 0], solver @ NOISE[:50])
    assert path.freedom(2) == pytest.approx(np.trace(columns @ solver))


def test_classes_and_sparse_rows():
    rows, classes = ROWS * (abs(ROWS) > 0.5), np.digitize(LINEAR, [-2, 2])
    model = KernelRidgeClassifier(16).fit(sp.csr_array(rows[TRAIN]), classes[TRAIN])
    peer = RidgeClassifierCV().fit(rows[TRAIN], classes[TRAIN]).score(rows[TEST], classes[TEST])
    assert model.score(sp.csr_array(rows[TEST]), classes[TEST]) > peer - 0.03


def test_more_columns_than_rows_of_which_the_large_ones_matter():
    rng = np.random.default_rng(1)
    rows = rng.standard_normal((400, 150)) * np.r_[[5] * 5, [0.5] * 145]
    target = rows[:, :5].sum(axis=1) + rng.standard_normal(400)
    peer = RidgeCV(np.logspace(-3, 5)).fit(rows[:100], target[:100]).score(rows[100:], target[100:])
    model = KernelRidge(16).fit(rows[:100], target[:100])
    assert model.score(rows[100:], target[100:]) > peer - 0.02


def test_too_many_columns_are_summed_and_the_model_is_as_validated(monkeypatch):
    monkeypatch.setattr(ridge, "_MOST_LINEAR", 15)
    with pytest.warns(UserWarning, match="20 columns only as 15 sums"):
        model = KernelRidge(4).fit(ROWS, LINEAR)
    error = np.mean((model.predict(ROWS) - LINEAR) ** 2)
    assert error == pytest.approx(model.run_.validation_error, rel=0.1)
    assert error < 0.5 * LINEAR.var()


@pytest.mark.parametrize(
    ("model", "target", "message"),
    [
        (KernelRidge(8), NOISE, r"poor: its held-out R\^2 is -?0.0"),
        (KernelRidge(24, penalty=1), LINEAR, "a linear fit's 1.00; without penalty="),
        (KernelRidge(256, features="fourier", folds=1), LINEAR, "scale=True with gamma=0.05"),
        (KernelPCA(kernel="rbf", features="fourier", gamma=1, size=8), LINEAR, "kernel between"),
    ],
)
def test_a_fit_that_should_not_be_trusted_says_so(model, target, message):
    with pytest.warns(UserWarning, match=message):
        model.fit(ROWS, target)


def test_a_linear_part_that_cannot_be_had_is_noted(monkeypatch):
    table = Table(ROWS[:30], "file", target=list(map(str, LINEAR[:30])))
    with dataset_of([table], withholds_raw=True) as data:
        assert "too few rows" in fit_quietly(KernelRidge(16), data).notes[0]
        assert fit_quietly(KernelRidge(4), data).linear_part != "none"
    monkeypatch.setattr(handshake, "KERNELS", handshake.REVISION + 1)
    assert "site1 cannot send" in fit_quietly(KernelRidge(4), Shards([table])).notes[0]


def fit_quietly(model, data):
    with warnings.catch_warnings(action="ignore"):
        return model.fit(data).run_


@pytest.mark.parametrize("features", ["fourier", "fastfood"])
def test_rbf_features_come_close_to_exact_kernel_ridge(features):
    rows = ROWS[:, :4]
    target = np.sin(2 * rows[:, 0]) + np.abs(rows[:, 1]) * rows[:, 2] + 0.3 * NOISE
    exact = kernel_ridge.KernelRidge(0.1, kernel="rbf").fit(rows[TRAIN], target[TRAIN])
    model = KernelRidge(256, features=features, gamma=None)
    score = fit(model, rows[TRAIN], target[TRAIN]).score(rows[TEST], target[TEST])
    assert score > exact.score(rows[TEST], target[TEST]) - 0.03 > 0.7


@pytest.mark.filterwarnings("ignore:.*without TLS")
def test_masked_kernel_pca_gives_the_open_answer():
    shards = Shards(np.split(ROWS[np.argsort(ROWS[:, 0]), :3] * [1, 9, 0.1], 3))
    model = KernelPCA(2, kernel="rbf", features="fourier", size=24, scale=True, angle=0.1)
    plain = model.fit(shards).transform(ROWS[:, :3])
    masked = model.set_params(masked=True).fit(shards).transform(ROWS[:, :3])
    assert model.run_.masked
    np.testing.assert_allclose(masked, plain, atol=0.01)
