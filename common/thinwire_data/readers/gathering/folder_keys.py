"""Hive keeps a column in the names of folders, as in `sales/day=7/part-0.parquet`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import numpy as np

from thinwire_common.arrays import dense
from thinwire_common.errors import InputError
from thinwire_data.labels.names import name_key
from thinwire_data.readers.base.column_choice import ColumnChoice
from thinwire_data.readers.base.frame import Batch, Frame
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.base.text_columns import MayHoldText
from thinwire_data.readers.options import ReadOptions, split_names
from thinwire_data.table import TextColumn

_NULL = "__HIVE_DEFAULT_PARTITION__"


def named_by(options: ReadOptions) -> set[str]:
    """The keys of the names that options ask for. A folder's key is a column only on request."""
    lists = options.long, options.columns, split_names(options.row_id or ""), [options.target or ""]
    return {name_key(name) for names in lists for name in names or () if name}


def with_folder_keys(frame: Frame, source: Source, options: ReadOptions) -> Frame:
    if source.path is None or frame.schema.names is None or "=" not in str(source.path.parent):
        return frame
    wanted = named_by(options) - set(map(name_key, frame.schema.names))
    pairs = (folder.partition("=") for folder in source.path.parent.parts)
    keys = {
        unquote(key): "" if value == _NULL else unquote(value)
        for key, equals, value in pairs
        if equals and name_key(unquote(key)) in wanted
    }
    return _KeyedFrame(frame, keys) if keys else frame


class _KeyedFrame:
    """The keys follow the file's own columns."""

    def __init__(self, frame: Frame, keys: dict[str, str]) -> None:
        self._frame, self.origin, self.rows, own = frame, frame.origin, frame.rows, frame.schema
        self.schema = replace(own, width=own.width + len(keys), names=[*(own.names or ()), *keys])
        self._values = dict(enumerate(keys.values(), own.width))

    def dtype(self, choice: ColumnChoice) -> np.dtype[Any]:
        own = self._own(choice)
        dtype = self._frame.dtype(own)
        return dtype if len(own.numbers) == len(choice.numbers) else np.dtype(np.float64)

    def batches(self, choice: ColumnChoice, rows: int | None) -> Iterator[Batch]:
        for batch in self._frame.batches(self._own(choice), rows):
            numbers, labels = batch.numbers, dict(batch.labels)
            for place, position in enumerate(choice.numbers):
                if position in self._values:
                    value = self._number(choice, position)
                    numbers = np.insert(dense(numbers).astype(np.float64), place, value, axis=1)
            for role, position in choice.labels.items():
                if position in self._values:
                    labels[role] = [self._values[position]] * numbers.shape[0]
            yield replace(batch, numbers=numbers, labels={r: labels[r] for r in choice.labels})

    def find_text(self, choice: ColumnChoice) -> list[TextColumn]:
        own = self._own(choice)
        found = self._frame.find_text(own) if isinstance(self._frame, MayHoldText) else []
        return [replace(c, position=choice.numbers.index(own.numbers[c.position])) for c in found]

    def _own(self, choice: ColumnChoice) -> ColumnChoice:
        return replace(
            choice,
            numbers=[position for position in choice.numbers if position not in self._values],
            labels={role: i for role, i in choice.labels.items() if i not in self._values},
        )

    def _number(self, choice: ColumnChoice, position: int) -> float:
        try:
            return float(self._values[position] or "nan")
        except ValueError:
            name = choice.name(position)
            raise InputError(f"{self.origin}: its folder's {name!r} is not a number") from None
