"""Tells files of key,count records from bare vectors, so that neither needs a flag."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from thinwire_common.errors import InputError
from thinwire_data.readers.formats import BY_NAME
from thinwire_data.readers.options import ReadOptions

_NPY, _NPZ = BY_NAME["npy"], BY_NAME["npz"]


def hold_records(locations: Sequence[str], options: ReadOptions) -> bool:
    """Whether to read with the format "counts": some table is more than one unlabelled column."""
    if options.format != "auto" or options.long is not None:
        return False
    keyed = next((location for location in locations if _holds_records(location, options)), None)
    if keyed and (bare := next(filter(_is_saved_vector, locations), None)):
        raise InputError(
            f"{keyed} is read as keys and counts, and {bare} is a bare vector, so their counts "
            "cannot be matched; give keys at every site or at none"
        )
    return keyed is not None


def _is_saved_vector(location: str) -> bool:
    if not location.endswith(_NPY.suffixes) or not Path(location).is_file():
        return False
    try:
        return bool(np.lib.format.open_memmap(location, "r").shape[1:] in ((), (1,)))
    except (OSError, ValueError):
        return False  # the server will say what is wrong


def _holds_records(location: str, options: ReadOptions) -> bool:
    if location.endswith(_NPY.suffixes + _NPZ.suffixes) or location == "-":
        return False
    if Path(location).is_fifo():  # a look would use it up
        return True
    from thinwire_data.readers.gathering.parts import ShardFiles

    try:
        files = ShardFiles(location, options)
        if not files.formats[0].has_records:
            return False
        choice = next(files.parts()).choice
    except InputError:
        return True  # the server will say what is wrong, if anything is as records
    return len(choice.numbers) > 1 or "row" in choice.labels
