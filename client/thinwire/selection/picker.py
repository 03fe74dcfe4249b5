"""What the estimators share whose model is a list of columns."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from thinwire.estimator import Transformer
from thinwire.models.model_file import write_model
from thinwire.runs.result import Result
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError


class Picker(Transformer):
    """In these models `columns` are indices, and the columns' names are `column_names`."""

    def transform(self, X: Any) -> Any:
        """The chosen columns of `X`."""
        return self._new_data(X)[:, self.columns_]

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> Array:
        return np.asarray(self._input_names(input_features)[self.columns_])

    def save(self, path: str | os.PathLike[str]) -> None:
        result = self._fitted()
        labels = {name: texts for name, texts in result.labels.items() if name != "columns"}
        write_model(path, dataclasses.replace(result, labels=labels))

    def _adopt(self, result: Result) -> Self:
        names = result.labels.get("column_names")
        labels = result.labels | ({"columns": names} if names else {})
        super()._adopt(dataclasses.replace(result, labels=labels))
        self.error_ = result.run.error
        self.relative_error_ = result.run.relative_error
        if "columns" in result.arrays:
            self.columns_ = checked_indices(result.arrays["columns"], self.n_features_in_)
            self.column_labels_ = result.labels.get("column_labels")
        return self


def checked_indices(indices: Array, bound: int) -> Array:
    """A model file may have been altered."""
    is_list = indices.ndim == 1 and indices.dtype.kind in "iu"
    if not is_list or np.any((indices < 0) | (indices >= bound)):
        raise InputError("its indices are not places in the matrix")
    return indices
