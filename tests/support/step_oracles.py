"""What each step of preparation must do to the pooled data, and where it must be refused.

Nothing here is read from a step's declaration, so a declaration that claims too much fails a test.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tests.support import genotypes

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(RNG.gamma(1, 2, (30, 1)) * RNG.gamma(2, 1, 8)).astype(float)
COUNTS[3] = 0
GAPPY = np.where(RNG.random(COUNTS.shape) < 0.15, np.nan, COUNTS)
ARMS = ["b"] * 12 + ["a", "c"] * 9
# Of a grid of 4 x 2 points.
LATITUDES = np.repeat([-30.0, 0, 45, 80], 2)
COPIES, VARIANTS = genotypes.simulate(30, 8)


@dataclass(frozen=True)
class Oracle:
    keywords: dict
    data: np.ndarray
    prepared: Callable[[np.ndarray], np.ndarray]
    kinds: tuple[str, ...] = ("table", "grid")  # that it applies to; `data` is of the first
    has_text: bool = False  # ARMS, as the column "arm"
    unsound: tuple[str, ...] = ()  # partitions
    is_function_of_sum: bool = False
    clashes: tuple[str, ...] = ()
    stays_sparse: bool = True
    # For each number that the coordinator sets: values with which a refusal would tell of the data.
    thresholds: dict = field(default_factory=dict)
    nonsense: dict = field(default_factory=dict)  # for a stored vector: a value that it cannot have


def filled(matrix):
    return np.where(np.isnan(matrix), np.nanmean(matrix, axis=0), matrix)


def normalised(matrix, total=100):
    return matrix * total / np.maximum(matrix.sum(axis=1, keepdims=True), 1e-300)


def encoded(matrix):
    return np.column_stack([matrix, np.equal.outer(ARMS, ["a", "b", "c"])])


def _function(name, data, function):
    return Oracle({"entrywise": name}, data, function, is_function_of_sum=True)


_FACTORS = [-1, 1e-13, 1e13]
# By the step's name.
ORACLES = {
    "one_hot": [
        Oracle({"one_hot": ["arm"]}, COUNTS, encoded, ("table",), has_text=True, unsound=("sum",))
    ],
    "numeric_only": [Oracle({"numeric_only": True}, COUNTS, np.copy, has_text=True)],
    "grid": [Oracle({}, COUNTS + np.r_[np.nan, np.zeros(7)], lambda x: x[:, 1:], ("grid",))],
    "genotypes": [
        Oracle(
            {},
            COPIES,
            genotypes.standardised,
            ("genotypes",),
            unsound=("sum",),
            stays_sparse=False,
            thresholds={"allele_counts": [], "palindromes": []},
            nonsense={"allele_counts": -1},
        )
    ],
    "missing": [
        Oracle({"missing": "mean"}, GAPPY, filled, unsound=("sum",), thresholds={"fill_means": []})
    ],
    "normalize_rows": [
        Oracle(
            {"normalize_rows": 100},
            COUNTS,
            normalised,
            clashes=("one_hot",),
            thresholds={"normalize_rows": _FACTORS, "row_totals": _FACTORS},
        )
    ],
    "entrywise": [
        _function("log1p", COUNTS, np.log1p),
        _function("sqrt", COUNTS, np.sqrt),
        _function("huber:1.5", COUNTS - 2, lambda x: x.clip(-1.5, 1.5)),
    ],
    "area_weights": [
        Oracle(
            {"area_weights": True},
            COUNTS,
            lambda x: x * np.sqrt(np.cos(np.radians(LATITUDES))),
            ("grid",),
            thresholds={"area_weights": [*_FACTORS, 2]},
        )
    ],
}
