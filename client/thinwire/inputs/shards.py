"""Data that the caller holds: one piece for each site."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

from thinwire.python_terms import in_python_terms
from thinwire_common.errors import InputError
from thinwire_data.prepare.recipe import Recipe
from thinwire_data.readers.options import ReadOptions

PARTITIONS = ("rows", "columns", "sum")
MATCHES = ("same", "union", "intersection")


class Shards:
    """A matrix in pieces.

    Each piece is an array, a sparse matrix, a DataFrame or a Dask array, and is served in this
    process. If all pieces are paths, each gets a server process, and `read_options` are the
    command line's input flags as keywords, such as `long=("customer", "product", "quantity")`.

    `missing="mean"` and every flag that prepares values are keywords too, such as
    `entrywise="log1p"`. The model repeats them in `transform`.
    """

    _choices = Recipe()

    @in_python_terms
    def __init__(
        self,
        pieces: Iterable[Any],
        partition: str = "rows",
        *,
        match: str = "same",
        one_hot: Sequence[str] = (),
        numeric_only: bool = False,
        normalize_rows: float | None = None,
        entrywise: str | None = None,
        area_weights: bool = False,
        **read_options: Any,
    ) -> None:
        if isinstance(pieces, str | os.PathLike) or hasattr(pieces, "shape"):
            raise InputError("Shards takes a list with one piece for each site")
        self.pieces = list(pieces)
        self.partition, self.match = check_layout(partition, match)
        read_options.update(
            one_hot=one_hot,
            numeric_only=numeric_only,
            normalize_rows=normalize_rows,
            entrywise=entrywise,
            area_weights=area_weights,
        )
        if choices := Recipe.taken_from(read_options):
            self._choices = choices
        self._options = ReadOptions.from_json(read_options)
        paths = [isinstance(piece, str | os.PathLike) for piece in self.pieces]
        if not paths:
            raise InputError("Shards needs at least one piece")
        if any(paths) and not all(paths):
            raise InputError("the pieces of Shards must be all paths, or all in memory")
        self._are_files = all(paths)
        if not self._are_files and self._options != ReadOptions():
            raise InputError("options for reading apply to files, not to data in memory")

    def _like(self, other: "Shards") -> "Shards":
        """These pieces, to be prepared as the other's are."""
        self._choices = other._choices
        return self

    def __repr__(self) -> str:
        return f"<Shards: {len(self.pieces)} pieces, partition {self.partition!r}>"


def check_layout(partition: str, match: str) -> tuple[str, str]:
    for name, value, choices in (("partition", partition, PARTITIONS), ("match", match, MATCHES)):
        if value not in choices:
            raise InputError(f"{name} is one of {', '.join(choices)}, not {value!r}")
    return partition, match
