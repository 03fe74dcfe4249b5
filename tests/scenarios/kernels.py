import numpy as np
from sklearn.metrics.pairwise import rbf_kernel

from tests.scenarios import Scenario
from tests.support.matrices import spread
from thinwire_common.methods.kernels.features import FeatureMap
from thinwire_common.methods.kernels.functions import RowKernel
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_data.table import Table

ROWS = np.random.default_rng(0).standard_normal((60, 2))
GRAM = ROWS @ ROWS.T
QUADRATIC = pb.Kernel(name="polynomial", gamma=1, degree=2, coef0=1)
FEATURES = pb.RandomFeatures(method="craftmaps", size=16)
MAP = FeatureMap(RowKernel(QUADRATIC), FEATURES, 0)
TARGET = ROWS[:, 0] * ROWS[:, 1] + 3

RBF = pb.Kernel(name="rbf", gamma=0.5)
FOURIER = pb.RandomFeatures(method="fourier", size=16)
WAVES = FeatureMap(RowKernel(RBF), FOURIER, 0)
# Long enough for its vectors to be rounded.
SPIKED = np.eye(132) + np.cos(np.arange(132) - np.arange(132)[:, None]) + 1


def has_eigenvalues_of(matrix, rtol=1e-6):
    def check(result):
        values = np.linalg.eigvalsh(matrix)[::-1][:2]
        np.testing.assert_allclose(result.arrays["singular_values"], values, rtol=rtol)

    return check


def is_pca_of(features):
    def check(result):
        values = np.linalg.svd(features - features.mean(axis=0), compute_uv=False)
        np.testing.assert_allclose(result.arrays["singular_values"], values[:2], rtol=0.02)

    return check


def check_pivoting(result):
    assert result.run.revealed_rows > 16
    has_eigenvalues_of(rbf_kernel(ROWS, gamma=RBF.gamma), 0.02)(result)


def check_linear_part(result):
    predicted = np.hstack([WAVES(ROWS), ROWS]) @ result.arrays["weights"][0]
    np.testing.assert_allclose(predicted + result.arrays["intercept"], ROWS @ [2, 1], atol=1e-4)


def outputs(result):
    return MAP(ROWS) @ result.arrays["weights"].T + result.arrays["intercept"]


def check_regression(result):
    np.testing.assert_allclose(outputs(result)[:, 0], TARGET, atol=1e-4)


def check_classes(result):
    assert result.labels["classes"] == ["False", "True"]
    predicted = (outputs(result) @ result.arrays["codewords"].T).argmax(axis=1)
    assert np.mean(predicted == (TARGET > 3)) >= 0.75


def with_target(values):
    parts = zip(np.split(ROWS, 3), np.split(values, 3), strict=True)
    tables = [Table(rows, "rows", target=list(map(str, own.tolist()))) for rows, own in parts]
    return lambda _: tables


def by_rows(_):
    return np.split(ROWS, 3)


SCENARIOS = [
    *(
        Scenario(
            f"spsd-{sketch}-{partition}",
            partition,
            pb.SpsdTask(k=2, sketch=sketch, size=8),
            lambda _, partition=partition: spread(GRAM, partition, 3),
            has_eigenvalues_of(GRAM),
        )
        for sketch, partition in (("leverage", "rows"), ("srft", "sum"))
    ),
    *(
        Scenario(
            f"spsd-kernel-{sketch}",
            "rows",
            pb.SpsdTask(k=2, sketch=sketch, size=16, kernel=QUADRATIC),
            by_rows,
            has_eigenvalues_of((GRAM + 1) ** 2),
        )
        for sketch in ("leverage", "gaussian")
    ),
    Scenario(
        "feature-pca",
        "rows",
        pb.FeaturePcaTask(
            kernel=QUADRATIC, features=FEATURES, pca=LowRankTask(centre=True, k=2, eps=0.01)
        ),
        by_rows,
        is_pca_of(MAP(ROWS)),
    ),
    Scenario(
        "spsd-refined",
        "sum",
        pb.SpsdTask(k=2),
        lambda _: spread(SPIKED, "sum", 3),
        has_eigenvalues_of(SPIKED, 1e-3),
    ),
    Scenario("spsd-kernel-refined", "rows", pb.SpsdTask(k=2, kernel=RBF), by_rows, check_pivoting),
    Scenario(
        "fourier-pca",
        "rows",
        pb.FeaturePcaTask(
            kernel=RBF, features=FOURIER, pca=LowRankTask(centre=True, k=2, eps=0.01)
        ),
        by_rows,
        is_pca_of(WAVES(ROWS)),
    ),
    Scenario(
        "ridge-linear",
        "rows",
        pb.RidgeTask(kernel=RBF, features=FOURIER, allows_linear=True, folds=2),
        with_target(ROWS @ [2, 1]),
        check_linear_part,
    ),
    Scenario(
        "ridge",
        "rows",
        pb.RidgeTask(kernel=QUADRATIC, features=FEATURES),
        with_target(TARGET),
        check_regression,
    ),
    Scenario(
        "ridge-classes",
        "rows",
        pb.RidgeTask(kernel=QUADRATIC, features=FEATURES, classify=True, folds=1),
        with_target(TARGET > 3),
        check_classes,
    ),
]
