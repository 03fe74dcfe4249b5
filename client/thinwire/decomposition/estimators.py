"""`PCA` and `TruncatedSVD`, after scikit-learn's classes of those names."""

import dataclasses
import numbers
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from thinwire.arguments import as_seed, flag, whole_number, with_parameters
from thinwire.decomposition import rank_search
from thinwire.decomposition.accuracy import ask_for_components, roughness_advice
from thinwire.estimator import Transformer, checked
from thinwire.inputs import tables
from thinwire.models.components import Components
from thinwire.runs.result import Result
from thinwire.warning import warn
from thinwire_common.arrays import Array, dense
from thinwire_common.errors import InputError
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_data.projection import Projection

_DEFAULT_EPS = 0.01


@with_parameters
class _LowRank(Transformer):
    n_components: int | float | None = None
    _: KW_ONLY
    angle: float | None = None
    start: Any = None
    eps: float = _DEFAULT_EPS
    protocol: str = "auto"
    scale: bool = False
    certify: bool = False
    rounding: str = "auto"
    max_bytes: int | None = None
    masked: bool = False
    random_state: Any = 0

    def fit(self, X: Any, y: Any = None) -> Self:
        """`X` is an array, sparse matrix, DataFrame, Dask array, `Shards` or cluster's dataset."""
        task, wanted = self._task(), self.n_components
        budget = (
            None if self.max_bytes is None else whole_number("max_bytes", self.max_bytes, 1, 63)
        )
        if isinstance(wanted, numbers.Integral):
            task.k = whole_number("n_components", wanted)
            return self._adopt_advising(task, self._execute(X, task))
        if not (wanted is None or (isinstance(wanted, numbers.Real) and 0 < float(wanted) < 1)):
            raise InputError(
                "n_components is a whole number, a fraction of the variance between 0 and 1, "
                f"or None for all; not {wanted!r}"
            )
        seed = as_seed(self.random_state)
        return self._adopt_advising(
            task, rank_search.search(checked(X), task, wanted, seed, budget, self._is_masked())
        )

    def transform(self, X: Any) -> Any:
        """Each row's scores. A Dask array gives a Dask array, which is computed when asked for."""
        projection = self._components().projection()
        if tables.is_dask(X):
            return _lazily(projection, self._new_dask_data(X))
        matrix = self._new_data(X)
        return projection(matrix).astype(_precision(matrix), copy=False)

    def inverse_transform(self, X: Any) -> Array:
        """The rows that have these scores, in the data's own units."""
        components, scores = self._components(), dense(self._new_scores(X))
        return components.restore(scores).astype(_precision(scores), copy=False)

    def _task(self) -> LowRankTask:
        if isinstance(self.eps, bool) or not isinstance(self.eps, numbers.Real):
            raise InputError(f"eps must be a number, not {self.eps!r}")
        if self.rounding not in ("auto", "none"):
            raise InputError(f"rounding is 'auto' or 'none', not {self.rounding!r}")
        task = LowRankTask(
            eps=float(self.eps),
            protocol=str(self.protocol),
            scale=flag("scale", self.scale),
            certify=flag("certify", self.certify),
            lossless=self.rounding == "none",
        )
        start = self.start._fitted() if isinstance(self.start, _LowRank) else self.start
        ask_for_components(task, self.angle, start, chose_eps=self.eps != _DEFAULT_EPS)
        return task

    def _adopt_advising(self, task: LowRankTask, result: Result) -> Self:
        if advice := roughness_advice(task, self.max_bytes, result.run, "angle=1"):
            warn(advice)
        return self._adopt(result)

    def _adopt(self, result: Result) -> Self:
        model = Components.of(result)
        self.components_, self.mean_, self.scale_ = model.vectors, model.mean, model.scale
        self.singular_values_ = result.arrays["singular_values"]
        self.explained_variance_ = model.variances
        self.explained_variance_ratio_ = np.array(result.run.explained_variance_ratio, float)
        self.n_components_ = self._n_features_out = len(model.vectors)
        self.n_samples_ = int(result.run.shape[0])
        return super()._adopt(result)

    def _fitted(self) -> Result:
        """With the attributes as they stand: users do flip a component's sign by hand."""
        result = super()._fitted()
        own = {"components": self.components_, "mean": self.mean_, "scale": self.scale_}
        arrays = {name: a for name, a in (result.arrays | own).items() if name != "whiten"}
        if flag("whiten", getattr(self, "whiten", False)):
            arrays["whiten"] = np.array(True)
        return dataclasses.replace(result, arrays=arrays)

    def _components(self) -> Components:
        return Components.of(self._fitted())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


@with_parameters
class PCA(_LowRank):
    """Principal components of a matrix that may be spread over several sites.

    Parameters
    ----------
    n_components : int, float or None
        How many; or the fraction of the variance to exceed; or None for all.
    whiten : bool
        Give each score unit variance.
    angle : float or None
        Asks for every component within this many degrees of the true one, or named as tied.
    start : path, fitted estimator or None
        An earlier model to begin from. Columns are matched by name, and its signs are kept.
    eps : float
        Asks for a residual within 1 + eps times the best; 0 asks for working precision.
    protocol, scale, certify, rounding, max_bytes
        As the command line's flags of those names.
    masked : bool
        The coordinator sees only sums over the sites, of which there must be three or more.
    random_state : int, NumPy generator or None
        None draws a seed, which `run_.seed` records.

    Attributes
    ----------
    components_, singular_values_, explained_variance_, explained_variance_ratio_, mean_,
    noise_variance_, n_components_, n_samples_, n_features_in_, feature_names_in_
        As in scikit-learn.
    scale_
        What each column was divided by.
    run_
        The run's report: its bytes, rounds, residual, and each component's estimated angle.
    """

    _: KW_ONLY
    whiten: bool = False

    def _task(self) -> LowRankTask:
        flag("whiten", self.whiten)
        task = super()._task()
        task.centre = True
        return task

    def _adopt(self, result: Result) -> Self:
        super()._adopt(result)
        left_out = min(result.run.shape) - self.n_components_
        degrees = left_out * (self.n_samples_ - 1)
        self.noise_variance_ = float(result.run.residual) / degrees if degrees else 0.0
        return self


@with_parameters
class TruncatedSVD(_LowRank):
    """The top right singular vectors, without centring. Parameters are as for `PCA`.

    As in scikit-learn, `explained_variance_` is the variance of the scores about their own mean.
    A fractional `n_components` is a fraction of the matrix's sum of squares.
    """

    n_components: int | float | None = 2

    def _task(self) -> LowRankTask:
        task = super()._task()
        task.with_score_variance = True
        return task

    def _adopt(self, result: Result) -> Self:
        super()._adopt(result)
        if hasattr(result.run, "score_variance"):
            self.explained_variance_ = np.array(result.run.score_variance, float)
            self.explained_variance_ratio_ = np.array(result.run.score_variance_ratio, float)
        return self


def from_result(result: Result) -> PCA | TruncatedSVD:
    model, run = Components.of(result), result.run
    params = {
        "n_components": len(model.vectors),
        "eps": run.eps,
        "angle": getattr(run, "angle", None),
        "scale": bool((model.scale != 1).any()),
        "random_state": run.seed,
    }
    if result.task == "pca":
        return PCA._from_result(result, whiten=model.whiten, **params)
    return TruncatedSVD._from_result(result, **params)


def _lazily(projection: Projection, array: Any) -> Any:
    precision = _precision(array)
    return array.map_blocks(
        lambda block: projection(tables.as_matrix(block, "a block of X")).astype(precision),
        chunks=(array.chunks[0], (len(projection.weights),)),
        meta=np.empty((0, 0), precision),
    )


def _precision(matrix: Any) -> type[np.floating[Any]]:
    return np.float32 if matrix.dtype == np.float32 else np.float64
