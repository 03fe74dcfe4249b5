import numpy as np
import pytest
from scipy.optimize import nnls

from tests.support import seeds
from thinwire_common.methods import nonnegative
from thinwire_common.methods.subsets import coding


@pytest.mark.parametrize("seed", seeds(3))
@pytest.mark.parametrize("kind", ["signed", "alike", "dependent", "units"])
def test_the_residuals_are_those_of_lawson_and_hanson(seed, kind):
    generator = np.random.default_rng(seed)
    basis, targets = generator.normal(size=(20, 7)), generator.normal(size=(20, 60))
    if kind == "alike":
        basis, targets = 1 + 0.01 * basis, 1 + 0.01 * targets
    if kind == "dependent":
        basis[:, 0], basis[:, 1], basis[:, 2] = 0, basis[:, 3], basis[:, 4] + basis[:, 5]
    best = [nnls(basis, target)[1] for target in targets.T]
    if kind == "units":
        basis *= np.logspace(-30, 30, 7)
    found = nonnegative.solve(basis.T @ basis, basis.T @ targets)
    assert found.min() >= 0
    np.testing.assert_allclose(np.linalg.norm(basis @ found - targets, axis=0), best, rtol=1e-7)


@pytest.mark.parametrize("seed", seeds(3))
def test_digits_keep_zeros_and_each_entry_to_its_own_precision(seed):
    generator = np.random.default_rng(seed)
    values = np.exp(generator.uniform(-270, 270, (4, 50))) * generator.integers(2, size=(4, 50))
    decoded = coding.decode_digits(coding.encode_digits(values, 30), values.shape)
    np.testing.assert_allclose(decoded, values, rtol=2.0**-30, atol=0)
    whole = generator.integers(1 << 50, size=(4, 50)).astype(float)
    assert np.array_equal(coding.decode_digits(coding.encode_digits(whole, 8), (4, 50)), whole)
