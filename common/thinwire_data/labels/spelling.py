"""How a label is spelled. Two labels are the same row or key if they are spelled the same.

A value has one spelling, whatever type stored it. As far as can be, it is the text that pandas
writes into a CSV file, because text itself is never respelled: it only loses its padding.

    7, 7.0, Decimal("7.00")    7            a date, or its midnight    2024-01-31
    b"tea", " tea "            tea          any other time             2024-01-31 09:30:00.25
    a truth value              True         a time with a zone         2024-01-31 08:30:00+00:00
    None, NaN, NaT             (empty)

`arrow.as_text` does the same for whole columns, and stands apart because Arrow is slow to import.
"""

import datetime
import decimal
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

# What exports leave round a cell: spaces of several kinds, padding NULs, byte-order marks.
PADDING = " \t\n\r\0\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"
UTC = "+00:00"
MIDNIGHT = " 00:00:00"
TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:?\d\d)?")
_NO_VALUE = ("NoneType", "NaTType", "NAType", "MaskedConstant")


def trim(label: str) -> str:
    """A label as it is kept. macOS stores accents apart from their letters; others do not."""
    return unicodedata.normalize("NFC", label.strip(PADDING))


def as_label(value: Any) -> str:
    if isinstance(value, str):
        return trim(value)
    if isinstance(value, np.datetime64):
        return "" if np.isnat(value) else _numpy_time(value)
    if isinstance(value, np.timedelta64):
        return as_label(value.astype("m8[us]").item())
    if isinstance(value, int | np.integer):
        return str(value)
    if isinstance(value, float | np.floating | decimal.Decimal):
        return _number(value)
    if type(value).__name__ in _NO_VALUE:
        return ""
    if isinstance(value, bytes):
        try:
            return trim(value.decode())
        except UnicodeError:
            return value.hex()
    if isinstance(value, datetime.timedelta):
        return str(datetime.timedelta(value.days, value.seconds, value.microseconds))
    if getattr(value, "tzinfo", None) and isinstance(value, datetime.datetime):
        return _short_time(str(value.astimezone(datetime.UTC)).removesuffix(UTC)) + UTC
    if hasattr(value, "hour"):  # also the dates of climate models' calendars
        return _short_time(str(value)).removesuffix(MIDNIGHT)
    return trim(str(value))


def as_name(value: Any) -> str:
    """Of a column in Python. Text stays as it is, since scikit-learn expects it back."""
    return str(value) if isinstance(value, str | tuple) else as_label(value)


def as_compound_label(value: Any) -> str:
    """As `as_label`, and equal numbers read the same inside a tuple too."""
    if isinstance(value, tuple):
        return repr(tuple(map(as_compound_label, value)))
    return as_label(value)


def joined_label(parts: Iterable[str]) -> str:
    """The label of a row that several columns identify, as a line of CSV."""
    return ",".join(
        '"{}"'.format(part.replace('"', '""')) if "," in part or '"' in part else part
        for part in parts
    )


def respelled(label: str) -> str:
    """Today's spelling of a label that the release, and so a model of its, made from a value."""
    label = trim(label)
    if label in ("true", "false"):
        return label.title()
    if label in ("nan", "None", "NaT", "<NA>"):
        return ""
    if in_bytes := re.fullmatch(r"b'([^'\\]*)'", label):
        return trim(in_bytes[1])
    if re.fullmatch(r"-?\d+(\.\d+)?e[-+]\d{1,3}|-?\d+\.\d+", label):
        return _number(decimal.Decimal(label))
    if TIME.fullmatch(label):
        try:
            return as_label(datetime.datetime.fromisoformat(label))
        except ValueError:
            return label
    return label


def _number(value: Any) -> str:
    """One missing value turns a site's whole-number ids into floats; they are still those ids."""
    if value != value:
        return ""
    if np.isinf(float(value)):
        return str(float(value))
    if value == int(value):
        # Past 64 bits a float stands for its shortest digits, not for its exact binary value.
        return str(int(value if abs(int(value)) < 2**63 else decimal.Decimal(str(value))))
    shortest = repr(float(str(value)))
    is_exact = decimal.Decimal(shortest) == decimal.Decimal(str(value))
    return shortest if is_exact else f"{decimal.Decimal(str(value)):f}".rstrip("0")


def _numpy_time(value: np.datetime64) -> str:
    is_fine = np.datetime_data(value.dtype)[0] in ("ms", "us", "ns")
    text = str(value if is_fine else value.astype("M8[s]")).replace("T", " ")
    return _short_time(text).removesuffix(MIDNIGHT)


def _short_time(text: str) -> str:
    return text.rstrip("0").rstrip(".") if "." in text else text
