"""`CX` and `SeparableNMF`: some of the matrix's columns, and how to mix them into all."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np

from thinwire.arguments import optional, whole_number, with_parameters
from thinwire.inputs import tables
from thinwire.python_terms import Terms
from thinwire.runs.result import Result
from thinwire.selection.nmf import NMF
from thinwire.selection.picker import Picker
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.v1.selection_pb2 import CxTask, NmfTask


class _Factors(Picker):
    _RIGHT_FACTOR: str

    def inverse_transform(self, X: Any) -> Array:
        """Whole rows, from their entries in the chosen columns."""
        self._fitted()
        chosen = tables.as_matrix(X, "X")
        if chosen.shape[1] != len(self.columns_):
            raise InputError(
                f"X has {chosen.shape[1]} columns, and the model chose {len(self.columns_)}"
            )
        return np.asarray(chosen @ self.components_)

    def _adopt(self, result: Result) -> Self:
        super()._adopt(result)
        self.components_ = result.arrays[self._RIGHT_FACTOR]
        if self.components_.shape != (len(self.columns_), self.n_features_in_):
            raise InputError(f"its {self._RIGHT_FACTOR} has the wrong shape")
        return self


@with_parameters
class CX(_Factors):
    """A ~ A[:, columns_] @ components_, with columns drawn by their leverage scores.

    `n_components` is the rank k of the scores, and `n_columns` how many are drawn: 4k if None.
    Fitted: `columns_`, `column_labels_`, `components_`, `leverage_scores_`, `error_`,
    `relative_error_` and `run_`.
    """

    _RIGHT_FACTOR = "coefficients"
    _FLAGS: ClassVar[Terms] = {"--count": "n_columns"}

    n_components: int = 2
    _: KW_ONLY
    n_columns: int | None = None
    random_state: Any = 0

    def fit(self, X: Any, y: Any = None) -> Self:
        count = optional("n_columns", self.n_columns)
        task = CxTask(k=whole_number("n_components", self.n_components), count=count)
        return self._adopt(self._execute(X, task))

    def _adopt(self, result: Result) -> Self:
        self.leverage_scores_ = result.arrays["leverage"]
        return super()._adopt(result)


@with_parameters
class SeparableNMF(_Factors):
    """A ~ A[:, columns_] @ components_, with `components_` (H) non-negative.

    Fitted: `columns_`, `column_labels_`, `components_`, `error_`, `relative_error_` and `run_`.
    """

    _RIGHT_FACTOR = "H"
    _FLAGS: ClassVar[Terms] = {"--general": "NMF"}
    _POSITIVE_ONLY = True

    n_components: int = 2

    def fit(self, X: Any, y: Any = None) -> Self:
        task = NmfTask(k=whole_number("n_components", self.n_components))
        return self._adopt(self._execute(X, task))


def from_result(result: Result) -> CX | SeparableNMF | NMF:
    run = result.run
    if result.task == "cx":
        return CX(run.k, n_columns=len(run.columns), random_state=run.seed)._adopt(result)
    if not getattr(run, "general", False):
        return SeparableNMF(run.k)._adopt(result)
    options = {"tol": run.tol, "max_iter": run.max_iterations, "masked": run.masked}
    return NMF(run.k, **options, random_state=run.seed)._adopt(result)
