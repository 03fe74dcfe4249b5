"""Rewords errors and notes for Python's callers.

Sites and the coordinator cannot know who asked, so every message is written with the command line's
flags. At the edge of the Python API a flag becomes the argument that does the same. A flag with no
such argument stays, as does whatever stands in quotes or backticks.
"""

import contextlib
import dataclasses
import functools
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

from thinwire_common.errors import ThinwireError
from thinwire_data.readers.formats import FORMAT_CHOICES
from thinwire_data.readers.options import MISSING_POLICIES, NAME_LISTS, ReadOptions

P = ParamSpec("P")
T = TypeVar("T")

# For each flag, its argument's name, or else the whole text that takes its place.
Terms = Mapping[str, str]

_OF_ANY_DATA = {
    "--partition": "partition",
    "--match": "match",
    "--missing": "missing",
    "--one-hot": "one_hot",
    "--numeric-only": "numeric_only=True",
    "--normalize-rows": "normalize_rows",
    "--entrywise": "entrywise",
    "--area-weights": "area_weights=True",
}
_OTHER_NAMES = {
    "n_components": "-k",
    "n_clusters": "-k",
    "random_state": "--seed",
    "n_iter": "--iterations",
    "max_iter": "--iterations",
}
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

_terms: ContextVar[Callable[[], Terms] | None] = ContextVar("terms", default=None)


class Served:
    """Data whose files `thinwire serve` reads, so that the flags for reading stay flags."""


def in_python_terms(function: Callable[P, T]) -> Callable[P, T]:
    """For a public function or method. The outermost call decides the terms."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if _terms.get():
            return function(*args, **kwargs)
        with _using(lambda: _terms_of(function, [*args, *kwargs.values()])):
            try:
                return function(*args, **kwargs)
            except ThinwireError as error:
                error.args = (reworded(str(error)),)
                raise

    return call


def in_flags() -> contextlib.AbstractContextManager[None]:
    """For the command line, which uses some of the Python API."""
    return _using(dict)


def reworded(text: str) -> str:
    """In the terms of the call under way."""
    find_terms = _terms.get()
    terms, parts, start = find_terms() if find_terms else {}, [], 0
    while mention := _MENTION.search(text, start):
        flag, end = "-k" if mention["flag"] == "k" else mention["flag"], mention.end()
        said = mention[0]
        if flag in terms:
            said, end = _argument(flag, terms[flag], text, end)
        parts += [text[start : mention.start()], said]
        start = end
    return "".join(parts) + text[start:]


@contextlib.contextmanager
def _using(terms: Callable[[], Terms]) -> Iterator[None]:
    token = _terms.set(terms)
    try:
        yield
    finally:
        _terms.reset(token)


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


def _terms_of(function: Callable[..., Any], arguments: list[Any]) -> Terms:
    terms = dict(_OF_ANY_DATA)
    if not any(isinstance(argument, Served) for argument in arguments):
        for field in dataclasses.fields(ReadOptions):
            terms |= _term(field.name, field.default)
        terms |= {"--header": "header=True", "--no-header": "header=False"}
    is_estimator = bool(arguments) and hasattr(type(arguments[0]), "_FLAGS")
    owner = type(arguments[0]) if is_estimator else function
    for parameter in inspect.signature(owner).parameters.values():
        terms |= _term(parameter.name, parameter.default)
    return terms | getattr(owner, "_FLAGS", {})


def _term(name: str, default: Any) -> dict[str, str]:
    flag = _OTHER_NAMES.get(name, "--" + name.replace("_", "-"))
    return {flag: f"{name}=True" if default is False else name}
