import numpy as np
from scipy.optimize import nnls

from benchmarks.selection_data import counts, separable, synthetic, synthetic_error
from tests.scenarios import Scenario
from thinwire_common.v1.selection_pb2 import CssTask, CxTask, GeneralNmfTask, KMeansTask, NmfTask

SYNTHETIC = synthetic(3, 150)
SEPARABLE, PLANTED = separable(0, 90, 12, 3)
WIDE, WIDE_PLANTED = separable(0, 60, 90, 3)
WIDER = counts(0, 50, 1000, topics=3)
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


def check_wide_cx(result):
    rebuilt = WIDER[:, result.arrays["columns"]] @ result.arrays["coefficients"]
    np.testing.assert_allclose(result.run.error, np.linalg.norm(WIDER - rebuilt), rtol=5e-3)
    assert "leverage" in {round_.name for round_ in result.run.rounds}


def check_nmf(result):
    assert result.run.columns == PLANTED.tolist()


def check_wide_nmf(result):
    assert result.run.columns == WIDE_PLANTED.tolist()
    assert {"factors", "products"} <= {round_.name for round_ in result.run.rounds}


def check_general_nmf(result):
    components = result.arrays["H"]
    error = np.linalg.norm([nnls(components.T, row)[1] for row in SEPARABLE])
    np.testing.assert_allclose(result.run.error, error, rtol=1e-6)
    assert result.run.relative_error < 0.05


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
    Scenario("cx-wide", "columns", CxTask(k=3), pieces(WIDER, "columns"), check_wide_cx),
    Scenario("nmf", "rows", NmfTask(k=3), pieces(SEPARABLE, "rows"), check_nmf),
    Scenario("nmf-wide", "rows", NmfTask(k=3), lambda _: np.split(WIDE, [28, 56]), check_wide_nmf),
    Scenario(
        "nmf-general",
        "rows",
        GeneralNmfTask(k=3, tolerance=0.5),
        pieces(SEPARABLE, "rows"),
        check_general_nmf,
    ),
    Scenario("kmeans", "rows", KMeansTask(k=3), pieces(BLOBS, "rows"), check_kmeans),
]
