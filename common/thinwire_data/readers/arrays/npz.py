"""A SciPy sparse matrix, or one array of a NumPy archive."""

import zipfile
import zlib
from typing import BinaryIO

import numpy as np

from thinwire_common.arrays import Block
from thinwire_common.errors import InputError
from thinwire_data.readers.base.array_frame import ArrayFrame, canonical, choose_member
from thinwire_data.readers.base.frame import Opening, check_fits


def open_frame(opening: Opening) -> ArrayFrame:
    source, memory = opening.source, opening.options.memory
    try:
        with source.open() as opened, zipfile.ZipFile(opened.content) as archive:
            sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
            names = _array_names(list(sizes), source.name)
            if source.member is None and {"format", "shape", "data"} <= set(names):
                check_fits(sum(sizes.values()), memory, source.name)
                return ArrayFrame.holding(source, _load_sparse(opened.content, source.name))
            name = choose_member(names, source) + ".npy"
            check_fits(sizes[name], memory, source.name)
            with archive.open(name) as member:
                matrix = np.lib.format.read_array(member, allow_pickle=False)
    except InputError:
        raise
    except (
        ValueError,
        KeyError,
        TypeError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{source.name} is not a valid .npz file of numbers: {error}") from error
    return ArrayFrame.holding(source, matrix)


def _array_names(files: list[str], origin: str) -> list[str]:
    if not all(name.endswith(".npy") for name in files):
        raise InputError(f"{origin} is a zip archive, not a .npz file; unpack it")
    return [name.removesuffix(".npy") for name in files]


def _load_sparse(file: BinaryIO, origin: str) -> Block:
    from scipy import sparse

    file.seek(0)
    matrix = sparse.load_npz(file)
    if hasattr(matrix, "check_format"):
        # SciPy's routines trust their indices.
        matrix.check_format(full_check=True)
    return canonical(matrix, origin)
