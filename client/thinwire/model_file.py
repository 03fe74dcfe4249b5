"""The model file: an .npz that plain `numpy.load` opens, with no pickle."""

import json
import math
import os
import zipfile
import zlib
from typing import IO

import numpy as np

from thinwire.result import Result, RunReport
from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.files import written_atomically

FORMAT_VERSION = 1
_LARGEST_MODEL = 4 * limits.DECOMPRESSED_BYTES


def write_model(path: str | os.PathLike[str], result: Result) -> None:
    members = {
        "format_version": np.array(FORMAT_VERSION),
        "task": np.array(result.task),
        "run": np.array(json.dumps(result.run.to_json())),
        **result.arrays,
        **{name: np.array(texts, dtype=str) for name, texts in result.labels.items()},
    }
    with written_atomically(path) as file:
        np.savez(file, allow_pickle=False, **members)


def read_model(path: str | os.PathLike[str]) -> Result:
    try:
        members = _members(path)
        version = int(members.pop("format_version"))
        if version != FORMAT_VERSION:
            raise InputError(f"its format version is {version}; upgrade thinwire to read it")
        task, run = str(members.pop("task")), json.loads(str(members.pop("run")))
        if not isinstance(run, dict):
            raise InputError("its report is not a JSON object")
    except KeyError as error:
        raise InputError(f"{path} is not a thinwire model: it has no {error}") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except _DAMAGE as error:
        raise InputError(f"{path} is not a usable thinwire model: {error}") from error
    labels = {name: array.tolist() for name, array in members.items() if array.dtype.kind == "U"}
    arrays = {name: array for name, array in members.items() if name not in labels}
    return Result(task, arrays, labels, RunReport(run))


_DAMAGE = (ValueError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def _members(path: str | os.PathLike[str]) -> dict[str, Array]:
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
        limits.check("its size unpacked", sum(entry.file_size for entry in entries), _LARGEST_MODEL)
        members = {}
        for entry in entries:
            with archive.open(entry) as file:
                members[entry.filename.removesuffix(".npy")] = _array(file, entry.file_size)
        return members


def _array(file: IO[bytes], size: int) -> Array:
    """The declared shape is checked against the member's size before anything is allocated."""
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, fortran, dtype = (
        formats.read_array_header_1_0 if first else formats.read_array_header_2_0
    )(file)
    wanted = math.prod(shape) * dtype.itemsize
    if dtype.kind not in "biufU" or not dtype.itemsize or not 0 <= wanted <= size:
        raise InputError("an array's header does not fit its data")
    array = np.frombuffer(bytearray(file.read()), dtype)
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise InputError("an array holds NaN or infinity")
    return array.reshape(shape, order="F" if fortran else "C")
