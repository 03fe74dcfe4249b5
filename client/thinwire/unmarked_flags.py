"""Rewords the messages that do not yet carry their options."""

import re
from collections.abc import Mapping

from thinwire_data.readers.formats import FORMAT_CHOICES
from thinwire_data.readers.options import MISSING_POLICIES, NAME_LISTS

# The words that are a flag's value when they follow it. Any other word goes on with the sentence.
_WORDS = {
    "--partition": ("rows", "columns", "sum"),
    "--match": ("same", "union", "intersection"),
    "--missing": MISSING_POLICIES,
    "--format": FORMAT_CHOICES,
    "--entrywise": ("log1p", "sqrt"),
    "--protocol": ("auto", "bwz-sparse"),
    "--rounding": ("auto", "none"),
    "--kernel": ("rbf", "polynomial"),
    "--features": ("fourier", "fastfood", "craftmaps", "tensorsketch"),
    "--sketch": ("gaussian", "srft", "uniform", "leverage"),
}
_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*")"""
_MENTION = re.compile(
    rf"`[^`]*`|{_QUOTED}|(?<![\w/\\.-])(?P<flag>--[a-z][a-z-]*(?![\w-])|k(?= = \d| must be))"
)
_LITERAL = re.compile(rf" ({_QUOTED}|\d+(?:\.\d+)?(?:e-?\d+)?\b|[A-Z]+(?:,[A-Z]+)*\b)")


def guessed(text: str, terms: Mapping[str, str]) -> str:
    parts, start = [], 0
    while mention := _MENTION.search(text, start):
        flag, end = mention["flag"], mention.end()
        said = mention[0]
        if flag in terms:
            said, end = _argument(flag, terms[flag], text, end)
        parts += [text[start : mention.start()], said]
        start = end
    return "".join(parts) + text[start:]


def _argument(flag: str, name: str, text: str, end: int) -> tuple[str, int]:
    """What replaces the flag that ends at `end`, and where its value ends."""
    if text.startswith((" = ", " must be"), end) or not (name.isidentifier() and name.islower()):
        return name, end
    word = "(?:" + "|".join(map(re.escape, _WORDS.get(flag, ()))) + r")(?![\w-])"
    if flag in _WORDS and (words := re.compile(f" ({word}(?: or {word})*)").match(text, end)):
        return f"{name}=" + " or ".join(f'"{own}"' for own in words[1].split(" or ")), words.end()
    if not (literal := _LITERAL.match(text, end)):
        return f"{name}=", end
    value = literal[1]
    if name in NAME_LISTS:
        value = f"['{value}']" if value.isdigit() else f"[{value}]"
    return f"{name}={value}", literal.end()
