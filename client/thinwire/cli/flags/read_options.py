"""The flags that say how files are read, shared by `serve` and every run on files."""

import argparse
import gzip
from dataclasses import fields

from thinwire_common.errors import InputError
from thinwire_data.readers.formats import FORMAT_CHOICES
from thinwire_data.readers.options import (
    MISSING_POLICIES,
    NAME_LISTS,
    ReadOptions,
    parse_size,
    split_names,
)

_SPELLED_OUT = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def add_read_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading files").add_argument
    add(
        "--format",
        choices=FORMAT_CHOICES,
        default="auto",
        help="default: from the name and content",
    )
    add(
        "--long",
        metavar="ROW,COLUMN[,VALUE]",
        help="read a log; values add up, or records are counted",
    )
    add("--columns", metavar="A,B,...", help="use only these: names, positions, 2-9 or @FILE")
    add("--drop", metavar="A,B,...", help="leave these columns out")
    add("--names", metavar="A,B,...", help="name the file's columns (@FILE: one name a line)")
    add("--row-id", metavar="A[,B]", help="the column or columns that label the rows")
    add("--transpose", action="store_true", help="the file has a column for each sample")
    add("--sheet", metavar="NAME", help="the sheet of a workbook (default: its only one)")
    add("--target", metavar="COLUMN", help="set this column aside as the value to predict")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the table starts with column names (default: detected)",
    )
    add("--skip-lines", type=int, metavar="N", help="lines above the table (default: detected)")
    add("--skip-footer", type=int, metavar="N", help="lines below the table, such as totals")
    add("--delimiter", metavar="CHAR", help="a character, 'tab' or 'space' (default: detected)")
    add("--decimal", metavar="CHAR", help="the decimal mark, '.' or ',' (default: detected)")
    add("--thousands", metavar="CHAR", help="the mark between groups of digits, or 'space'")
    add("--encoding", metavar="NAME", help="such as cp1252 (default: UTF-8, UTF-16 or UTF-32)")
    add(
        "--missing",
        choices=MISSING_POLICIES,
        default="refuse",
        help="what to do with an empty or NA cell (default: refuse)",
    )
    add("--missing-words", metavar="A,B,...", help="further cell values that count as missing")
    add("--memory", metavar="SIZE", help="read larger shards in blocks, e.g. 512MB or 2GiB")


def read_options(args: argparse.Namespace) -> ReadOptions:
    values = {field.name: getattr(args, field.name) for field in fields(ReadOptions)}
    for name in NAME_LISTS:
        if values[name] is not None:
            values[name] = _names(name.replace("_", "-"), values[name])
    for name in ("delimiter", "decimal", "thousands"):
        values[name] = _SPELLED_OUT.get(values[name], values[name])
    if values["memory"] is not None:
        values["memory"] = parse_size(values["memory"])
    return ReadOptions(**values)


def _names(flag: str, text: str) -> tuple[str, ...]:
    """A list, or @FILE."""
    names = _lines_of(flag, text[1:]) if text.startswith("@") else split_names(text)
    if not any(name.strip() for name in names):
        raise InputError(f"--{flag} needs at least one name")
    return tuple(name.strip() for name in names)


def _lines_of(flag: str, path: str) -> list[str]:
    opener = gzip.open if path.endswith(".gz") else open
    try:
        with opener(path, "rt", encoding="utf-8-sig") as file:
            return [line for line in file if line.strip()]
    except (OSError, EOFError, UnicodeError) as error:
        raise InputError(f"--{flag}: cannot read {path} as UTF-8 text: {error}") from error
