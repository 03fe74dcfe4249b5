"""`SPSDSketch` and `KernelPCA`."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from thinwire.arguments import optional, real_number, whole_number, with_parameters
from thinwire.decomposition.accuracy import ask_for_components
from thinwire.estimator import Transformer, with_row_labels
from thinwire.kernels import parameters
from thinwire.kernels.parameters import saved_array
from thinwire.runs.result import Result
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.methods.kernels.features import METHODS, kernel_of, usual_size
from thinwire_common.methods.kernels.mixing import MIXING, SAMPLING
from thinwire_common.v1.kernels_pb2 import FeaturePcaTask, SpsdTask
from thinwire_common.v1.low_rank_pb2 import LowRankTask

_USUAL_EPS = 0.01
_REFINED = "refined"


class _Spectral(Transformer):
    def transform(self, X: Any) -> Array:
        """Each row's coordinates along the components."""
        rows = self._new_data(X)
        return _projector(self._fitted())(rows)

    @property
    def lower_bounds_(self) -> bool:
        """Whether the eigenvalues are known only to be no larger than the true ones."""
        run = self._fitted().run
        return bool(getattr(run, "lower_bounds", not hasattr(run, "features")))

    def _adopt(self, result: Result) -> Self:
        _projector(result)  # a damaged model is refused now, not at its first use
        self.singular_values_ = saved_array(result, "singular_values", None)
        self.n_components_ = self._n_features_out = len(self.singular_values_)
        self.landmarks_ = result.arrays.get("landmarks")
        return super()._adopt(result)


@with_parameters
class SPSDSketch(_Spectral):
    """The leading eigenpairs of a positive semidefinite matrix A.

    They are refined until the eigenvalues are right. Naming `sketch` or `size` gives the one-pass
    sketch C W^+ C^T in their place, whose eigenvalues are lower bounds.

    Parameters
    ----------
    n_components : int
    sketch : "uniform", "leverage", "gaussian", "srft" or None
        With a `size`, None is "uniform" with a kernel, and "gaussian" without.
    size : int or None
        The sketch's columns; with a `sketch`, None is 8 times `n_components`.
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
    lower_bounds_
        True if they may be too small: after a one-pass sketch, or if refining met a limit.
    landmarks_
        The rows that the kernel is taken against, or None.
    run_
        The run's report, with its `trace_error`.
    """

    n_components: int = 2
    _: KW_ONLY
    sketch: str | None = None
    size: int | None = None
    kernel: str | None = None
    gamma: float | None = None
    degree: int = 2
    coef0: float = 1.0
    scale: bool = False
    unit_rows: bool = False
    random_state: Any = 0

    def fit(self, X: Any, y: Any = None) -> Self:
        if self.kernel is None and (self.scale or self.unit_rows or self.gamma is not None):
            raise InputError("gamma, scale and unit_rows need a kernel")
        task = SpsdTask(
            k=whole_number("n_components", self.n_components),
            sketch=str(self.sketch or ""),
            size=optional("size", self.size),
            kernel=None if self.kernel is None else parameters.kernel_from(self.kernel, self),
        )
        return self._adopt(self._execute(X if self.kernel else with_row_labels(X), task))

    def _adopt(self, result: Result) -> Self:
        super()._adopt(result)
        self.components_ = saved_array(result, "components", self.n_components_, None)
        self.eigenvalues_ = self.singular_values_
        return self


@with_parameters
class KernelPCA(_Spectral):
    """PCA in a kernel's feature space, of rows that may be spread over several sites.

    Parameters
    ----------
    n_components : int
    kernel : "polynomial" or "rbf"
        "fourier" and "fastfood" features make it "rbf".
    method : str or None
        The older spelling of both `features` and `sketch`. With none of the three, the polynomial
        kernel takes "craftmaps" features, and "rbf" takes landmark rows, which every site sees,
        until the eigenvalues are right.
    features : str or None
        Random features, which send no rows: "fourier" or "fastfood" for "rbf", and the others of
        `KernelRidge` for the polynomial kernel. Their eigenvalues are rough, and a warning says so.
    sketch : str or None
        "refined" takes landmark rows until the eigenvalues are right, for either kernel; or name a
        one-pass sketch of `SPSDSketch`. Both show those rows to every site.
    size : int or None
        How many features (default: 512, or 2,048 for "rbf"), or columns of the sketch (8 times
        `n_components`). With landmarks, a size also makes the sketch a one-pass one.
    eps, angle, max_bytes, masked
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
    lower_bounds_, landmarks_, run_
        As for `SPSDSketch`.
    """

    n_components: int = 2
    _: KW_ONLY
    kernel: str = "polynomial"
    method: str | None = None
    features: str | None = None
    sketch: str | None = None
    size: int | None = None
    eps: float = _USUAL_EPS
    angle: float | None = None
    max_bytes: int | None = None
    masked: bool = False
    gamma: float | None = None
    degree: int = 2
    coef0: float = 1.0
    scale: bool = False
    unit_rows: bool = False
    random_state: Any = 0

    def fit(self, X: Any, y: Any = None) -> Self:
        return self._adopt(self._execute(X, self._task()))

    def _method(self) -> str | None:
        kinds = {"features": METHODS, "sketch": (*SAMPLING, *MIXING, _REFINED)}
        kinds["method"] = METHODS + SAMPLING + MIXING
        given = {name: value for name in kinds if (value := getattr(self, name)) is not None}
        if len(given) > 1:
            raise InputError(f"give {' or '.join(given)}, not more than one of them")
        for name, value in given.items():
            if value not in kinds[name]:
                raise InputError(f"{name} is one of {', '.join(kinds[name])}, not {value!r}")
            return str(value)
        return "craftmaps" if self.kernel == "polynomial" else None

    def _task(self) -> SpsdTask | FeaturePcaTask:
        k = whole_number("n_components", self.n_components)
        kernel, size = (
            parameters.kernel_from(self.kernel, self),
            optional("size", self.size),
        )
        method = self._method()
        if method is None or method not in METHODS:
            if self.angle is not None or self.max_bytes is not None or self._is_masked():
                raise InputError(
                    "angle, max_bytes and masked need random features, such as features='fourier'"
                )
            if method == _REFINED and size:
                raise InputError("sketch='refined' chooses its own size; leave size out")
            sketch = "" if method in (None, _REFINED) else str(method)
            return SpsdTask(k=k, sketch=sketch, size=size, kernel=kernel, centre=True)
        if kernel.name == "rbf" and kernel_of(method) != "rbf":
            raise InputError(
                f"{method} features are for the polynomial kernel only; give kernel='polynomial', "
                "or features='fourier'"
            )
        kernel = parameters.kernel_of_features(method, self)
        features = parameters.features_from(method, size or usual_size(method))
        pca = LowRankTask(centre=True, k=k, eps=real_number("eps", self.eps))
        ask_for_components(pca, self.angle, None, chose_eps=self.eps != _USUAL_EPS)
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
    if not hasattr(run, "features"):
        sketch, size = (None, None) if getattr(run, "refined", False) else (run.sketch, run.size)
        if result.task == "spsd":
            return SPSDSketch._from_result(result, sketch=sketch, size=size, **params)
        if sketch is None and run.kernel["name"] == "polynomial":
            params["sketch"] = _REFINED  # left open, it would take features
        return KernelPCA._from_result(result, method=sketch, size=size, **params)
    features = parameters.saved_features(result).features
    params |= {"method": features.method, "size": features.size, "eps": run.eps}
    params |= {"angle": getattr(run, "angle", None), "masked": getattr(run, "masked", False)}
    return KernelPCA._from_result(result, **params)
