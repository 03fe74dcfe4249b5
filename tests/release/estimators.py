"""Small fits of each estimator, by the public API alone. Stored answers rest on these inputs."""

import numpy as np
import pandas as pd
import xarray as xr

import thinwire

ESTIMATORS = {
    "PCA": {"n_components": 2, "whiten": True, "scale": True},
    "TruncatedSVD": {"n_components": 2},
    "ColumnSubsetSelection": {"n_components": 2},
    "CX": {"n_components": 2, "n_columns": 3},
    "SeparableNMF": {"n_components": 2},
    "NMF": {"n_components": 2},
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
_CANNOT_PREPARE = ("KarKarnick", "TensorSketch", "CRAFTMaps", "WordEmbedding")
# After the dash is what sets a fit apart. These parameters are added to the estimator's own.
VARIANTS = {
    **{f"{name}-table": {} for name in ESTIMATORS if name not in _CANNOT_PREPARE},
    "PCA-counts": {},
    "PCA-grid": {},
    "PCA-angle": {"angle": 1},
    **{f"{name}-masked": {"masked": True} for name in ("PCA", "NMF", "KMeans", "KernelRidge")},
    "KMeans-scaled": {"scale": True},
    "ColumnSubsetSelection-rows": {"partition": "rows"},
    "CRAFTMaps-kar-karnick": {"up": "kar-karnick"},
    "CRAFTMaps-tensorsketch": {"up": "tensorsketch"},
    "KernelPCA-landmarks": {"kernel": "rbf", "size": 8},
    "KernelPCA-fourier": {"kernel": "rbf", "features": "fourier"},
    "KernelRidge-fastfood": {"features": "fastfood"},
    "KernelRidge-plain": {"linear": False, "scale": True},
}
_PREPARATIONS = {
    "table": {"missing": "mean", "one_hot": ["arm"], "numeric_only": True},
    "counts": {"normalize_rows": 10, "entrywise": "log1p"},
    "grid": {"area_weights": True},
    "masked": {},
}
METHODS = ("transform", "predict", "decision_function")
SENTENCES = [f"a{n % 3} a{n % 3}b{n % 4} b{n % 4}" for n in range(120)]


def rows():
    """From no random generator, whose stream could change."""
    i, j = np.mgrid[1:41, 1:7]
    return pd.DataFrame((i * i * j + 3 * i * j * j) % 23 / 23 + i % 3 / j, columns=list("abcdef"))


def data(name):
    kind, _, variant = name.partition("-")
    if variant == "table":
        gappy = rows().mask(np.arange(240).reshape(40, 6) % 17 == 3)
        return gappy.assign(arm=list("xyzx") * 10, remark="none made")
    if variant == "grid":
        axes = {"time": np.arange(40), "lat": [0.0, 60.0], "lon": [0.0, 10.0, 20.0]}
        field = xr.DataArray(rows().assign(c=np.nan).to_numpy().reshape(40, 2, 3), axes, name="sst")
        field.lat.attrs["units"] = "degrees_north"
        return field
    return SENTENCES if kind == "WordEmbedding" else rows()


def arguments(name):
    """Of `fit`."""
    kind, _, variant = name.partition("-")
    targets = {
        "KernelRidgeClassifier": np.array(["low", "middle", "high"])[np.arange(1, 41) % 3],
        "KernelRidge": (rows().a * rows().b).to_numpy(),
    }
    whole = [data(name), targets[kind]] if kind in targets else [data(name)]
    if variant not in _PREPARATIONS:
        return whole
    pieces, *y = ([each[:13], each[13:26], each[26:]] for each in whole)
    if name == "ColumnSubsetSelection-table":
        pieces = [whole[0].iloc[:, :4], whole[0].iloc[:, 4:]]
        return [thinwire.Shards(pieces, "columns", **_PREPARATIONS[variant])]
    return [thinwire.Shards(pieces, **_PREPARATIONS[variant]), *y]


def fitted(name):
    kind = name.split("-")[0]
    parameters = ESTIMATORS[kind] | VARIANTS.get(name, {})
    return getattr(thinwire, kind)(**parameters).fit(*arguments(name))


def answers(estimator, name=""):
    new = data(name or type(estimator).__name__)[:5]
    applied = {m: getattr(estimator, m)(new) for m in METHODS if hasattr(estimator, m)}
    return {method: np.asarray(answer).tolist() for method, answer in applied.items()}


def long_stream():
    """Enough rows for a stream to hold coresets."""
    i, j = np.mgrid[1:1201, 1:7]
    return (i * i * j + 3 * i * j * j) % 1201 / 1201 + i % 3 / j


def fitted_attributes(estimator):
    """With those that are properties, or that `__getattr__` makes on demand."""
    names = (name for name in dir(estimator) if name.endswith("_") and not name.startswith("_"))
    return [name for name in names if hasattr(estimator, name)]
