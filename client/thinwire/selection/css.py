"""`ColumnSubsetSelection`: columns, or rows, that explain the rest in a robust norm."""

import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from thinwire.arguments import drawn_seed, optional, whole_number, with_parameters
from thinwire.estimator import checked, with_row_labels
from thinwire.inputs import tables
from thinwire.inputs.shards import Shards
from thinwire.models.preparation import has_steps
from thinwire.runs.cluster import Dataset
from thinwire.runs.result import Result
from thinwire.selection.picker import Picker, checked_indices
from thinwire.selection.streaming import Selector, out_of_range
from thinwire.sklearn_bases import NotFittedError
from thinwire.warning import warn
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.methods.subsets.regression import Regression
from thinwire_common.v1.selection_pb2 import CssTask

_COUNTERPARTS = {
    "columns_": "rows_",
    "column_labels_": "row_labels_",
    "rows_": "columns_",
    "row_labels_": "column_labels_",
}


@with_parameters
class ColumnSubsetSelection(Picker):
    """Chooses `n_components` columns whose span fits the matrix in the entrywise l_p norm.

    `partition="rows"` chooses rows instead. None follows the partition of `Shards` or a dataset,
    and chooses columns of one matrix and of the blocks of `partial_fit`.

    Fitted: `columns_` and `column_labels_`, or `rows_` and `row_labels_`; `vectors_`, the chosen
    ones as rows; `error_` and `relative_error_`, which are None without `evaluate`; and `run_`.
    """

    n_components: int = 2
    _: KW_ONLY
    p: float = 1.0
    method: str = "greedy"
    partition: str | None = None
    coreset_size: int | None = None
    evaluate: bool = False
    random_state: Any = 0

    def fit(self, X: Any, y: Any = None) -> Self:
        result = self._execute(self._as_shards(X), self._task())
        self._forget()
        vars(self).pop("_selector", None)
        return self._adopt(result)

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Take the matrix's next columns, or under `partition="rows"` its next rows.

        Memory grows with the logarithm of their number. The choice is made when it is asked for.
        """
        task, selector = self._task(), vars(self).get("_selector")
        if task.evaluate:
            raise InputError("evaluate needs a second pass, which partial_fit does not have")
        if selector is None and "_result" in vars(self):
            raise InputError("partial_fit cannot continue from fit or load; use a new estimator")
        if selector and (selector.task, selector.axis) != (task, self._axis()):
            raise InputError("the parameters have changed since the first partial_fit")
        block, labels = self._next_vectors(X, selector)
        if selector is None:
            axis, seed = self._axis(), drawn_seed(self.random_state)
            names = tables.column_names(X) if axis == "rows" else None
            selector = self._selector = Selector(task, axis, block.shape[1], seed, names)
            # Every block's names would take memory in proportion to the stream.
            self._first_names: set[str] = set(labels or ())
            self._row_order: list[str] | None = None
        selector.add(block, labels)
        if selector.axis == "columns":
            self._row_order = self._row_order or tables.index_labels(X)
        self._forget()
        return self

    def transform(self, X: Any) -> Any:
        """The chosen columns of `X`; or each row's l_p coefficients on the chosen rows."""
        result = self._fitted()
        if "rows" in result.arrays:
            return Regression(result.arrays["vectors"], result.run.p).solve(self._new_data(X))[0]
        chosen = None if has_steps(result.run) else self._named_choice()
        if chosen and tables.column_names(X):
            return tables.as_matrix(tables.select_columns(X, chosen, lambda _: None), "X")
        return super().transform(X)

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> Array:
        if "rows" in self._fitted().arrays:
            self._input_names(input_features)
            names = self.row_labels_ or [f"row{index}" for index in self.rows_]
            return np.array(names, dtype=object)
        if input_features is None and self._named_choice():
            return np.array(self.column_labels_, dtype=object)
        return super().get_feature_names_out(input_features)

    def __getattr__(self, name: str) -> Any:
        """After `partial_fit`, the first look at a fitted attribute makes the choice."""
        selector, is_fitted_name = vars(self).get("_selector"), name[0] != "_" and name[-1] == "_"
        if selector and "_result" not in vars(self) and (is_fitted_name or name == "_result"):
            if selector.count < selector.task.k:
                raise NotFittedError(
                    f"{selector.task.k} {selector.axis} are to be chosen, and partial_fit has "
                    f"seen only {selector.count}"
                )
            return getattr(self._adopt(selector.result()), name)
        if "_result" in vars(self) and name in _COUNTERPARTS:
            raise AttributeError(
                f"this model chose {self._result.run.partition}, so it has "
                f"{_COUNTERPARTS[name]} and no {name}; the partition decides which"
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _task(self) -> CssTask:
        if isinstance(self.p, bool) or not isinstance(self.p, numbers.Real):
            raise InputError(f"p must be a number from 1 to 2, not {self.p!r}")
        if self.partition not in (None, "columns", "rows"):
            raise InputError(f"partition is None, 'columns' or 'rows', not {self.partition!r}")
        return CssTask(
            k=whole_number("n_components", self.n_components),
            p=float(self.p),
            method=str(self.method),
            coreset_size=optional("coreset_size", self.coreset_size),
            evaluate=bool(self.evaluate),
        )

    def _axis(self) -> str:
        """What is chosen from one matrix, or from blocks."""
        return self.partition or "columns"

    def _as_shards(self, data: Any) -> Any:
        if not isinstance(data, Shards | Dataset):
            table = with_row_labels(data) if self._axis() == "rows" else checked(data)
            return Shards([table], self._axis())
        if self.partition not in (None, data.partition):
            raise InputError(
                f"partition={self.partition!r} asks for {self.partition}, but the data's "
                f"partition is {data.partition!r}; sites choose among what they hold whole"
            )
        return with_row_labels(data)

    def _next_vectors(self, data: Any, selector: Selector | None) -> tuple[Block, list[str] | None]:
        if isinstance(data, Shards | Dataset):
            raise InputError("partial_fit takes one block at a time; fit takes shards")
        of_rows = self._axis() == "rows"
        if selector and not of_rows:
            data = self._continuing(data)
        data = tables.select_columns(data, selector.names if selector else None, warn)
        block = tables.as_matrix(data, "X")
        if place := out_of_range(block):
            raise InputError(f"X: the value in row {place[0]}, column {place[1]} is too large")
        if not of_rows:
            block = block.T if isinstance(block, np.ndarray) else block.T.tocsr()
        if not block.shape[1] or (selector and block.shape[1] != selector.length):
            what = "features" if of_rows else "rows"
            raise InputError(
                f"X has {block.shape[1]} {what}, but {type(self).__name__} is expecting "
                f"{selector.length if selector else 'at least 1'} {what} as input"
            )
        return block, tables.row_labels(data) if of_rows else tables.column_names(data)

    def _continuing(self, data: Any) -> Any:
        """Further columns, with their rows in the order of the earlier ones."""
        advice = 'if its rows are further rows, use partition="rows"'
        if repeated := self._first_names.intersection(tables.column_names(data) or ()):
            raise InputError(f"partial_fit has had a column {min(repeated)!r} already; {advice}")
        labels, order = tables.index_labels(data), self._row_order
        if not labels or not order or labels == order:
            return data
        places = {label: place for place, label in enumerate(labels)}
        if len(places) < len(labels) or sorted(labels) != sorted(order):
            raise InputError(f"X's index does not match that of the earlier columns; {advice}")
        return data.iloc[[places[label] for label in order]]

    def _named_choice(self) -> list[str] | None:
        labels = self.column_labels_
        return labels if labels and all(labels) and len(set(labels)) == len(labels) else None

    def _forget(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_") or name == "_result"]:
            delattr(self, name)

    def _adopt(self, result: Result) -> Self:
        super()._adopt(result)
        if "rows" in result.arrays:
            self.rows_ = checked_indices(result.arrays["rows"], result.run.shape[0])
            self.row_labels_ = result.labels.get("row_labels")
            if result.arrays["vectors"].shape != (len(self.rows_), self.n_features_in_):
                raise InputError("its vectors have the wrong shape")
        elif "columns" not in result.arrays:
            raise InputError("it has neither columns nor rows")
        self.vectors_ = result.arrays.get("vectors")
        return self


def from_result(result: Result) -> ColumnSubsetSelection:
    run = result.run
    model = ColumnSubsetSelection(run.k, p=run.p, method=run.method, partition=run.partition)
    model.coreset_size, model.random_state = run.coreset_size, run.seed
    model.evaluate = run.error is not None
    return model._adopt(result)
