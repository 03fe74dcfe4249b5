"""`ColumnSubsetSelection`: columns, or rows, that explain the rest in a robust norm."""

import numbers
import secrets
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from thinwire import tables
from thinwire.cluster import Dataset
from thinwire.estimator import as_seed, checked, whole_number
from thinwire.result import Result
from thinwire.selection.picker import Picker, checked_indices
from thinwire.selection.streaming import Selector, out_of_range
from thinwire.shards import Shards
from thinwire.sklearn_bases import NotFittedError
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.selection.regression import Regression
from thinwire_common.v1.selection_pb2 import CssTask


class ColumnSubsetSelection(Picker):
    """Chooses `n_components` columns whose span fits the matrix in the entrywise l_p norm.

    `Shards` and datasets under a rows partition have rows chosen instead. For one matrix, and for
    the blocks of `partial_fit`, `partition` says which.

    Fitted: `columns_` and `column_labels_`, or `rows_` and `row_labels_`; `vectors_`, the chosen
    ones as rows; `error_` and `relative_error_`, which are None without `evaluate`; and `run_`.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        p: float = 1.0,
        method: str = "greedy",
        partition: str = "columns",
        coreset_size: int | None = None,
        evaluate: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.p = p
        self.method = method
        self.partition = partition
        self.coreset_size = coreset_size
        self.evaluate = evaluate
        self.random_state = random_state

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
        if selector and (selector.task, selector.axis) != (task, self.partition):
            raise InputError("the parameters have changed since the first partial_fit")
        block, labels = self._next_vectors(X, selector)
        if selector is None:
            seed = as_seed(self.random_state)
            names = tables.column_names(X) if self.partition == "rows" else None
            seed = secrets.randbits(32) if seed is None else seed
            selector = self._selector = Selector(task, self.partition, block.shape[1], seed, names)
        selector.add(block, labels)
        self._forget()
        return self

    def transform(self, X: Any) -> Any:
        """The chosen columns of `X`; or each row's l_p coefficients on the chosen rows."""
        result = self._fitted()
        if "rows" in result.arrays:
            return Regression(result.arrays["vectors"], result.run.p).solve(self._new_data(X))[0]
        if (chosen := self._named_choice()) and tables.column_names(X):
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
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _task(self) -> CssTask:
        if isinstance(self.p, bool) or not isinstance(self.p, numbers.Real):
            raise InputError(f"p must be a number from 1 to 2, not {self.p!r}")
        if self.partition not in ("columns", "rows"):
            raise InputError(f"partition is 'columns' or 'rows', not {self.partition!r}")
        size = self.coreset_size
        return CssTask(
            k=whole_number("n_components", self.n_components),
            p=float(self.p),
            method=str(self.method),
            coreset_size=0 if size is None else whole_number("coreset_size", size),
            evaluate=bool(self.evaluate),
        )

    def _as_shards(self, data: Any) -> Any:
        """Stacked DataFrames keep their row labels, which other tasks have no use for."""
        if not isinstance(data, Shards | Dataset):
            labelled = self.partition == "rows" and _row_labels(data)
            data = Shards([data if labelled else checked(data)], self.partition)
        if isinstance(data, Dataset) or data.partition != "rows" or data._are_files:
            return data
        pieces = [
            tables.as_table(piece, f"site{number}", match_rows=bool(_row_labels(piece)))
            for number, piece in enumerate(data.pieces, 1)
        ]
        return Shards(pieces, "rows", match=data.match)

    def _next_vectors(self, data: Any, selector: Selector | None) -> tuple[Block, list[str] | None]:
        if isinstance(data, Shards | Dataset):
            raise InputError("partial_fit takes one block at a time; fit takes shards")
        of_rows = self.partition == "rows"
        data = tables.select_columns(data, selector.names if selector else None, warnings.warn)
        block = tables.as_matrix(data, "X")
        if place := out_of_range(block):
            raise InputError(f"X: the value in row {place[0]}, column {place[1]} is too large")
        if not of_rows:
            block = block.T if isinstance(block, np.ndarray) else block.T.tocsr()
            self._check_row_order(data, is_first=selector is None)
        if not block.shape[1] or (selector and block.shape[1] != selector.length):
            raise InputError(
                f"X has {block.shape[1]} {'columns' if of_rows else 'rows'}, and partial_fit is "
                f"expecting {selector.length if selector else 'at least 1'}"
            )
        return block, _row_labels(data) if of_rows else tables.column_names(data)

    def _check_row_order(self, data: Any, is_first: bool) -> None:
        labels = _row_labels(data)
        if is_first:
            self._row_order = labels
        elif labels and self._row_order and labels != self._row_order:
            raise InputError("X's rows are labelled differently from the first block's; reindex it")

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

    @classmethod
    def _restored(cls, result: Result) -> Self:
        run = result.run
        model = cls(run.k, p=run.p, method=run.method, partition=run.partition)
        model.coreset_size, model.random_state = run.coreset_size, run.seed
        model.evaluate = run.error is not None
        return model._adopt(result)


def _row_labels(data: Any) -> list[str] | None:
    """A DataFrame's index, unless pandas only numbered the rows from 0."""
    index = data.index if hasattr(data, "iloc") and not tables.is_dask(data) else None
    if index is None or (
        type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    ):
        return None
    return [str(label) for label in index]
