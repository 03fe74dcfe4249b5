"""Batches of rows, gathered into one matrix and its labels."""

from typing import Any

import numpy as np

from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.readers.base.column_choice import ColumnChoice, is_row_role
from thinwire_data.readers.base.frame import Batch
from thinwire_data.readers.base.text_columns import TEXT_ROLE
from thinwire_data.table import RowHint


class RowStack:
    """Dense rows go into one array that grows in place, so the data is never held twice."""

    def __init__(self, width: int, dtype: np.dtype[Any]) -> None:
        self._dense: Array = np.empty((0, width), dtype)
        self._is_borrowed = False
        self._sparse: list[Block] = []
        self.rows = self.nbytes = 0

    def add(self, block: Block) -> None:
        if not isinstance(block, np.ndarray) or self._sparse:
            self._add_sparse(block)
        elif len(block):
            self._add_dense(block)
        self.rows += block.shape[0]

    def matrix(self) -> Block:
        if self._sparse:
            from scipy import sparse

            is_single = len(self._sparse) == 1
            return self._sparse[0] if is_single else sparse.vstack(self._sparse, format="csr")
        if not self._is_borrowed:
            self._dense.resize((self.rows, self._dense.shape[1]), refcheck=False)
        return self._dense

    def _add_dense(self, block: Array) -> None:
        self.nbytes += block.nbytes
        if not self.rows:
            self._dense, self._is_borrowed = block, True
            return
        dtype = np.result_type(self._dense, block)
        if self._is_borrowed or dtype != self._dense.dtype:
            self._dense, self._is_borrowed = np.array(self._dense, dtype, order="C"), False
        end = self.rows + len(block)
        if end > len(self._dense):
            # realloc moves a large array by remapping its pages.
            self._dense.resize((max(end, self.rows * 9 // 8), block.shape[1]), refcheck=False)
        self._dense[self.rows : end] = block

    def _add_sparse(self, block: Block) -> None:
        from scipy import sparse

        if self.rows and not self._sparse:
            self._sparse.append(sparse.csr_array(self.matrix()))
        block = sparse.csr_array(block)
        self._sparse.append(block)
        self.nbytes += block.data.nbytes + block.indices.nbytes + block.indptr.nbytes


class LabelStack:
    """The row labels and targets of a wide table."""

    # A short Python string and its slot in a list.
    _BYTES_A_LABEL = 70

    def __init__(self) -> None:
        self._labels: dict[str, list[str]] = {}
        self._files: list[tuple[int, str]] = []
        self.rows = 0

    @property
    def nbytes(self) -> int:
        return self._BYTES_A_LABEL * sum(map(len, self._labels.values()))

    def begin(self, origin: str, roles: dict[str, int]) -> None:
        self._files.append((self.rows, origin))
        for role in roles:
            if role == "row" or not is_row_role(role):
                self._labels.setdefault(role, [])

    def add(self, batch: Batch) -> None:
        for role, column in batch.labels.items():
            self._labels[role] += column.to_pylist()
        self.rows += batch.numbers.shape[0]

    def text(self, name: str) -> list[str]:
        return self._labels[TEXT_ROLE + name]

    def hints(self, choice: ColumnChoice) -> list[RowHint]:
        """For rows that end up without labels: an index that repeats, or an id left out."""
        names = {"row": "the index", "hint": choice.name(choice.labels.get("hint", 0))}
        found = {role: self._labels[role] for role in names if role in self._labels}
        return [RowHint(names[role], values, role == "row") for role, values in found.items()]

    def target(self) -> list[str] | None:
        return self._labels.get("target")

    def row_ids(self, are_guessed: bool, origin: str, notes: list[str]) -> list[str] | None:
        ids = self._labels.get("row")
        if ids is None or len(set(ids)) == self.rows:
            return ids
        if are_guessed or len(ids) < self.rows:
            notes.append(f"{origin}: the index does not tell all rows apart, so it is left out")
            return None
        seen: dict[str, int] = {}
        again = next(row for row, label in enumerate(ids) if seen.setdefault(label, row) < row)
        raise InputError(
            f"the row id {ids[again]!r} occurs twice, in {self._place(seen[ids[again]])} and "
            f"{self._place(again)}; if repeats should add up, read a log with {opt.long}; if rows "
            f"need no ids, {opt.drop} the column"
        )

    def _place(self, row: int) -> str:
        start, origin = next(file for file in reversed(self._files) if file[0] <= row)
        return f"data row {row - start + 1} of {origin}"
