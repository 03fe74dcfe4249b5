"""`NMF`, after scikit-learn's class of that name."""

import numbers
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from thinwire.arguments import whole_number, with_parameters
from thinwire.estimator import Transformer
from thinwire.runs.result import Result
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods import nonnegative
from thinwire_common.v1.selection_pb2 import GeneralNmfTask
from thinwire_data.centred import centred


@with_parameters
class NMF(Transformer):
    """A ~ W @ components_ in least squares, with both factors non-negative. W stays at the sites.

    The fit stops when an iteration lowers the squared error by less than the part `tol`, or after
    `max_iter`. With `masked`, the coordinator sees only sums over the sites, at least three.

    Fitted: `components_` (H, with rows of about length 1), `reconstruction_err_` or `error_`,
    `relative_error_`, `n_components_`, `n_iter_` and `run_`.
    """

    _POSITIVE_ONLY = True

    n_components: int = 2
    _: KW_ONLY
    tol: float = 1e-4
    max_iter: int = 200
    masked: bool = False
    random_state: Any = 0

    def fit(self, X: Any, y: Any = None) -> Self:
        if not (isinstance(self.tol, numbers.Real) and 0 < float(self.tol) < 1):
            raise InputError(f"tol must be above 0 and below 1, not {self.tol!r}")
        task = GeneralNmfTask(
            k=whole_number("n_components", self.n_components),
            iterations=whole_number("max_iter", self.max_iter),
            tolerance=float(self.tol),
        )
        return self._adopt(self._execute(X, task))

    def transform(self, X: Any) -> Array:
        """W: each row's best non-negative weights for the components."""
        matrix, components = self._new_data(X), self.components_
        if (least := (matrix.data if sp.issparse(matrix) else matrix).min(initial=0)) < 0:
            raise InputError(f"X holds {least:g}. Negative values in data rule out NMF")
        if not matrix.shape[0]:
            return np.zeros((0, len(components)))
        products = centred(matrix, None, None, np.float64).times(components.T)
        return nonnegative.solve(components @ components.T, products.T).T

    def inverse_transform(self, X: Any) -> Array:
        """Whole rows, from their weights."""
        return np.asarray(self._new_scores(X) @ self.components_)

    def _adopt(self, result: Result) -> Self:
        super()._adopt(result)
        run, self.components_ = result.run, result.arrays["H"]
        if self.components_.shape != (run.k, self.n_features_in_) or self.components_.min() < 0:
            raise InputError("its H has the wrong shape, or a negative entry")
        self.n_components_ = self._n_features_out = run.k
        self.reconstruction_err_ = self.error_ = run.error
        self.relative_error_, self.n_iter_ = run.relative_error, run.iterations
        return self
