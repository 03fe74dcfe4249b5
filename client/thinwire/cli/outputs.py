"""Where a command's files and remarks go."""

import argparse
import contextlib
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from thinwire.text import printable
from thinwire_common.errors import InputError
from thinwire_common.files import check_writable, written_atomically

_OTHER_FORMATS = (".npz", ".npy", ".parquet", ".xlsx", ".gz", ".tsv", ".h5")


def check_output(out: str, inputs: Iterable[str | Path]) -> None:
    check_writable(out)
    if os.path.realpath(out) in map(os.path.realpath, inputs):
        raise InputError(f"--out would overwrite the input {out}")


def check_distinct(files: list[str]) -> None:
    if len(set(map(os.path.realpath, files))) < len(files):
        raise InputError("a file is listed twice")


def site_folders(args: argparse.Namespace) -> list[Path]:
    """One for each file under --per-site, and otherwise none."""
    if not args.per_site:
        return []
    if not args.files:
        raise InputError("--per-site goes with files; a cluster's sites use serve --output DIR")
    return [args.per_site / f"site{n + 1}" for n in range(len(args.files))]


def note(text: str) -> None:
    print(f"note: {printable(text)}", file=sys.stderr)


@contextlib.contextmanager
def output(out: str | None, inputs: Iterable[str]) -> Iterator[BinaryIO]:
    if out is None:
        yield sys.stdout.buffer
        return
    check_output(out, inputs)
    if Path(out).suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"this command does not write the format that the name {out} suggests")
    with written_atomically(out) as file:
        yield file
