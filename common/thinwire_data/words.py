"""Turns a corpus into numbered words."""

import codecs
import gzip
import unicodedata
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.table import Corpus

LINE_END = -1

_CHARACTERS_A_READ = 1 << 20
_GZIP_MAGIC = b"\x1f\x8b"
# No text holds a NUL, so one can stand for bad bytes while reading and for a line's end after.
_NUL = "\0"
codecs.register_error("thinwire-nul", lambda error: (_NUL, getattr(error, "end", 0)))


@dataclass(frozen=True)
class NumberedText:
    words: list[str]
    # The text in pieces, each word as its place in `words`. A line may span pieces.
    pieces: list[Array]

    def counts(self) -> Array:
        total = np.zeros(len(self.words), np.int64)
        for piece in self.pieces:
            total += np.bincount(piece[piece != LINE_END], minlength=len(total))
        return total


class _Separators(dict[int, int]):
    """A table for `str.translate` that blanks whatever is no part of a word.

    A regular expression's word class would cut Hindi or Thai words at each vowel sign.
    """

    def __missing__(self, code: int) -> int:
        character = chr(code)
        stays = unicodedata.category(character)[0] in "LMN" or character in "\n_\u200c\u200d"
        self[code] = code if stays else ord(" ")
        return self[code]


_SEPARATORS = _Separators()


def spaced(text: str, verbatim: bool) -> str:
    """The text's words with blanks between: runs of letters and digits, in lower case."""
    return text if verbatim else unicodedata.normalize("NFC", text.lower()).translate(_SEPARATORS)


def number_words(corpus: Corpus, verbatim: bool, checkpoint: Callable[[], None]) -> NumberedText:
    numbers = defaultdict(count().__next__, {_NUL: LINE_END})
    pieces = []
    for path in corpus.paths:
        for text in _read(path, corpus.encoding):
            checkpoint()
            tokens = spaced(text, verbatim).replace("\n", f" {_NUL} ").split()
            pieces.append(np.fromiter(map(numbers.__getitem__, tokens), np.int32, len(tokens)))
    return NumberedText(list(numbers)[1:], pieces)


def _read(path: Path, encoding: str) -> Iterator[str]:
    """The file in pieces that end between words, the last of them with a line end."""
    line, unfinished = 1, ""
    try:
        with path.open("rb") as file:
            opener = gzip.open if file.read(2) == _GZIP_MAGIC else open
        with opener(path, "rt", encoding=encoding, errors="thinwire-nul") as file:
            while text := file.read(_CHARACTERS_A_READ):
                line += text.partition(_NUL)[0].count("\n")
                if _NUL in text:
                    raise InputError(
                        f"{path}, line {line}: not {encoding} text; see {opt.encoding}"
                    )
                text = unfinished + text
                unfinished = "" if text[-1].isspace() else text.rsplit(maxsplit=1)[-1]
                yield text[: len(text) - len(unfinished)]
    except (OSError, EOFError, UnicodeError, zlib.error) as error:
        raise InputError(f"{path} cannot be read: {error}") from error
    yield unfinished + "\n"
