"""Errors and notes that carry the options they speak of, so that each caller gets its own terms.

    raise InputError(f"{opt.certify} needs {opt.partition('rows')}")

`opt` puts each option between two marks, which pass through any formatting. A `Wording`, which
every error and note becomes, is the text without them, as the command line and logs show it. It
knows where the options are. Formatting forgets that, so build on one by way of `marked`.
"""

import itertools
import secrets
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

# Drawn afresh by each process and never sent, so that no name or cell can pass for an option.
_MARK = f"<{secrets.token_hex(12)}>"


class Option(str):
    """A marked flag. Call it to add a value, written as on the command line."""

    def __call__(self, value: object) -> str:
        return f"{self.removesuffix(_MARK)} {value}{_MARK}"


class _Options:
    k = f"{_MARK}k{_MARK}"  # messages write the rank as formulas do

    def __getattr__(self, name: str) -> Option:
        if name.startswith("_"):
            raise AttributeError(name)
        return Option(f"{_MARK}--{name.replace('_', '-')}{_MARK}")


opt = _Options()


class Wording(str):
    """Plain text, with the start and the end of each option in it."""

    bounds: tuple[int, ...]

    def __new__(cls, text: str) -> Self:
        pieces = text.split(_MARK)
        self = super().__new__(cls, "".join(pieces))
        ends = tuple(itertools.accumulate(map(len, pieces[:-1])))
        self.bounds = text.bounds if isinstance(text, Wording) else ends
        return self


def pieces(said: str | BaseException) -> list[str]:
    """Prose and options by turns, with prose first and last."""
    return marked(said).split(_MARK)


def marked(said: str | BaseException, start: int = 0, stop: int | None = None) -> str:
    """A message, or a stretch of it, for use in another. An option that is cut becomes prose."""
    if isinstance(said, BaseException):
        said = said.args[0] if said.args and isinstance(said.args[0], Wording) else str(said)
    text = Wording(said)
    return _with_marks(text[start:stop], text.bounds, start)


def to_wire(texts: Iterable[str]) -> tuple[list[str], list[int]]:
    """The plain texts, and the bounds of their options, counted as if the texts were joined."""
    plain, bounds, offset = [], list[int](), 0
    for text in map(Wording, texts):
        plain.append(str(text))
        bounds += [offset + bound for bound in text.bounds]
        offset += len(text)
    return plain, bounds


def from_wire(texts: Iterable[str], bounds: Sequence[int]) -> Iterator[Wording]:
    """Undoes `to_wire`. Bounds that make no sense are ignored; a released peer sends none."""
    offset = 0
    for text in texts:
        yield Wording(_with_marks(text, bounds, offset))
        offset += len(text)


def _with_marks(text: str, bounds: Sequence[int], offset: int) -> str:
    cuts = [0]
    for start, end in zip(bounds[::2], bounds[1::2], strict=False):
        if cuts[-1] <= start - offset < end - offset <= len(text):
            cuts += [start - offset, end - offset]
    return _MARK.join(text[start:end] for start, end in itertools.pairwise([*cuts, len(text)]))
