"""Labelled numbers as CSV that is safe to open in a spreadsheet."""

import unicodedata
from collections.abc import Sequence
from typing import BinaryIO

import pyarrow as pa
from pyarrow import csv

from thinwire_common.arrays import Array

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_header(file: BinaryIO, names: Sequence[str]) -> None:
    write_rows(file, [[name] for name in names])


def write_rows(
    file: BinaryIO, labels: Sequence[Sequence[str]], values: Array | None = None
) -> None:
    """Columns of `labels`, quoted, and then `values` in digits that read back exactly."""
    columns = [pa.array(map(as_text, column), pa.string()) for column in labels]
    columns += [] if values is None else [pa.array(column) for column in values.T]
    table = pa.table(columns, names=[str(index) for index in range(len(columns))])
    csv.write_csv(table, file, csv.WriteOptions(include_header=False))


def as_text(label: str) -> str:
    """An apostrophe in front stops a spreadsheet from evaluating a cell.

    A label that starts with one gets another, so dropping a first apostrophe undoes this.
    """
    visible = label
    if not label.isascii():
        label = label.encode(errors="backslashreplace").decode()
        visible = unicodedata.normalize("NFKC", label)
    is_active = visible.lstrip().startswith(_FORMULA_STARTS) or not label[:1].isprintable()
    return f"'{label}" if is_active or label.startswith("'") else label
