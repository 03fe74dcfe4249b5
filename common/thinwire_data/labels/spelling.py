"""How a label is spelled. Two labels are the same row or key if they are spelled the same.

    from           function        padding, accents   True     NaN     None
    a file's text  trim            trimmed, composed
    a file's data  arrow.as_text   trimmed, composed  "true"   ""      ""
    Python         as_label        as given           "True"   "nan"   "None"

`as_text` works on whole columns, and stands apart because Arrow is slow to import.
"""

import unicodedata
from typing import Any

import numpy as np

# What exports leave round a cell: spaces of several kinds, padding NULs, byte-order marks.
PADDING = " \t\n\r\0\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"


def trim(label: str) -> str:
    """A label as it is kept. macOS stores accents apart from their letters; others do not."""
    return unicodedata.normalize("NFC", label.strip(PADDING))


def as_label(value: Any) -> str:
    """One missing value turns a site's whole-number ids into floats; they are still those ids."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if is_whole else value)


def as_compound_label(value: Any) -> str:
    """As `as_label`, and equal numbers read the same inside a tuple too."""
    if isinstance(value, tuple):
        return repr(tuple(map(as_compound_label, value)))
    return as_label(value)
