"""Missing values: refused by place, or handled by the policy that the user chose."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.mentions import Wording, marked, opt
from thinwire_data.labels.names import counted
from thinwire_data.notes import Quoting
from thinwire_data.readers.base.column_choice import ColumnChoice, is_row_role
from thinwire_data.readers.base.frame import Batch
from thinwire_data.readers.base.spelling import MISSING_WORDS
from thinwire_data.readers.base.text_columns import TEXT_ROLE
from thinwire_data.readers.options import ReadOptions


class MissingValues:
    """Applies the policy to the batches of one pass over one file, and counts what it did."""

    def __init__(self, choice: ColumnChoice, options: ReadOptions, keeps_gaps: bool) -> None:
        """With `keeps_gaps`, a gap that the policy does not settle stays, as NaN."""
        self._choice, self._policy, self._keeps_gaps = choice, options.missing, keeps_gaps
        self.gap_refusal: str | None = None
        self._words = options.missing_words or ()
        self._sentinels = options.missing_codes
        self._zeroed = self._empty = self.rows_read = 0
        self._first_empty = ""
        self.dropped: list[int] = []

    def resolve(self, batch: Batch) -> Batch:
        """The batch with finite numbers, or gaps, and trimmed, non-empty labels."""
        batch, unlabelled = self._check_labels(batch)
        batch, incomplete = self._check_numbers(batch)
        keep = np.flatnonzero(~(unlabelled | incomplete))
        self.dropped += (self.rows_read + np.flatnonzero(unlabelled | incomplete)).tolist()
        self.rows_read += len(incomplete)
        if len(keep) == len(incomplete):
            return batch
        labels = {role: column.take(keep) for role, column in batch.labels.items()}
        place = batch.place
        return Batch(batch.numbers[keep], labels, lambda row: place(int(keep[row])), batch.done)

    def summary(self, origin: str) -> list[str]:
        if self.dropped and len(self.dropped) == self.rows_read:
            raise InputError(
                f"{origin}: every row has a missing value, so {opt.missing('drop-rows')} leaves "
                f"none; {opt.drop} the empty columns"
            )
        if self.dropped:
            return [f"{origin}: left out {counted(len(self.dropped), 'row')} with missing values"]
        if self._empty:
            first = self._first_empty.removeprefix(f"{origin}, ")
            note = f"{origin}: there is no number at all in {counted(self._empty, 'row')}"
            return [Quoting(f"{note}, the first in {first}", note)]
        zeroed = counted(self._zeroed, "missing value")
        return [f"{origin}: read {zeroed} as 0"] if self._zeroed else []

    def _check_labels(self, batch: Batch) -> tuple[Batch, Array]:
        unlabelled = np.zeros(batch.numbers.shape[0], bool)
        if not batch.labels:
            return batch, unlabelled
        from thinwire_data.labels.arrow import as_text, blanked, is_among, joined_text

        labels = {role: as_text(column) for role, column in batch.labels.items()}
        for role, column in labels.items():
            if role == "hint" or (is_row_role(role) and self._choice.rows_are_guessed):
                continue
            if role.startswith(TEXT_ROLE):
                labels[role] = blanked(column, (*self._words, *_TARGET_WORDS))
                continue
            # NA may be Namibia or a product code. As a value to predict, it is missing.
            words = ("", *self._words, *(_TARGET_WORDS if role == "target" else ()))
            absent = is_among(column, words)
            if absent.any() and self._policy != "drop-rows":
                title = self._choice.title(self._choice.labels[role])
                raise InputError(
                    f"{batch.place(int(absent.argmax()))}, {title}: the "
                    f"{'target' if role == 'target' else 'label'} is missing; fill it in, pass "
                    f"{opt.missing('drop-rows')}, or {opt.skip_footer} if this is a row of totals"
                )
            unlabelled |= absent
        if "row 2" in labels:
            labels["row"] = joined_text([labels.pop(r) for r in list(labels) if is_row_role(r)])
        return replace(batch, labels=labels), unlabelled

    def _check_numbers(self, batch: Batch) -> tuple[Batch, Array]:
        numbers = batch.numbers
        incomplete = np.zeros(numbers.shape[0], bool)
        values = _values(numbers)
        if not self._sentinels and _is_finite(values):
            return batch, incomplete
        if np.isinf(values).any():
            raise self._fault(batch, np.isinf(values), "the value is infinite")
        absent = np.isnan(values) | _is_code(values, self._sentinels)
        if not absent.any():
            return batch, incomplete
        if self._policy in ("refuse", "mean"):
            return self._with_gaps(batch, absent), incomplete
        if self._policy == "drop-rows":
            incomplete[_positions(numbers, absent)[0]] = True
            return batch, incomplete
        self._zeroed += int(np.count_nonzero(absent))
        numbers = numbers.copy()
        _values(numbers)[absent] = 0
        return replace(batch, numbers=numbers), incomplete

    def _with_gaps(self, batch: Batch, absent: Array) -> Batch:
        if self.gap_refusal is None:
            self.gap_refusal = Wording(marked(self._fault(batch, absent, _MISSING)))
        if not self._keeps_gaps:
            raise InputError(self.gap_refusal)
        if absent.ndim == 2 and absent.shape[1] > 1 and (empty := absent.all(axis=1)).any():
            self._first_empty = self._first_empty or batch.place(int(empty.argmax()))
            self._empty += int(empty.sum())
        if not self._sentinels:
            return batch
        numbers = batch.numbers.astype(np.result_type(batch.numbers.dtype, np.float32))
        _values(numbers)[absent] = np.nan
        return replace(batch, numbers=numbers)

    def _fault(self, batch: Batch, where: Array, fault: str) -> InputError:
        rows, columns = _positions(batch.numbers, where)
        title = self._choice.title(self._choice.numbers[columns[0]])
        return InputError(f"{batch.place(int(rows[0]))}, {title}: {fault}")


_MISSING = (
    f"the value is missing (empty, NA or NaN); fill it in, or pass {opt.missing('mean')}, "
    f"{opt.missing('zero')} or {opt.missing('drop-rows')}"
)
_TARGET_WORDS = ("NaN", *(word.upper() for word in MISSING_WORDS if word != "none"), "nan", "null")


def _is_code(values: Array, codes: Sequence[float]) -> Array:
    """-999.9 is another number in single precision, also once it has been widened again."""
    if values.dtype.kind != "f":
        return np.isin(values, codes)
    with np.errstate(over="ignore"):
        return np.isin(values, np.concatenate([codes, np.array(codes, np.float32)]))


def _values(numbers: Block) -> Array:
    return numbers if isinstance(numbers, np.ndarray) else np.asarray(numbers.data)


def _is_finite(values: Array) -> bool:
    """Without a temporary of the array's size: NaN and infinity both surface in the extremes."""
    if values.dtype.kind != "f" or not values.size:
        return True
    return bool(np.isfinite(values.min()) and np.isfinite(values.max()))


def _positions(numbers: Block, where: Array) -> tuple[Array, ...]:
    if isinstance(numbers, np.ndarray):
        return np.nonzero(where)
    entries = np.flatnonzero(where)
    return np.searchsorted(numbers.indptr, entries, "right") - 1, numbers.indices[entries]
