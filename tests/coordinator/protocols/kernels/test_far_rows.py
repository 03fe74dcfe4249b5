"""A polynomial does not run away, unremarked, on rows far outside its training rows."""

import pickle
import warnings

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from tests.support import FIXTURES
from thinwire import KernelRidge, KernelRidgeClassifier, Shards, load
from thinwire.cli import main

RNG = np.random.default_rng(1)
ROWS = np.exp(RNG.normal(size=(2600, 6)))
TARGET = ROWS @ RNG.normal(size=6) + 3 * np.log(ROWS[:, 0]) + RNG.normal(size=2600)
OLD, NEW = slice(600), slice(600, None)


def fit(model, target=TARGET):
    return model.fit(Shards(np.split(ROWS[OLD], 3)), np.split(target[OLD], 3))


@pytest.mark.parametrize("params", [{}, {"degree": 3, "masked": True}])
@pytest.mark.filterwarnings("ignore:.*without TLS")
def test_long_tails_are_predicted_no_worse_than_by_a_linear_fit(params):
    model = fit(KernelRidge(96, scale=True, **params))
    linear = LinearRegression().fit(ROWS[OLD], TARGET[OLD])
    with pytest.warns(UserWarning, match=r"\d+ of 2,000 rows lie far outside.*linear fit"):
        assert model.score(ROWS[NEW], TARGET[NEW]) > linear.score(ROWS[NEW], TARGET[NEW])
    with warnings.catch_warnings(action="error"):
        model.predict(ROWS[OLD])


def test_an_exact_polynomial_is_followed_however_far():
    target = ROWS[:, 0] * ROWS[:, 1]
    model = fit(KernelRidge(64, scale=True), target)
    np.testing.assert_allclose(model.predict(3 * ROWS[NEW]), 9 * target[NEW], atol=0.01)


def test_without_a_linear_fit_far_rows_are_only_counted():
    model = fit(KernelRidge(64, scale=True, linear=False))
    with pytest.warns(UserWarning, match="wildly wrong"):
        predictions = model.predict(ROWS[NEW])
    np.testing.assert_allclose(predictions, model._map(ROWS[NEW]) @ model.coef_ + model.intercept_)


def test_a_stored_classifier_and_the_command_treat_far_rows_alike(tmp_path, capsys):
    classes = np.digitize(ROWS[:, 0] / ROWS[:, 1], [0.5, 2])
    model, far = fit(KernelRidgeClassifier(64, scale=True), classes), 5 * ROWS[:50]
    model.save(tmp_path / "model.npz")
    assert np.load(tmp_path / "model.npz")["format_version"] == 3
    with pytest.warns(UserWarning, match="of 50 rows") as caught:
        expected = model.decision_function(far)
        for copy in load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
            np.testing.assert_allclose(copy.decision_function(far), expected)
    np.save(tmp_path / "far.npy", far)
    main(["predict", str(tmp_path / "model.npz"), str(tmp_path / "far.npy")])
    assert str(caught[0].message) in capsys.readouterr().err


def test_a_stored_model_still_gives_its_answers_near_and_far():
    model = load(FIXTURES / "kernels-v3" / "ridge-far-rows.npz")
    with pytest.warns(UserWarning, match="of 3 rows"):
        predictions = model.predict(np.outer([1, 6, 40], np.arange(1, 7) / 3))
    np.testing.assert_allclose(predictions, [-4.31961571, -8.83998249, -44.3167616], rtol=1e-7)
