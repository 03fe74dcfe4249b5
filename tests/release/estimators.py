"""One small fit of each estimator. It uses the public API alone, so that the release can run it."""

import numpy as np
import pandas as pd

import thinwire

ESTIMATORS = {
    "PCA": {"n_components": 2, "whiten": True, "scale": True},
    "TruncatedSVD": {"n_components": 2},
    "ColumnSubsetSelection": {"n_components": 2},
    "CX": {"n_components": 2, "n_columns": 3},
    "SeparableNMF": {"n_components": 2},
    "KMeans": {"n_clusters": 3},
    "SPSDSketch": {"n_components": 2, "kernel": "rbf", "size": 8},
    "KarKarnick": {"n_components": 8},
    "TensorSketch": {"n_components": 8},
    "CRAFTMaps": {"n_components": 8},
    "KernelPCA": {"n_components": 2, "size": 16},
    "KernelRidge": {"size": 16},
    "KernelRidgeClassifier": {"size": 16},
    "WordEmbedding": {"n_components": 4, "window": 1, "min_count": 1, "subsample": 0},
}
METHODS = ("transform", "predict", "decision_function")
SENTENCES = [f"a{n % 3} a{n % 3}b{n % 4} b{n % 4}" for n in range(120)]


def rows():
    """From no random generator, whose stream could change."""
    i, j = np.mgrid[1:41, 1:7]
    return pd.DataFrame((i * i * j + 3 * i * j * j) % 23 / 23 + i % 3 / j, columns=list("abcdef"))


def arguments(name):
    """Of `fit`."""
    if name == "WordEmbedding":
        return (SENTENCES,)
    table = rows()
    if name == "KernelRidgeClassifier":
        return table, np.array(["low", "middle", "high"])[np.arange(1, 41) % 3]
    return (table, (table.a * table.b).to_numpy()) if name == "KernelRidge" else (table,)


def fitted(name):
    return getattr(thinwire, name)(**ESTIMATORS[name]).fit(*arguments(name))


def answers(estimator):
    new = arguments(type(estimator).__name__)[0][:5]
    applied = {m: getattr(estimator, m)(new) for m in METHODS if hasattr(estimator, m)}
    return {method: np.asarray(answer).tolist() for method, answer in applied.items()}


def fitted_attributes(estimator):
    """With those that are properties, or that `__getattr__` makes on demand."""
    names = (name for name in dir(estimator) if name.endswith("_") and not name.startswith("_"))
    return [name for name in names if hasattr(estimator, name)]
