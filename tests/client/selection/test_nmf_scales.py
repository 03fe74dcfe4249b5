"""General NMF where a few rows, columns, cells or a site hold nearly all the energy."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import decomposition

from benchmarks.selection_data import counts
from tests.support import seeds
from thinwire import NMF, Shards
from thinwire_common.wire import handshake

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROWS, COLUMNS = 90, 24
HEAVY = {
    "row": np.s_[7],
    "rows": np.s_[[7, 40]],
    "column": np.s_[:, 3],
    "cell": np.s_[7, 3],
    "site": np.s_[: ROWS // 3],
}


def mixtures(seed):
    """Of three parts and a little noise. With k = 5, NMF's local optima are then about as good."""
    rng = np.random.default_rng(seed)
    parts = rng.gamma(0.5, 1, (ROWS, 3)) @ rng.gamma(0.5, 1, (3, COLUMNS))
    return parts + 0.1 * rng.random(parts.shape)


def fitted(matrix, k, form=np.asarray, **options):
    """The model, whose reported error must be that of its factors."""
    model = NMF(k, **options).fit(Shards([*map(form, np.split(matrix, 3))]))
    error = np.linalg.norm(matrix - model.transform(matrix) @ model.components_)
    assert model.error_ == pytest.approx(error, rel=1e-5, abs=1e-14 * np.linalg.norm(matrix))
    return model


def continued(matrix, k, iterations, **start):
    """scikit-learn's error. It is found entry by entry, and without a rule for stopping early."""
    weights, components, _ = decomposition.non_negative_factorization(
        matrix, n_components=k, tol=0, max_iter=iterations, random_state=0, **start
    )
    return np.linalg.norm(matrix - weights @ components)


@pytest.mark.parametrize(
    ("heavy", "factor", "form", "masked"),
    [
        *((heavy, factor, np.asarray, False) for heavy in HEAVY for factor in (1e4, 1e6)),
        ("row", 1e6, sp.csr_array, False),
        ("column", 1e9, sp.csr_array, False),
        ("row", 1e6, np.asarray, True),
        ("cell", 1e9, np.asarray, True),
    ],
)
@pytest.mark.parametrize("seed", seeds(1))
def test_the_error_is_scikit_learns_beside_something_heavy(seed, heavy, factor, form, masked):
    matrix = mixtures(seed)
    matrix[HEAVY[heavy]] *= factor
    model = fitted(matrix, 5, form, masked=masked, random_state=seed)
    # scikit-learn's default start fills its zeros with the mean entry, which is itself heavy.
    assert model.error_ < 1.05 * continued(matrix, 5, 1000, init="nndsvd")
    if factor <= 1e6:  # past that, a run may doubt its own arithmetic
        assert model.run_.converged or model.n_iter_ == model.max_iter


@pytest.mark.parametrize("seed", seeds(12))
def test_what_a_run_says_is_true_however_the_matrix_is_scaled(seed):
    rng = np.random.default_rng(seed)
    matrix = mixtures(seed) if seed % 2 else counts(seed, ROWS, COLUMNS).astype(float)
    for _ in range(rng.integers(1, 4)):
        row, column = rng.integers(matrix.shape)
        places = row, np.s_[:, column], (row, column), np.s_[:row]
        matrix[places[rng.integers(4)]] *= 10 ** rng.uniform(-4, 8)
    k = int(rng.integers(1, 6))
    model = fitted(matrix, k, masked=seed % 6 == 0, random_state=seed)
    start = {"init": "custom", "W": model.transform(matrix).copy(), "H": model.components_.copy()}
    # Ten more iterations at the default tolerance would gain 0.05%.
    is_minimum = continued(matrix, k, 10, **start) > 0.99 * model.error_
    assert is_minimum if model.run_.converged else "NMF" in model.run_.notes[-1]


def test_a_row_that_hides_the_rest_from_double_precision_is_no_convergence():
    matrix = mixtures(0)
    matrix[7] *= 1e15
    run = fitted(matrix, 5).run_
    assert not run.converged and "limit of double precision" in run.notes[-1]


@pytest.mark.parametrize("iterations", [1, 4])
def test_every_component_enters_within_the_iterations_allowed(iterations):
    matrix = mixtures(0)
    matrix[[7, 40]] *= [[1e6], [1e3]]
    model = fitted(matrix, 5, max_iter=iterations)
    assert model.components_.any(axis=1).all()
    assert (model.n_iter_, model.run_.converged) == (iterations, False)


def test_an_error_that_older_servers_cannot_measure_is_not_vouched_for(monkeypatch):
    monkeypatch.setattr(handshake, "REVISION", handshake.FAINT_RESIDUALS - 1)
    matrix = mixtures(0)
    assert fitted(matrix, 5).run_.converged
    matrix[7] *= 1e9
    model = NMF(5).fit(Shards(np.split(matrix, 3)))
    assert not model.run_.converged and "upgrade thinwire" in model.run_.notes[-1]
    assert model.error_ >= np.linalg.norm(matrix - model.transform(matrix) @ model.components_)
