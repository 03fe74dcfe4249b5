"""Matrices tall enough that `power` presketches them twice, unlike those of the catalogue."""

import numpy as np
import pytest

from tests.support import seeds
from tests.support.clusters import dataset_of
from tests.support.matrices import Oracle, spread, with_spectrum
from thinwire.runs.running import execute
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_server.steps import multiply

K, ROWS, COLUMNS = 4, 18_000, 60


def heavy_rows(rng):
    """Each has a direction of its own, which a presketch could merge with another."""
    matrix = rng.standard_normal((ROWS, COLUMNS)) / np.sqrt(ROWS)
    matrix[np.arange(2 * K), np.arange(2 * K)] = np.linspace(9, 4, 2 * K)
    return matrix


MATRICES = {
    "heavy rows": heavy_rows,
    "power law": lambda rng: with_spectrum(rng, ROWS, COLUMNS, np.arange(1, 61) ** -0.7),
    "near tie": lambda rng: with_spectrum(rng, ROWS, COLUMNS, np.r_[9, 7, 5, 4, 3.9, np.ones(55)]),
}


@pytest.mark.parametrize(("partition", "centre"), [("sum", False), ("columns", True)])
@pytest.mark.parametrize("name", MATRICES)
def test_one_percent_on_presketched_shares(name, partition, centre, monkeypatch):
    matrix, sizes, make = MATRICES[name](np.random.default_rng(0)), set(), multiply._presketched
    monkeypatch.setattr(multiply, "_presketched", lambda *a: sizes.add(a[1].size) or make(*a))
    task = LowRankTask(centre=centre, k=K, eps=0.01, protocol="power")
    oracle = Oracle(matrix, K, centre)
    with dataset_of(spread(matrix, partition), partition) as dataset:
        results = [execute(dataset, task, seed) for seed in seeds(2)]
    assert len(sizes) == 2
    ratios = [oracle.ratio(result.arrays["components"]) for result in results]
    assert sum(ratio > 1.01 for ratio in ratios) <= len(ratios) // 20, sorted(ratios)[-9:]
    errors = [
        abs(result.run.residual - oracle.residual(result.arrays["components"]))
        / result.run.residual_spread
        for result in results
    ]
    assert sum(error > 4 for error in errors) <= len(errors) // 20, sorted(errors)[-9:]
