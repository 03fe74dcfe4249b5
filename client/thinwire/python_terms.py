"""Renders errors and notes for Python's callers.

Sites and the coordinator cannot know who asked, so a message carries the options that it speaks of
as flags (see `thinwire_common.mentions`). At the edge of the Python API each becomes the argument
that does the same. A flag with no such argument stays.
"""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

from thinwire_common.errors import ThinwireError
from thinwire_common.mentions import pieces
from thinwire_data.readers.options import NAME_LISTS, ReadOptions

P = ParamSpec("P")
T = TypeVar("T")

# For each flag, its argument's name, or else the whole text that takes its place.
Terms = Mapping[str, str]

_OTHER_NAMES = {
    "n_components": "k",
    "n_clusters": "k",
    "random_state": "--seed",
    "n_iter": "--iterations",
    "max_iter": "--iterations",
}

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
                error.args = (reworded(error),)
                raise

    return call


def in_flags() -> contextlib.AbstractContextManager[None]:
    """For the command line, which uses some of the Python API."""
    return _using(dict)


def reworded(said: str | ThinwireError) -> str:
    """In the terms of the call under way."""
    find_terms = _terms.get()
    terms, parts = find_terms() if find_terms else {}, pieces(said)
    for at in range(1, len(parts), 2):
        flag, _, value = parts[at].partition(" ")
        if name := terms.get(flag):
            is_a_quantity = flag == "k" or parts[at + 1].startswith(" = ")
            is_whole = not (name.isidentifier() and name.islower())
            parts[at] = name if is_a_quantity or is_whole else f"{name}={_literal(name, value)}"
    return "".join(parts)


@contextlib.contextmanager
def _using(terms: Callable[[], Terms]) -> Iterator[None]:
    token = _terms.set(terms)
    try:
        yield
    finally:
        _terms.reset(token)


def _literal(name: str, value: str) -> str:
    """A value of the command line, as Python writes it. One in capitals is a placeholder."""
    if not value or value.isupper() or value[0] in "'\"" or _is_number(value):
        listed = repr(value) if value.isdigit() else value
        return f"[{listed}]" if value and name in NAME_LISTS else value
    return " or ".join(f'"{word}"' for word in value.split(" or "))


def _is_number(text: str) -> bool:
    with contextlib.suppress(ValueError):
        float(text)
        return True
    return False


def _terms_of(function: Callable[..., Any], arguments: list[Any]) -> Terms:
    from thinwire_data.prepare.steps import STEPS  # they load NumPy

    terms = {"--partition": "partition", "--match": "match"}
    for flag in (step.flag for step in STEPS if step.flag):
        terms |= _term(flag.keyword, bool(flag.metavar or flag.word))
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
