import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from tests.support import seeds
from thinwire_common.methods.subsets import sampling
from thinwire_common.methods.subsets.coresets import Reducer, Stream
from thinwire_common.methods.subsets.regression import Regression


@pytest.mark.parametrize("p", [1, 1.3, 2])
def test_a_stable_sketch_scales_with_the_p_norm(p):
    vector = np.array([3.0, -1.0, 0.5, 2.0])
    sketched = vector @ sampling.stable_sketch(p, 4, 40_000, 1) / np.linalg.norm(vector, p)
    for t in (0.5, 1, 1.5):  # the characteristic function of the standard law
        assert np.cos(t * sketched).mean() == pytest.approx(np.exp(-(t**p)), abs=0.02)


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_lewis_weights_are_their_own_fixed_point(p):
    vectors = np.random.default_rng(0).standard_cauchy((80, 5))
    weights = sampling.lewis_weights(vectors, p)
    inverse = np.linalg.inv(vectors.T * weights ** (1 - 2 / p) @ vectors)
    np.testing.assert_allclose(np.vecdot(vectors @ inverse, vectors) ** (p / 2), weights, rtol=0.03)
    assert weights.sum() == pytest.approx(5, rel=0.03)


@pytest.mark.parametrize("seed", seeds(20))
def test_a_draw_has_exactly_the_count_and_every_heavy_item(seed):
    generator = np.random.default_rng(seed)
    weights = generator.random(50) ** 30 * (generator.random(50) < 0.7)
    count = int(generator.integers(1, 50))
    chosen, chances = sampling.draw(weights, count, seed)
    assert len(set(chosen)) == len(chosen) == count
    assert set(np.flatnonzero(count * weights > weights.sum())) <= set(chosen)
    assert np.all((chances > 0) & (chances <= 1))


def test_items_are_drawn_as_often_as_their_chances_say():
    weights = np.array([9, 3, 1, 1, 0.5, 0.5])
    drawn = np.concatenate([sampling.draw(weights, 3, seed)[0] for seed in range(1500)])
    expected = [1, 1, 1 / 3, 1 / 3, 1 / 6, 1 / 6]
    np.testing.assert_allclose(np.bincount(drawn) / 1500, expected, atol=0.05)


@pytest.mark.parametrize("p", [1, 1.5])
def test_a_stream_keeps_raw_vectors_whose_weights_preserve_costs(p):
    generator = np.random.default_rng(0)
    vectors = generator.normal(size=(6000, 4)) * generator.pareto(2, (6000, 1))
    stream = Stream(Reducer(4, 200, p, 0))
    stream.add(vectors)
    coreset, directions = stream.coreset(), generator.normal(size=(4, 10))
    assert len(coreset.indices) == 200
    np.testing.assert_array_equal(coreset.vectors, vectors[coreset.indices])
    estimate = coreset.weights @ np.abs(coreset.vectors @ directions) ** p
    np.testing.assert_allclose(
        estimate, np.sum(np.abs(vectors @ directions) ** p, axis=0), rtol=0.2
    )


@pytest.mark.parametrize("seed", seeds(3))
def test_l1_regression_matches_linear_programming(seed):
    generator = np.random.default_rng(seed)
    basis, targets = generator.normal(size=(4, 60)), generator.standard_cauchy((6, 60))
    basis = np.vstack([basis * [[1e-6], [1], [1], [1e6]], basis[1], np.zeros(60)])
    coefficients, costs = Regression(basis, 1).solve(targets)
    unit = basis[:4] / np.linalg.norm(basis[:4], axis=1, keepdims=True)
    best = [-linprog(-t, A_eq=unit, b_eq=np.zeros(4), bounds=(-1, 1)).fun for t in targets]
    np.testing.assert_allclose(costs, best, rtol=2e-3)
    np.testing.assert_allclose(np.abs(coefficients @ basis - targets).sum(axis=1), costs)


def test_regression_between_the_norms_matches_a_general_minimiser():
    generator = np.random.default_rng(0)
    basis, target = generator.normal(size=(3, 40)), generator.standard_cauchy(40)
    best = minimize(lambda x: np.sum(np.abs(x @ basis - target) ** 1.4), np.zeros(3)).fun
    assert Regression(basis, 1.4).solve(target[None])[1][0] == pytest.approx(best, rel=1e-4)
