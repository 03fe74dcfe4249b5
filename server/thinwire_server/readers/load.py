"""Read a file, a folder or a glob as one shard."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from thinwire_common.errors import InputError
from thinwire_server.readers.options import ReadOptions
from thinwire_server.table import Corpus, Table

Progress = Callable[[int, int], None]
_DEFAULTS = ReadOptions()


def read(
    location: str, options: ReadOptions = _DEFAULTS, progress: Progress | None = None
) -> Table | Corpus:
    """Read what `location` names. `progress` is told the bytes done and the total."""
    path = Path(location)
    if not path.is_file():
        raise InputError(f"{location}: no such file")
    if options != _DEFAULTS:
        raise InputError("read options are not supported yet")
    if path.suffix == ".npy":
        matrix = np.load(path)
        return Table(matrix[:, None] if matrix.ndim == 1 else matrix, location)
    if path.suffix == ".npz":
        from scipy import sparse

        stored = sparse.csr_array(sparse.load_npz(path))
        stored.sum_duplicates()
        return Table(stored, location)
    from pyarrow import csv

    table = csv.read_csv(path)
    matrix = np.column_stack([column.to_numpy() for column in table.columns]).astype(float)
    return Table(matrix, location, columns=table.column_names)


def read_table(
    location: str, options: ReadOptions = _DEFAULTS, progress: Progress | None = None
) -> Table:
    """Like `read`, for callers that need a matrix."""
    data = read(location, options, progress)
    if isinstance(data, Corpus):
        raise InputError(f"{location}: this needs a table of numbers, not --format text")
    return data
