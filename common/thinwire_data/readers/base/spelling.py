"""How numbers and missing values are spelled. The patterns suit both `re` and Arrow."""

import enum
import re

MISSING_WORDS = ("", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "#n/a", "\\n", "?")
TRUTH_VALUES = {"true": "1", "false": "0"}
# Marks between groups of digits that cannot be mistaken for a decimal mark.
PLAIN_GROUP_MARKS = " '\u00a0\u202f\u2009\u2019"
MINUS_SIGN = "\u2212"
OTHER_MARK = {".": ",", ",": "."}


def number_pattern(decimal: str, groups: str) -> str:
    """A number with this decimal mark, whose digits may be grouped by one of `groups`."""
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{2,3}})*[{groups}][0-9]{{3}}|[0-9]+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return rf"^[-+{MINUS_SIGN}]?{digits}(?:[eE][-+]?[0-9]+)?$"


def any_grouping(decimal: str) -> str:
    return number_pattern(decimal, PLAIN_GROUP_MARKS + OTHER_MARK[decimal])


INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_ANY_NUMBER = re.compile(f"{any_grouping('.')}|{any_grouping(',')}")


class Kind(enum.Enum):
    NUMBER = enum.auto()
    MISSING = enum.auto()
    TEXT = enum.auto()


def kind_of(cell: str, missing_words: tuple[str, ...] = ()) -> Kind:
    """What a trimmed cell looks like, under any convention."""
    if _ANY_NUMBER.match(cell) or cell.lower() in TRUTH_VALUES or INFINITY.fullmatch(cell):
        return Kind.NUMBER
    return Kind.MISSING if cell.lower() in MISSING_WORDS or cell in missing_words else Kind.TEXT
