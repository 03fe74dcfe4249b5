"""`KernelRidge` and `KernelRidgeClassifier`."""

import dataclasses
import re
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np

from thinwire.arguments import flag, optional, real_number, with_parameters
from thinwire.estimator import Estimator
from thinwire.kernels import parameters
from thinwire.kernels.far_rows import FarRows
from thinwire.kernels.parameters import saved_array
from thinwire.kernels.targets import with_targets
from thinwire.models.versions import has_linear_part
from thinwire.python_terms import Terms
from thinwire.runs.result import Result, RunReport
from thinwire.sklearn_bases import ClassifierMixin, RegressorMixin
from thinwire.warning import warn
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.kernels.features import usual_size
from thinwire_common.v1.kernels_pb2 import RidgeTask


@with_parameters
class _Ridge(Estimator):
    _FLAGS: ClassVar[Terms] = {"--classify": "KernelRidgeClassifier"}

    size: int | None = 512
    _: KW_ONLY
    features: str = "craftmaps"
    up_size: int | None = None
    degree: int = 2
    gamma: float | None = 1.0
    coef0: float = 1.0
    scale: bool = False
    unit_rows: bool = False
    penalty: Any = None
    folds: int | None = None
    linear: bool = True
    masked: bool = False
    random_state: Any = 0

    def _task(self) -> RidgeTask:
        given = [] if self.penalty is None else np.ravel(self.penalty).tolist()
        size = usual_size(str(self.features)) if self.size is None else self.size
        return RidgeTask(
            kernel=parameters.kernel_of_features(str(self.features), self),
            features=parameters.features_from(self.features, size, self.up_size),
            penalties=[real_number("penalty", value) for value in given],
            folds=optional("folds", self.folds),
            allows_linear=flag("linear", self.linear),
        )

    def _adopt(self, result: Result) -> Self:
        self._map = parameters.saved_features(result)
        size, has_linear = self._map.features.size, has_linear_part(result.run)
        weights = saved_array(result, "weights", None, size + has_linear * result.run.shape[1])
        self.coef_ = weights[:, :size]
        self.linear_coef_ = weights[:, size:] if has_linear else None
        self.intercept_ = saved_array(result, "intercept", len(self.coef_))
        self._far_rows = FarRows.of(result, size, len(weights))
        self.penalty_ = float(result.run.penalty)
        return super()._adopt(result)

    def _outputs(self, X: Any) -> Array:
        outputs, far = self._outputs_and_far_count(X)
        if far and self._far_rows:
            warn(self._far_rows.note(far, len(outputs)))
        return outputs

    def _outputs_and_far_count(self, X: Any) -> tuple[Array, int]:
        rows, weights = self._new_data(X), np.atleast_2d(self.coef_)
        guard, kernel = self._far_rows, self._map.row_kernel
        products = self._map(rows, (np.vstack([weights, guard.probes]) if guard else weights).T)
        outputs, probed = products[:, : len(weights)] + self.intercept_, products[:, len(weights) :]
        if self.linear_coef_ is not None:
            outputs += kernel.times(rows, np.atleast_2d(self.linear_coef_).T)
        return outputs, guard.restrain(outputs, probed, rows, kernel) if guard else 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A model that the release fitted has no linear part, and tells no far rows."""
        later = {"linear_coef_": None, "_far_rows": None}
        super().__setstate__(later | state if "coef_" in state else state)


class KernelRidge(RegressorMixin, _Ridge):
    """Ridge regression on random features, in one pass over the sites' rows.

    Parameters
    ----------
    size : int or None
        How many features. None is the command line's default: 2,048 for the RBF kernel, or 512.
    features : str
        For the polynomial kernel: "craftmaps", "craftmaps-kar-karnick", "craftmaps-tensorsketch",
        "kar-karnick" or "tensorsketch". For the RBF kernel: "fourier" or "fastfood".
    gamma : float or None
        None is the command line's default: 1 / columns for the RBF kernel, and otherwise 1.
    linear : bool
        Unless a penalty is given, add a linear part where that lowers the cross-validated error.
    penalty : float, list of floats or None
        scikit-learn's `alpha`, or several to cross-validate. None tries a wide range.
    folds : int or None
        None is usually 5. 1 is generalised cross-validation, which sends one Hessian a site.
    up_size, degree, coef0, scale, unit_rows
        As the command line's flags of those names.
    masked : bool
        The coordinator sees only sums over three or more sites. There is then one fold.
    random_state : int, NumPy generator or None

    Attributes
    ----------
    coef_, intercept_
        The weights of the features, and the constant, which is not penalised.
    linear_coef_
        The weights of the columns, after any `scale` and `unit_rows`; or None.
    penalty_
        The penalty used.
    run_
        The run's report, with its `validation_error`.
    """

    def fit(self, X: Any, y: Any = None) -> Self:
        """For `Shards` in memory, `y` has an array for each site. Files name a target column."""
        data, _ = with_targets(X, y, classify=False)
        return self._adopt(self._execute(data, self._task()))

    def predict(self, X: Any) -> Array:
        """Warns of rows that lie far outside the training rows."""
        return self._predictions(self._outputs(X))

    def _predictions(self, outputs: Array) -> Array:
        return outputs[:, 0]

    def _adopt(self, result: Result) -> Self:
        super()._adopt(result)
        self.intercept_ = saved_array(result, "intercept", 1)[0]
        self.coef_ = self.coef_[0]
        if self.linear_coef_ is not None:
            self.linear_coef_ = self.linear_coef_[0]
        return self


@with_parameters
class KernelRidgeClassifier(ClassifierMixin, _Ridge):
    """`KernelRidge` on each bit of an error-correcting code; the nearest codeword is the class.

    `code_bits` is the length of a codeword. None gives the shortest code whose words are all
    equally far apart, up to 255 bits. `classes_` and `codewords_` join the attributes.
    """

    _: KW_ONLY
    code_bits: int | None = None

    def fit(self, X: Any, y: Any = None) -> Self:
        """As `KernelRidge.fit`. A site may lack some of the classes."""
        task = self._task()
        task.classify, task.code_bits = True, optional("code_bits", self.code_bits)
        data, values = with_targets(X, y, classify=True)
        result = self._execute(data, task)
        return self._adopt(_with_class_values(result, values) if values else result)

    def decision_function(self, X: Any) -> Array:
        """Agreement with each class's codeword; for two classes, the second's lead."""
        scores = self._agreement(self._outputs(X))
        return np.asarray(scores[:, 1] - scores[:, 0]) if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> Array:
        return self._predictions(self._outputs(X))

    def _predictions(self, outputs: Array) -> Array:
        return np.asarray(self.classes_[self._agreement(outputs).argmax(axis=1)])

    def _agreement(self, outputs: Array) -> Array:
        return np.asarray(outputs @ self.codewords_.T / self.codewords_.shape[1])

    def _adopt(self, result: Result) -> Self:
        super()._adopt(result)
        names = result.labels["classes"]
        self.codewords_ = saved_array(result, "codewords", len(names), len(self.coef_))
        whole = all(re.fullmatch("0|-?[1-9][0-9]{0,17}", name) for name in names)
        given = (result.arrays | result.labels).get("class_values")
        self.classes_ = np.array(
            given if given is not None else [*map(int, names)] if whole else names
        )
        if self.classes_.shape != (len(names),):
            raise InputError("the model's class_values do not fit its classes")
        return self


def _with_class_values(result: Result, values: dict[str, Any]) -> Result:
    """So that predictions have the type of the caller's `y`, also after saving."""
    classes = np.array([values[name] for name in result.labels["classes"]])
    if classes.dtype.kind == "U":
        return dataclasses.replace(
            result, labels=result.labels | {"class_values": classes.tolist()}
        )
    return dataclasses.replace(result, arrays=result.arrays | {"class_values": classes})


def _given_penalty(run: RunReport) -> float | list[float] | None:
    """The parameter, so that a refit chooses afresh where the first fit did."""
    if len(run.penalties) == 1:
        return float(run.penalty)
    return list(run.penalties) if getattr(run, "penalties_given", False) else None


def from_result(result: Result) -> KernelRidge | KernelRidgeClassifier:
    features, run = parameters.saved_features(result).features, result.run
    params = parameters.saved_parameters(result) | {"features": features.method}
    params |= {"size": features.size, "penalty": _given_penalty(run), "folds": run.folds}
    params["linear"] = getattr(run, "linear", True)
    params["masked"] = getattr(run, "masked", False)
    if features.method.startswith("craftmaps"):
        params["up_size"] = features.up_size
    if "classes" in result.labels:
        return KernelRidgeClassifier._from_result(result, code_bits=run.code_bits, **params)
    return KernelRidge._from_result(result, **params)
