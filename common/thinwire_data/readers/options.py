"""How a site's files are to be read. Light to import: the command line needs it at start-up."""

import codecs
import csv
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from typing import Any

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.readers.formats import FORMAT_CHOICES

MISSING_POLICIES = ("refuse", "zero", "drop-rows", "mean")
NAME_LISTS = ("long", "columns", "drop", "names", "missing_words")

_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)


def parse_size(text: str) -> int:
    """Bytes in "512MB", "2GiB", "100kB" or "4096"."""
    match = _SIZE.fullmatch(text.strip())
    if match is None:
        raise InputError(f"{text!r} is not a size; write it like 512MB, 2GiB or 4096")
    number, prefix, binary = match.groups()
    power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
    return round(float(number) * int((1024 if binary else 1000) ** power))


def split_names(text: str) -> list[str]:
    """A list as in a line of CSV, so that a quoted name may hold a comma."""
    line = text.replace("\n", " ").replace("\r", " ")
    return [name.strip() for name in next(csv.reader([line], skipinitialspace=True), [""])]


@dataclass(frozen=True)
class ReadOptions:
    """One field for each input flag. None means: decide from the file, or refuse if it cannot."""

    format: str = "auto"
    long: tuple[str, ...] | None = None  # a log's row, column and (if any) value fields
    columns: tuple[str, ...] | None = None
    drop: tuple[str, ...] | None = None
    names: tuple[str, ...] | None = None
    row_id: str | None = None  # one column, or several as in "FID,IID"
    target: str | None = None
    header: bool | None = None
    skip_lines: int | None = None
    skip_footer: int | None = None
    delimiter: str | None = None  # " " stands for any run of spaces and tabs
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    missing: str = "refuse"
    missing_words: tuple[str, ...] | None = None
    memory: int | None = None
    sheet: str | None = None
    transpose: bool = False

    def __post_init__(self) -> None:
        for name in NAME_LISTS:
            object.__setattr__(self, name, _as_names(name, getattr(self, name)))
        self._check_choices()
        self._check_long()
        self._check_text()

    @property
    def missing_codes(self) -> list[float]:
        """Those of the missing words that are numbers."""
        codes = []
        for word in self.missing_words or ():
            with suppress(ValueError):
                codes.append(float(word))
        return codes

    def to_json(self) -> dict[str, Any]:
        """A dictionary that `json.dumps` accepts."""
        items = asdict(self).items()
        return {key: list(value) if isinstance(value, tuple) else value for key, value in items}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "ReadOptions":
        unknown = sorted(set(data) - {field.name for field in fields(cls)})
        if unknown:
            raise InputError(f"unknown read options: {', '.join(unknown)}")
        return cls(**data)

    def _check_choices(self) -> None:
        if self.format not in FORMAT_CHOICES:
            raise InputError(
                f"{opt.format} is one of {', '.join(FORMAT_CHOICES)}, not {self.format!r}"
            )
        if self.missing not in MISSING_POLICIES:
            choices = ", ".join(MISSING_POLICIES)
            raise InputError(f"{opt.missing} is one of {choices}, not {self.missing!r}")
        if self.transpose and self.format in ("counts", "text"):
            raise InputError(f"{opt.transpose} does not go with {opt.format(self.format)}")
        if self.memory is not None and self.memory <= 0:
            raise InputError(f"{opt.memory} must be positive")
        if min(self.skip_lines or 0, self.skip_footer or 0) < 0:
            raise InputError(f"{opt.skip_lines} and {opt.skip_footer} cannot be negative")

    def _check_long(self) -> None:
        if self.long is None:
            return
        if len(self.long) not in (2, 3):
            raise InputError(f"{opt.long} takes two or three column names: ROW,COLUMN[,VALUE]")
        if self.transpose:
            raise InputError(
                f"{opt.long} does not go with {opt.transpose}; swap its ROW and COLUMN"
            )
        if self.format in ("counts", "text"):
            raise InputError(f"{opt.long} does not go with {opt.format(self.format)}")
        if self.columns or self.drop or self.row_id is not None or self.target is not None:
            raise InputError(
                f"{opt.long} names all that is read of a log; it does not go with {opt.columns}, "
                f"{opt.drop}, {opt.row_id} or {opt.target}"
            )

    def _check_text(self) -> None:
        if self.delimiter is not None and (
            len(self.delimiter) != 1 or not self.delimiter.isascii() or self.delimiter in '"\r\n\0'
        ):
            raise InputError(f"{opt.delimiter} takes one ASCII character, 'tab' or 'space'")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{opt.decimal} is '.' or ','")
        if self.thousands not in (None, ",", ".", " ", "'"):
            raise InputError(f"{opt.thousands} is ',', '.', an apostrophe or 'space'")
        if self.thousands is not None and self.thousands == self.decimal:
            raise InputError(f"{opt.decimal} and {opt.thousands} must differ")
        if self.encoding is not None:
            try:
                codecs.encode("", self.encoding).decode(self.encoding)
            except (LookupError, TypeError, ValueError, AttributeError):
                raise InputError(
                    f"{opt.encoding}: {self.encoding!r} is not a text encoding"
                ) from None


def _as_names(field: str, value: Any) -> tuple[str, ...] | None:
    if value is None:
        return None
    if isinstance(value, str) or not all(isinstance(name, str) for name in value):
        raise InputError(f"the read option {field} takes a list of names")
    return tuple(value)
