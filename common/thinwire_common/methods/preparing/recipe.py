"""A model's preparation: the choices, and all that they needed to learn from the data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.preparing.choices import Choices
from thinwire_common.v1 import preparation_pb2 as pb
from thinwire_common.wire import codec

# The arrays, each with its number of rows and a column for each of the model's.
_ROWS = {"means": 1, "allele_counts": 2, "area_weights": 1}
_IN_MODELS = {"means": "fill_means"}


@dataclass(frozen=True)
class Recipe:
    choices: Choices = field(default_factory=Choices)
    categories: dict[str, list[str]] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)  # columns that held text
    means: Array | None = None
    allele_counts: Array | None = None  # copies of the counted allele, and people with a call
    area_weights: Array | None = None

    @property
    def fills_gaps(self) -> bool:
        return self.choices.fill_means or self.allele_counts is not None

    @property
    def changes_values(self) -> bool:
        return bool(self._arrays() or self.choices.normalize_rows or self.choices.entrywise)

    @property
    def advice_if_lacking(self) -> str:
        """For new data that lacks some of the model's columns."""
        return f"give --match union to count them as {'their means' if self.fills_gaps else 'zero'}"

    def note_if_lacking(self, positions: Array, width: int) -> str | None:
        """`positions` are where new data's columns stand among the model's, or -1."""
        lacking = width - np.count_nonzero(positions >= 0)
        if not lacking or self.allele_counts is None:
            return None
        return f"it lacks {lacking:,} of the {width:,} variants, which draws its scores towards 0"

    def indicators(self, columns: Sequence[str] | None) -> Array | None:
        """Which of the columns stand for categories."""
        if not self.categories or columns is None:
            return None
        names = set(indicator_names(self.categories))
        return np.array([name in names for name in columns])

    def of_columns(self, chosen: Array | slice) -> Self:
        """What a site needs for the values of these columns."""
        own: dict[str, Any] = {name: array[..., chosen] for name, array in self._arrays().items()}
        return replace(self, categories={}, left_out=[], **own)

    def to_message(self) -> pb.Recipe:
        return pb.Recipe(
            choices=choices_message(self.choices),
            categories=categories_message(self.categories),
            left_out=self.left_out,
            **{name: codec.encode(array) for name, array in self._arrays().items()},
        )

    @classmethod
    def from_message(cls, message: pb.Recipe, width: int) -> Self:
        arrays = {
            name: codec.decode(getattr(message, name), (rows, width))
            for name, rows in _ROWS.items()
            if message.HasField(name)  # type: ignore[arg-type]
        }
        own = {name: array[0] if len(array) == 1 else array for name, array in arrays.items()}
        categories = categories_from(message.categories)
        return cls(choices_from(message.choices), categories, list(message.left_out))._with(own)

    def to_model(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The report's `preparation`, and the arrays that go with it."""
        choices = self.choices
        facts = {
            "numeric_only": choices.numeric_only,
            "left_out": self.left_out,
            "one_hot": self.categories,
            "missing": "mean" if choices.fill_means else None,
            "normalize_rows": choices.normalize_rows,
            "entrywise": choices.entrywise,
            "area_weights": choices.area_weights,
        }
        arrays = {_IN_MODELS.get(name, name): array for name, array in self._arrays().items()}
        return {name: value for name, value in facts.items() if value}, arrays

    @classmethod
    def from_model(cls, facts: Mapping[str, Any], arrays: Mapping[str, Array], width: int) -> Self:
        categories = {str(k): list(map(str, v)) for k, v in facts.get("one_hot", {}).items()}
        choices = Choices(
            "missing" in facts,
            tuple(categories),
            "numeric_only" in facts,
            facts.get("normalize_rows"),
            facts.get("entrywise"),
            "area_weights" in facts,
        )
        keys = {"means": "missing", "allele_counts": "genotypes", "area_weights": "area_weights"}
        own = {name: arrays[_IN_MODELS.get(name, name)] for name in _ROWS if keys[name] in facts}
        for name, array in own.items():
            if array.shape != ((width,) if _ROWS[name] == 1 else (_ROWS[name], width)):
                raise InputError(f"its {name} do not fit its {width:,} columns")
        return cls(choices, categories, list(map(str, facts.get("left_out", ()))))._with(own)

    def _with(self, arrays: dict[str, Array]) -> Self:
        own: dict[str, Any] = {name: array.astype(np.float64) for name, array in arrays.items()}
        if (counts := own.get("allele_counts")) is not None:
            if np.any((counts[0] < 0) | (counts[0] > 2 * counts[1])):
                raise InputError("the counts of alleles give no frequency")
            own["allele_counts"] = counts.astype(np.int64)
        return replace(self, **own)

    def _arrays(self) -> dict[str, Array]:
        return {name: array for name in _ROWS if (array := getattr(self, name)) is not None}


def indicator_names(categories: Mapping[str, Sequence[str]]) -> list[str]:
    return [f"{column}={value}" for column, values in categories.items() for value in values]


def choices_message(choices: Choices) -> pb.Preparation:
    return pb.Preparation(
        fill_means=choices.fill_means,
        one_hot=choices.one_hot,
        numeric_only=choices.numeric_only,
        row_total=choices.normalize_rows or 0,
        entrywise=choices.entrywise or "",
        area_weights=choices.area_weights,
    )


def choices_from(message: pb.Preparation) -> Choices:
    return Choices(
        message.fill_means,
        tuple(message.one_hot),
        message.numeric_only,
        message.row_total or None,
        message.entrywise or None,
        message.area_weights,
    )


def categories_message(categories: Mapping[str, Sequence[str]]) -> list[pb.Categories]:
    return [pb.Categories(column=k, values=codec.encode_labels(v)) for k, v in categories.items()]


def categories_from(messages: Iterable[pb.Categories]) -> dict[str, list[str]]:
    return {message.column: codec.decode_labels(message.values) for message in messages}
