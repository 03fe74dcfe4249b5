"""`SPSDSketch` and `KernelPCA`."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from thinwire.estimator import Transformer, whole_number, with_row_labels
from thinwire.kernels import parameters
from thinwire.kernels.parameters import saved_array
from thinwire.runs.result import Result
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.methods.kernels.features import METHODS
from thinwire_common.methods.kernels.mixing import MIXING, SAMPLING
from thinwire_common.v1.kernels_pb2 import FeaturePcaTask, SpsdTask
from thinwire_common.v1.low_rank_pb2 import LowRankTask

_USUAL_FEATURES = 512


class _Spectral(Transformer):
    def transform(self, X: Any) -> Array:
        """Each row's coordinates along the components."""
        rows = self._new_data(X)
        return _projector(self._fitted())(rows)

    def _adopt(self, result: Result) -> Self:
        _projector(result)  # a damaged model is refused now, not at its first use
        self.singular_values_ = saved_array(result, "singular_values", None)
        self.n_components_ = self._n_features_out = len(self.singular_values_)
        self.landmarks_ = result.arrays.get("landmarks")
        return super()._adopt(result)


class SPSDSketch(_Spectral):
    """The leading eigenpairs of a positive semidefinite matrix A, from the sketch C W^+ C^T.

    Parameters
    ----------
    n_components : int
    sketch : "uniform", "leverage", "gaussian", "srft" or None
        None is "uniform" with a kernel, and "gaussian" without.
    size : int or None
        The sketch's columns; None is 8 times `n_components`.
    kernel : "rbf", "polynomial" or None
        None: the data is A, by rows or as a sum. Otherwise A is the kernel matrix of the data's
        rows. Landmark rows are then shown to every site: all rows, for "gaussian" and "srft".
    gamma, degree, coef0, scale, unit_rows
        As the command line's flags of those names.
    random_state : int, NumPy generator or None

    Attributes
    ----------
    components_, eigenvalues_
        A is about components_.T @ diag(eigenvalues_) @ components_.
    singular_values_
        The same as `eigenvalues_`.
    landmarks_
        The rows that the kernel is taken against, or None.
    run_
        The run's report, with its `trace_error`.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        sketch: str | None = None,
        size: int | None = None,
        kernel: str | None = None,
        gamma: float | None = None,
        degree: int = 2,
        coef0: float = 1.0,
        scale: bool = False,
        unit_rows: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.sketch = sketch
        self.size = size
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.scale = scale
        self.unit_rows = unit_rows
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        if self.kernel is None and (self.scale or self.unit_rows or self.gamma is not None):
            raise InputError("gamma, scale and unit_rows need a kernel")
        task = SpsdTask(
            k=whole_number("n_components", self.n_components),
            sketch=str(self.sketch or ""),
            size=parameters.optional("size", self.size),
            kernel=None if self.kernel is None else parameters.kernel_from(self.kernel, self),
        )
        return self._adopt(self._execute(X if self.kernel else with_row_labels(X), task))

    def _adopt(self, result: Result) -> Self:
        super()._adopt(result)
        self.components_ = saved_array(result, "components", self.n_components_, None)
        self.eigenvalues_ = self.singular_values_
        return self


class KernelPCA(_Spectral):
    """PCA in a kernel's feature space, of rows that may be spread over several sites.

    Parameters
    ----------
    n_components : int
    kernel : "polynomial" or "rbf"
    method : str or None
        Random features, which send no rows and suit the polynomial kernel only: "craftmaps", or
        another of `KernelRidge`'s `features`. Or a sketch of `SPSDSketch`, which shows landmark
        rows to every site: "uniform", "leverage", "gaussian" or "srft".
        None is "craftmaps" for the polynomial kernel, and "uniform" for "rbf".
    size : int or None
        How many features (default: 512), or columns of the sketch (8 times `n_components`).
    eps : float
        With random features: as for `PCA`.
    gamma, degree, coef0, scale, unit_rows
        As the command line's flags of those names.
    random_state : int, NumPy generator or None

    Attributes
    ----------
    eigenvalues_
        Of the centred kernel matrix, as in scikit-learn.
    singular_values_, explained_variance_
        Their square roots, and the variance of each score.
    landmarks_, run_
        As for `SPSDSketch`.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        kernel: str = "polynomial",
        method: str | None = None,
        size: int | None = None,
        eps: float = 0.01,
        gamma: float | None = None,
        degree: int = 2,
        coef0: float = 1.0,
        scale: bool = False,
        unit_rows: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.kernel = kernel
        self.method = method
        self.size = size
        self.eps = eps
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.scale = scale
        self.unit_rows = unit_rows
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        return self._adopt(self._execute(X, self._task()))

    def _task(self) -> SpsdTask | FeaturePcaTask:
        k = whole_number("n_components", self.n_components)
        kernel, size = (
            parameters.kernel_from(self.kernel, self),
            parameters.optional("size", self.size),
        )
        usual = "craftmaps" if kernel.name == "polynomial" else "uniform"
        method = usual if self.method is None else self.method
        if method in SAMPLING + MIXING:
            return SpsdTask(k=k, sketch=method, size=size, kernel=kernel, centre=True)
        if method not in METHODS:
            methods = ", ".join(METHODS + SAMPLING + MIXING)
            raise InputError(f"method is one of {methods}, not {method!r}")
        if kernel.name != "polynomial":
            raise InputError(
                f"{method} features are for the polynomial kernel only; method='uniform' "
                "takes any kernel, and shows landmark rows to every site"
            )
        features = parameters.features_from(method, size or _USUAL_FEATURES)
        pca = LowRankTask(centre=True, k=k, eps=parameters.real_number("eps", self.eps))
        return FeaturePcaTask(kernel=kernel, features=features, pca=pca)

    def _adopt(self, result: Result) -> Self:
        super()._adopt(result)
        self.eigenvalues_ = self.singular_values_**2
        self.explained_variance_ = np.array(result.run.explained_variance, float)
        return self


def _projector(result: Result) -> Callable[[Block], Array]:
    k, width = len(saved_array(result, "singular_values", None)), result.run.shape[1]
    if hasattr(result.run, "features"):
        features = parameters.saved_features(result)
        components = saved_array(result, "components", k, features.features.size)
        shift = components @ saved_array(result, "mean", features.features.size)
        return lambda rows: features(rows, components.T) - shift
    if not hasattr(result.run, "kernel"):
        components = saved_array(result, "components", k, width)
        return lambda rows: np.asarray(rows @ components.T)
    kernel, landmarks = (
        parameters.saved_kernel(result),
        saved_array(result, "landmarks", None, width),
    )
    projection = saved_array(result, "projection", k, len(landmarks))
    offset = saved_array(result, "offset", k) if result.task == "kernel-pca" else 0.0
    return lambda rows: kernel.between(rows, landmarks, projection.T) - offset


def from_result(result: Result) -> SPSDSketch | KernelPCA:
    run = result.run
    params = {"n_components": run.k, "random_state": run.seed}
    if hasattr(run, "kernel"):
        params |= parameters.saved_parameters(result) | {"kernel": run.kernel["name"]}
    if result.task == "spsd":
        return SPSDSketch._from_result(result, sketch=run.sketch, size=run.size, **params)
    if not hasattr(run, "features"):
        return KernelPCA._from_result(result, method=run.sketch, size=run.size, **params)
    features = parameters.saved_features(result).features
    params |= {"method": features.method, "size": features.size, "eps": run.eps}
    return KernelPCA._from_result(result, **params)
