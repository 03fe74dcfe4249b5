"""Labels that differ, and yet may be meant as one: 7 and 7.0, Eve and EVE.

They are never merged, since 007 need not be 7. The user is told.
"""

import enum
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import filterfalse

from thinwire_data.labels.spelling import respelled

# All the labels go through each pattern at once, a line each, which keeps the loop out of Python.
_MARKS = re.compile("[\u0300-\u036f\u00ad\u200b-\u200d\u2060\ufeff]")
_EXPONENT = re.compile(r"(?m)^-?\d+(\.\d+)?e[-+]\d\d?$")
# Each with characters that it cannot do without, which are quicker to look for.
_LOOSENINGS = [
    (needed, re.compile(pattern, re.MULTILINE), replacement)
    for needed, pattern, replacement in (
        (":", r"^(\d{4}-\d\d-\d\d)[t ](\d\d:\d\d[\d:.]*)(?:z| ?utc|\+00:?00)?$", r"\1 \2"),
        (".,", r"(?<=\d)(?:[.,]0+|(\.\d*[1-9])0+)$", r"\1"),
        (":", r"(?<= \d\d:\d\d):00$", ""),
        (":", r"(?<=-\d\d) 00:00$", ""),
        ("0", r"0(?<![\d.]0)0*(?=\d)", ""),
        ("-_./ \t", r"(?<=\w)[-_./ \t]+(?=\w)", " "),
    )
]


class Style(enum.IntFlag):
    """Ways of writing that occur among some labels. The values travel, so they stay."""

    KNOWN = 1  # a site of the first release says nothing
    LOWER = 2
    UPPER = 4
    TITLE = 8
    MIXED = 16
    WHOLE = 32
    PADDED = 64
    AS_REAL = 128
    DATE = 256
    MIDNIGHT = 512
    UNUSUAL = 1024  # accents, wide letters or runs of spaces


_RIVALS = (
    Style.LOWER | Style.UPPER | Style.TITLE | Style.MIXED,
    Style.WHOLE | Style.PADDED | Style.AS_REAL,
    Style.DATE | Style.MIDNIGHT,
)


def styles_of(labels: Sequence[str]) -> Style:
    text = f"\n{_lines(labels)}\n"
    has_case = text.lower() != text.upper()
    cased = labels if has_case else []
    varied = list(filterfalse(str.islower, filterfalse(str.isupper, cased)))
    is_padded = re.search(r"\n0\d+\n", text)
    # Numbers that are padded to one width have one spelling each.
    is_even = is_padded and len(set(map(len, filter(str.isdigit, labels)))) == 1
    found = {
        Style.LOWER: any(map(str.islower, cased)),
        Style.UPPER: any(map(str.isupper, cased)),
        Style.TITLE: any(map(str.istitle, varied)),
        Style.MIXED: any(x.lower() != x for x in filterfalse(str.istitle, varied)),
        Style.WHOLE: not is_even and re.search(r"\n-?([1-9]\d*|0)\n", text),
        Style.PADDED: is_padded,
        Style.AS_REAL: any(re.search(end, text) for end in (r"\.0+\n", r",0+\n", r"\+\d\d?\n")),
        Style.DATE: re.search(r"-\d\d-\d\d\n", text),
        Style.MIDNIGHT: " 00:00" in text or "T00:00" in text,
        Style.UNUSUAL: "  " in text or not unicodedata.is_normalized("NFKD", text),
    }
    return Style(Style.KNOWN + sum(style for style, occurs in found.items() if occurs))


def may_nearly_match(styles: int) -> bool:
    """Whether labels in these styles are worth comparing."""
    is_mixed = any((styles & rivals).bit_count() > 1 for rivals in _RIVALS)
    return is_mixed or bool(styles & Style.UNUSUAL)


def loose_keys(labels: Sequence[str]) -> list[str]:
    """Equal for labels that nearly match."""
    text = unicodedata.normalize("NFKD", _lines(labels)).casefold()
    if not text.isascii():
        text = _MARKS.sub("", text)
    if "e+" in text or "e-" in text:
        text = _EXPONENT.sub(lambda number: respelled(number[0]), text)
    for needed, pattern, replacement in _LOOSENINGS:
        if any(character in text for character in needed):
            text = pattern.sub(replacement, text)
    return text.split("\n") if labels else []


def near_groups(labels: Sequence[str]) -> list[list[str]]:
    """Of distinct labels, those that nearly match each other."""
    keys = loose_keys(labels)
    if len(set(keys)) == len(keys):
        return []
    groups: dict[str, list[str]] = {key: [] for key, n in Counter(keys).items() if n > 1}
    for key, label in zip(keys, labels, strict=True):
        groups.get(key, []).append(label)
    return list(groups.values())


def outline(label: str) -> str:
    """How a label is written, without what it says: 'Eve 007.0' gives 'Aaa 009.0'."""

    def masked(character: str) -> str:
        if character.isalnum():
            return "9" if character.isdigit() else "A" if character.isupper() else "a"
        return character if character in " -_.,:/+" else "?"

    zeros = r"((?<![\d.])0+(?=\d)|\.0+$|(?<=[ T])00:00[0:.]*$)"
    pieces = enumerate(re.split(zeros, label[:40]))
    return "".join(piece if odd % 2 else "".join(map(masked, piece)) for odd, piece in pieces)


def in_words(group: Sequence[str]) -> str:
    return " and ".join(repr(label[:60]) for label in group[:3])


def _lines(labels: Sequence[str]) -> str:
    text = "\n".join(labels)
    is_sound = text.count("\n") == len(labels) - 1
    return text if is_sound else "\n".join(label.replace("\n", " ") for label in labels)
