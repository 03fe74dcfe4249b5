import numpy as np

from benchmarks.selection_data import separable, synthetic, synthetic_error
from tests.scenarios import Scenario
from thinwire_common.v1.selection_pb2 import CssTask, CxTask, KMeansTask, NmfTask

SYNTHETIC = synthetic(3, 150)
SEPARABLE, PLANTED = separable(0, 90, 12, 3)
BLOBS = np.repeat(20 * np.eye(3, 30), 50, axis=0) + np.random.default_rng(0).normal(size=(150, 30))


def pieces(matrix, partition):
    return lambda _: np.array_split(matrix, 3, axis=int(partition == "columns"))


def check_css(result):
    best = synthetic_error(np.array([0, 1, 3]), 3, 150)
    assert synthetic_error(result.arrays[result.run.partition], 3, 150) == best
    np.testing.assert_allclose(result.run.relative_error, best, rtol=1e-3)


def check_cx(result):
    rebuilt = SEPARABLE[:, result.arrays["columns"]] @ result.arrays["coefficients"]
    np.testing.assert_allclose(rebuilt, SEPARABLE, atol=1e-8)


def check_nmf(result):
    assert result.run.columns == PLANTED.tolist()


def check_kmeans(result):
    assert result.run.sizes == [50, 50, 50]


SCENARIOS = [
    *(
        Scenario(
            f"css-{method}-{partition}",
            partition,
            CssTask(k=3, p=1, method=method, evaluate=True),
            pieces(SYNTHETIC, partition),
            check_css,
        )
        for method, partition in (("greedy", "columns"), ("regular", "rows"))
    ),
    *(
        Scenario(f"cx-{way}", way, CxTask(k=3, count=5), pieces(SEPARABLE, way), check_cx)
        for way in ("rows", "columns")
    ),
    Scenario("nmf", "rows", NmfTask(k=3), pieces(SEPARABLE, "rows"), check_nmf),
    Scenario("kmeans", "rows", KMeansTask(k=3), pieces(BLOBS, "rows"), check_kmeans),
]
