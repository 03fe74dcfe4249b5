"""What every estimator shares: a run's result as fitted state, and new data lined up with it."""

import dataclasses
import inspect
import os
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from google.protobuf.message import Message

from thinwire.arguments import as_seed, flag
from thinwire.inputs import tables
from thinwire.inputs.shards import Shards
from thinwire.models.model_file import write_model
from thinwire.models.preparation import Preparation, has_steps
from thinwire.python_terms import Terms, in_python_terms
from thinwire.runs import running
from thinwire.runs.cluster import Dataset
from thinwire.runs.result import Result
from thinwire.sklearn_bases import BaseEstimator, NotFittedError, TransformerMixin
from thinwire.warning import warn
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_data.labels.spelling import as_name
from thinwire_data.prepare.blocks import gathered
from thinwire_data.sources import dask_arrays
from thinwire_data.table import Table


class Estimator(BaseEstimator):
    """A subclass is declared `with_parameters`, and its `fit` ends with `self._adopt(result)`."""

    # For errors and notes: the flags whose parameters have other names.
    _FLAGS: ClassVar[Terms] = {}
    _POSITIVE_ONLY: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, in_python_terms(member))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file that `--out` writes, and `thinwire.load` reads."""
        write_model(path, self._fitted())

    @classmethod
    def _from_result(cls, result: Result, **params: Any) -> Self:
        return cls(**params)._adopt(result)

    def _execute(self, data: Any, task: Message) -> Result:
        """Honours the parameters `random_state`, `max_bytes` and `masked`, where it has them."""
        seed = as_seed(getattr(self, "random_state", 0))
        return running.execute(
            checked(data), task, seed, getattr(self, "max_bytes", None), masked=self._is_masked()
        )

    def _is_masked(self) -> bool:
        return flag("masked", getattr(self, "masked", False))

    def _adopt(self, result: Result) -> Self:
        """Become the model in `result`. Subclasses extend this with their own attributes."""
        self._result = result
        self.run_ = result.run
        if shape := getattr(result.run, "shape", None):
            self.n_features_in_ = int(shape[1])
        vars(self).pop("feature_names_in_", None)
        if columns := result.labels.get("columns"):
            self.feature_names_in_ = np.array(columns, dtype=object)
        return self

    def _fitted(self) -> Result:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"this {type(self).__name__} is not fitted yet; call fit first")
        return self._result

    def _new_data(self, data: Any) -> Block:
        """A finite NumPy or CSR array with the model's columns, matched by name if it has names."""
        columns = self._fitted().labels.get("columns")
        if isinstance(data, Shards | Dataset):
            raise InputError(
                f"{type(self).__name__} applies to one matrix at a time; rows that are held at "
                "several sites are scored there, by `thinwire transform`"
            )
        if has_steps(self._result.run):
            table = tables.as_table(data, "X", match_rows=False)
            assert isinstance(table, Table)
            return gathered(self._preparation().repeat(table, "same", warn).source)
        return self._of_width(tables.as_matrix(tables.select_columns(data, columns, warn), "X"))

    def _new_dask_data(self, data: Any) -> Any:
        """As `_new_data`, but lazy: a Dask array whose values have not been looked at."""
        selected = tables.select_columns(data, self._fitted().labels.get("columns"), warn)
        array = self._of_width(dask_arrays.whole_rows(selected, "X"))
        if not has_steps(self._result.run):
            return array
        finish, dtype = self._preparation().finish, np.result_type(array.dtype, np.float32)
        return array.map_blocks(
            lambda block: gathered(finish(Table(block, "a block of X")).source),
            meta=np.empty((0, 0), dtype),
        )

    def _preparation(self) -> Preparation:
        preparation = Preparation.of(self._fitted(), self.n_features_in_)
        return dataclasses.replace(preparation, advice="give it the columns that the fit was given")

    def _of_width(self, matrix: Any) -> Any:
        if matrix.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {matrix.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input"
            )
        return matrix

    def _input_names(self, input_features: Sequence[str] | None = None) -> Array:
        """The columns' names, for `get_feature_names_out`: x0, x1, ... if they have none."""
        known = self._fitted().labels.get("columns")
        if input_features is None:
            return np.array(known or [f"x{j}" for j in range(self.n_features_in_)], dtype=object)
        given = list(map(as_name, input_features))
        # scikit-learn calls columns x0, x1, ... where their names are not text.
        are_stand_ins = all(name[:1] == "x" and name[1:].isdigit() for name in given)
        if known and given != known and not (are_stand_ins and set(given).isdisjoint(known)):
            raise InputError("input_features is not equal to feature_names_in_")
        if len(input_features) != self.n_features_in_:
            raise InputError(
                f"input_features should have length equal to number of features "
                f"({self.n_features_in_}), got {len(input_features)}"
            )
        return np.array(input_features, dtype=object)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle lacks the parameters that were added after it was written."""
        parameters = inspect.signature(type(self)).parameters.values()
        vars(self).update({p.name: p.default for p in parameters if p.default is not p.empty})
        vars(self).update(state)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_result")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.positive_only = True, self._POSITIVE_ONLY
        return tags


class Transformer(TransformerMixin, Estimator):
    """A subclass has `fit` and `transform`, and sets `_n_features_out` in `_adopt`."""

    _n_features_out: int

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        if isinstance(X, Shards) and len(X.pieces) == 1 and not X._are_files:
            return self.fit(X, y).transform(X.pieces[0])  # type: ignore[attr-defined]
        if isinstance(X, Shards | Dataset):
            raise InputError(
                "the sites' rows stay at the sites, so fit_transform has none to return; "
                "call fit, and then transform on the rows that you hold"
            )
        return self.fit(X, y).transform(X)  # type: ignore[attr-defined]

    def _new_scores(self, X: Any) -> Block:
        """The argument of `inverse_transform`."""
        self._fitted()
        scores, width = tables.as_matrix(X, "X"), self._n_features_out
        if scores.shape[1] != width:
            raise InputError(f"X has {scores.shape[1]} columns, and the model {width} components")
        return scores

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> Array:
        self._input_names(input_features)
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}{j}" for j in range(self._n_features_out)], dtype=object)


def checked(data: Any) -> Any:
    """The argument of `fit`; one matrix is checked here, in scikit-learn's terms."""
    if isinstance(data, Shards | Dataset):
        return data
    return tables.whole_table(data, "X")


def with_row_labels(data: Any) -> Any:
    """The argument of `fit`, for the few tasks that need the index of stacked DataFrames."""
    if isinstance(data, Dataset):
        return data
    if not isinstance(data, Shards):
        table, labels = checked(data), tables.row_labels(data)
        return (
            dataclasses.replace(table, rows=labels)
            if isinstance(table, Table) and labels
            else table
        )
    if data.partition != "rows" or data._are_files:
        return data
    pieces = [
        tables.as_table(piece, f"site{number}", match_rows=bool(tables.row_labels(piece)))
        for number, piece in enumerate(data.pieces, 1)
    ]
    return Shards(pieces, "rows", match=data.match)._like(data)
