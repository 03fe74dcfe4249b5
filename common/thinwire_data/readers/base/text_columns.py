"""Columns that hold text: set aside for a run to encode or leave out, or refused together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol, runtime_checkable

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.labels.names import listed_briefly
from thinwire_data.notes import Quoting, followed_by
from thinwire_data.readers.base.column_choice import ColumnChoice
from thinwire_data.table import TextColumn

# A text column travels through the readers as a label, whose role is this and the column's name.
TEXT_ROLE = "text "


class HoldsTextError(InputError):
    """A cell or a column is text where numbers were expected."""


@runtime_checkable
class MayHoldText(Protocol):
    """A frame whose columns need not all be numbers."""

    def find_text(self, choice: ColumnChoice) -> list[TextColumn]:
        """Those of `choice.numbers` that hold text, as it is met, without their values."""
        ...


def found_text(
    choice: ColumnChoice, position: int, fault: str, is_mostly_numbers: bool = False
) -> TextColumn:
    place = choice.numbers.index(position)
    return TextColumn(choice.name(position), place, [], fault, is_mostly_numbers)


def set_aside(choice: ColumnChoice, text: Sequence[TextColumn]) -> ColumnChoice:
    """The choice with these columns as labels."""
    aside = {column.name: choice.numbers[column.position] for column in text}
    positions = set(aside.values())
    return replace(
        choice,
        numbers=[position for position in choice.numbers if position not in positions],
        labels=choice.labels | {TEXT_ROLE + name: position for name, position in aside.items()},
    )


def text_refusal(columns: Sequence[TextColumn], can_prepare: bool = True) -> Quoting:
    """One message for all the text columns that a run would otherwise have to read as numbers."""
    first, others = columns[0], [column.name for column in columns[1:]]
    more = f". {len(columns)} columns hold text, also {listed_briefly(others)}" if others else ""
    if can_prepare and any(not column.is_mostly_numbers for column in columns):
        more += (
            f"; {opt.numeric_only} leaves text columns out, and {opt.one_hot} reads them as "
            "categories"
        )
    return followed_by(first.fault, more)
