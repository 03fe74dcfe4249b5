"""Shards that come in many blocks, as those beyond memory do."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from benchmarks.selection_data import separable
from thinwire import CX, InputError, KMeans, SeparableNMF, Shards

MATRIX, PLANTED = separable(0, 400, 40, 3, 0.01)


@dataclass
class InBlocks:
    matrix: np.ndarray
    dtype = np.dtype(np.float64)

    @property
    def shape(self):
        return self.matrix.shape

    def map_blocks(self, work):
        return (work(self.matrix[at : at + 66], at) for at in range(0, len(self.matrix), 66))


def shards(matrix, partition="rows"):
    return Shards(map(InBlocks, np.array_split(matrix, 2, int(partition == "columns"))), partition)


@pytest.mark.parametrize("partition", ["rows", "columns"])
def test_cx(partition):
    model = CX(3).fit(shards(MATRIX, partition))
    best = np.sqrt(np.linalg.lstsq(MATRIX[:, model.columns_], MATRIX)[1].sum())
    rebuilt = model.inverse_transform(model.transform(MATRIX))
    assert [model.error_, np.linalg.norm(MATRIX - rebuilt)] == pytest.approx([best] * 2, rel=1e-5)


def test_nmf():
    model = SeparableNMF(3).fit(shards(MATRIX))
    np.testing.assert_array_equal(model.columns_, PLANTED)
    np.testing.assert_allclose(
        model.components_, SeparableNMF(3).fit(MATRIX).components_, atol=1e-9
    )
    spoilt = MATRIX.copy()
    spoilt[350, 7] = -1
    with pytest.raises(InputError, match="site2, row 151, column 8"):
        SeparableNMF(3).fit(shards(spoilt))


def test_kmeans():
    model = KMeans(4).fit(shards(MATRIX))
    squares = cdist(MATRIX, model.cluster_centers_, "sqeuclidean")
    assert model.inertia_ == pytest.approx(squares.min(axis=1).sum())
    assert model.inertia_ < 1.02 * KMeans(4).fit(MATRIX).inertia_
