"""For each declared statistic: what a site must hold it to, and its answer in NumPy.

This is written apart from the declarations, and the suite tries each claim on running sites.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tests.support.genotypes import simulate
from thinwire_common.methods.kernels.features import FeatureMap
from thinwire_common.methods.kernels.functions import RowKernel
from thinwire_common.methods.label_table import LabelTable
from thinwire_common.v1.core_steps_pb2 import Operand
from thinwire_common.v1.kernels_pb2 import ScatterFeatures, SumFeatures
from thinwire_common.v1.selection_pb2 import SumClusters
from thinwire_common.wire import codec

RNG = np.random.default_rng(0)
X = RNG.gamma(2, 10.0 ** np.arange(-2, 4), (90, 6)) * (RNG.random((90, 6)) < 0.7)
X[:, 1] = np.arange(90) % 2  # a column of codes
NAMES = list("abcdef")
TARGET = np.arange(90) % 3
GAPS = RNG.random(X.shape) < 0.1
COPIES, VARIANTS = simulate(90, 6)

LOW_RANK = {"pca", "svd", "kmeans", "cx"}
SCALING = LOW_RANK | {"kernel-pca", "spsd", "ridge"}
TABLES = SCALING | {"css", "nmf", "moments", "correlations", "transform"}

BASIS = np.linalg.qr(RNG.normal(size=(6, 2)))[0].T
CENTRES = X[[0, 40, 80]]
LABELS = {"cells": 8, "digits": 2}
FEATURES = SumFeatures(
    kernel={"name": "rbf", "gamma": 1e-6}, features={"method": "fourier", "size": 4}, seed=1
)


@dataclass(frozen=True)
class Case:
    answer: Callable  # of the pooled matrix, or of the shares if `of_shares`: one for each output
    partitions: str
    tasks: set[str]
    outputs: str  # "exact", "rounded", or "count" and the most that a row adds, for each
    arguments: dict = field(default_factory=dict)
    takes_gaps: bool = False
    is_before_placing: bool = False
    # Of the pooled rows, a site's that make raw data of it in an open run, and what is then said.
    lone: tuple[slice, str] = slice(1), "its only row"
    of_shares: bool = False
    of_genotypes: bool = False
    after: tuple[str, dict] | None = None  # a statistic whose state it needs


def _magnitudes(shares):
    total = np.zeros(3)
    for x in shares:
        sizes = np.ma.masked_equal(np.abs(x), 0)
        roots = sizes.mean(axis=1)[:, None] ** -0.5 + np.exp(np.ma.log(sizes).mean(axis=0)) ** -0.5
        total += sizes.count(), np.sum(x**2), roots[x != 0].sum()
    return [total]


def _along(x):
    return [[*np.square(x @ BASIS.T).sum(axis=0), np.square(x - x @ BASIS.T @ BASIS).sum()]]


def _clusters(x):
    labels = np.square(x[:, None] - CENTRES).sum(axis=2).argmin(axis=1)
    offsets, sizes = x - CENTRES[labels], np.bincount(labels)
    return [sizes, sizes], np.square(offsets).sum(), np.eye(3)[labels].T @ offsets


def _with_features(x):
    features = FeatureMap(RowKernel(FEATURES.kernel), FEATURES.features, FEATURES.seed)
    return np.column_stack([features(x), TARGET])


def _table(values):
    return [LabelTable(**LABELS).of(Counter(str(int(value)) for value in values))]


CASES = {
    "column_sums": Case(lambda x: [x.sum(axis=0)], "rows columns sum", SCALING, "rounded"),
    "column_squares": Case(
        lambda x: [np.square(x - X[0]).sum(axis=0)],
        "rows columns",
        SCALING,
        "exact",
        {"about": X[0]},
    ),
    "share_sizes": Case(
        lambda shares: [sum(np.abs(x.mean(axis=0)) + x.std(axis=0) for x in shares)],
        "sum",
        SCALING,
        "exact",
        of_shares=True,
    ),
    "energy": Case(
        lambda shares: [sum(np.square(x).sum() for x in shares)],
        "rows columns sum",
        SCALING,
        "exact",
        of_shares=True,
    ),
    "energies_along": Case(
        _along, "rows", LOW_RANK, "exact", {"basis": Operand(value=codec.encode(BASIS)), "count": 2}
    ),
    "magnitudes": Case(_magnitudes, "rows columns", LOW_RANK, "exact", of_shares=True),
    "present_values": Case(
        lambda x: [[np.nansum(x, axis=0), np.sum(~np.isnan(x), axis=0)]],
        "rows columns",
        TABLES,
        "exact",
        takes_gaps=True,
        lone=(slice(1), "alone in its column"),
    ),
    "allele_counts": Case(
        lambda _: [[np.nansum(COPIES, axis=0), np.sum(~np.isnan(COPIES), axis=0)]],
        "rows columns",
        TABLES,
        "count 2",
        takes_gaps=True,
        lone=(slice(1), "alone in its column"),
        of_genotypes=True,
    ),
    "strand_doubts": Case(lambda _: [0], "rows", TABLES, "count 1", takes_gaps=True),
    "row_totals": Case(
        lambda x: [x.sum(axis=1)],
        "rows columns sum",
        TABLES,
        "exact",
        lone=(slice(None), "the total of each row"),
    ),
    "category_counts": Case(
        lambda x: _table(x[~np.isnan(x[:, 1]), 1]),
        "rows columns",
        TABLES,
        "count 65535",
        {"column": "b", **LABELS},
        takes_gaps=True,
        is_before_placing=True,
        lone=(slice(None), "the categories of 'b'"),
    ),
    "class_counts": Case(
        lambda _: _table(TARGET), "rows", {"ridge"}, "count 65535", LABELS, is_before_placing=True
    ),
    "feature_sums": Case(
        lambda x: [_with_features(x).sum(axis=0)],
        "rows",
        {"ridge"},
        "exact",
        {"request": FEATURES},
    ),
    "feature_scatter": Case(
        lambda x: [np.square(_with_features(x) - 1).sum(axis=0)],
        "rows",
        {"ridge"},
        "exact",
        {"request": ScatterFeatures(mean=codec.encode(np.ones(5)))},
        after=("feature_sums", {"request": FEATURES}),
    ),
    "cluster_sums": Case(
        _clusters,
        "rows",
        {"kmeans"},
        "count 1, exact, rounded",
        {"request": SumClusters(move=codec.encode(CENTRES.T))},
        lone=(slice(1), "alone in its cluster"),
    ),
}
