"""Turns a caller's arrays, sparse matrices and DataFrames into tables."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from thinwire_common.errors import InputError
from thinwire_server.table import BlockSource, Corpus, Table


def as_table(piece: Any, origin: str, match_rows: bool) -> Table | Corpus:
    """`match_rows` says that row labels matter: they do not when shards are stacked."""
    if isinstance(piece, Table | Corpus):
        return piece
    if hasattr(piece, "columns") and hasattr(piece, "index"):
        rows = [str(label) for label in piece.index] if match_rows else None
        return Table(_numbers(piece, origin), origin, [str(c) for c in piece.columns], rows)
    if sp.issparse(piece) or isinstance(piece, BlockSource):
        return Table(piece, origin)
    return Table(_numbers(piece, origin), origin)


def _numbers(piece: Any, origin: str) -> Any:
    try:
        array = np.asarray(piece)
        return array.astype(np.float64) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise InputError(f"{origin} is not a matrix of numbers: {error}") from error
