import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn import cluster

import thinwire
from tests.support import seeds
from tests.support.clusters import run
from thinwire import InputError, KMeans, Shards
from thinwire_common.errors import RefusedError
from thinwire_common.v1.selection_pb2 import KMeansTask


def blobs(seed, d, spread=1.0):
    """Sorted by cluster, so that no site sees them all."""
    generator = np.random.default_rng(seed)
    centres = np.repeat(generator.normal(size=(6, d)), generator.integers(30, 300, 6), axis=0)
    return centres + spread * generator.normal(size=centres.shape)


@pytest.mark.parametrize("seed", seeds(2))
@pytest.mark.parametrize(("d", "form"), [(3, np.asarray), (120, np.asarray), (120, sp.csr_array)])
def test_the_cost_is_true_and_as_low_as_on_pooled_data(seed, d, form):
    matrix = blobs(seed, d).clip(0)
    pieces = [*np.array_split(matrix, 3), matrix[:0]]
    model = KMeans(6, random_state=seed).fit(Shards(map(form, pieces)))
    squares = cdist(matrix, model.cluster_centers_, "sqeuclidean")
    assert model.run_.dimensions == min(d, 16)
    assert model.inertia_ == pytest.approx(squares.min(axis=1).sum())
    assert model.score(form(matrix)) == pytest.approx(-model.inertia_)
    np.testing.assert_array_equal(model.predict(form(matrix)), squares.argmin(axis=1))
    np.testing.assert_array_equal(model.cluster_sizes_, np.bincount(squares.argmin(axis=1)))
    assert model.inertia_ < 1.02 * cluster.KMeans(6, n_init=5, random_state=0).fit(matrix).inertia_


@pytest.mark.parametrize("d", [3, 120])
@pytest.mark.parametrize(("offset", "spread"), [(1e9, 0.01), (0, 1e-7)])
def test_large_means_and_tight_clusters_keep_their_digits(d, offset, spread):
    matrix = blobs(0, d, spread) + offset
    labels = cluster.KMeans(6, n_init=5, random_state=0).fit_predict(matrix - offset)
    best = sum(
        np.var((matrix - offset)[labels == c], axis=0).sum() * np.sum(labels == c) for c in range(6)
    )
    model = KMeans(6).fit(Shards(np.array_split(matrix, 3)))
    assert -model.score(matrix) == pytest.approx(best, rel=1e-3, abs=0)


def test_a_column_in_small_units_keeps_its_digits():
    matrix = blobs(0, 120, 0.2)
    matrix[:, 0] *= 1e-6
    model = KMeans(6).fit(matrix)
    means = [matrix[model.labels_ == c, 0].mean() for c in range(6)]
    np.testing.assert_allclose(model.cluster_centers_[:, 0], means, atol=6e-8)


def test_bytes_do_not_follow_the_number_of_rows():
    pieces = np.array_split(blobs(0, 120, 0.3), 2)
    small, large = (
        run([np.tile(piece, (copies, 1)) for piece in pieces], "rows", KMeansTask(k=6)).run
        for copies in (1, 10)
    )
    assert large.bytes.total < 1.3 * small.bytes.total


def test_more_clusters_than_distinct_rows_or_than_rows(tmp_path):
    matrix = np.array([[0, 1], [0, 1], [5, 5], [5, 5]])
    KMeans(3).fit(Shards([matrix[:3], matrix[3:]])).save(tmp_path / "m.npz")
    model = thinwire.load(tmp_path / "m.npz")
    assert (model.inertia_, sorted(model.cluster_sizes_)) == (0, [0, 2, 2])
    assert KMeans(1).fit(matrix[:1]).cluster_centers_.tolist() == [[0, 1]]
    with pytest.raises(InputError, match="has 4 rows"):
        KMeans(5).fit(matrix)


def test_a_site_that_withholds_raw_data_never_sends_a_lone_row():
    matrix = np.vstack([blobs(0, 3, 0.1), [[500, 500, 500]]])
    for withholds in (False, True):
        result = run([matrix], "rows", KMeansTask(k=7), withholds_raw=withholds)
        assert (cdist(result.arrays["centres"], matrix[-1:]).min() < 1) != withholds
        assert sum(result.run.sizes) == len(matrix)
    with pytest.raises(RefusedError, match="too few rows"):
        run([matrix[:9]], "rows", KMeansTask(k=2), withholds_raw=True)
