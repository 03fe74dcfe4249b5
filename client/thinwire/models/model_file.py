"""The model file: an .npz that plain `numpy.load` opens, with no pickle."""

import json
import math
import os
import tokenize
import zipfile
import zlib
from typing import IO

import numpy as np

from thinwire.models import versions
from thinwire.runs.result import Result, RunReport
from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.files import written_atomically

_LARGEST_MODEL = 4 * limits.DECOMPRESSED_BYTES


def write_model(path: str | os.PathLike[str], result: Result) -> None:
    members = {
        "format_version": np.array(versions.version_of(result)),
        "task": np.array(result.task),
        "run": np.array(json.dumps(result.run.to_json())),
        **result.arrays,
        **{name: np.array(texts, dtype=str) for name, texts in result.labels.items()},
    }
    with written_atomically(path) as file:
        np.savez(file, allow_pickle=False, **members)


def read_model(path: str | os.PathLike[str]) -> Result:
    try:
        with limits.memory_for("its arrays"):
            members = _members(path)
            texts = [name for name, array in members.items() if array.dtype.kind == "U"]
            labels = {name: members.pop(name).tolist() for name in texts}
        version = int(members.pop("format_version"))
        if version not in versions.KNOWN:
            raise InputError(f"its format version is {version}; upgrade thinwire to read it")
        task, run = labels.pop("task"), json.loads(labels.pop("run"))
        if not isinstance(task, str) or not isinstance(run, dict):
            raise InputError("its task is not a word, or its report not a JSON object")
        if version in (versions.WITH_PREPARATION, versions.WITH_NAMED_STEPS) and not run.get(
            "preparation"
        ):
            raise InputError("its format version promises a preparation, and it has none")
    except KeyError as error:
        raise InputError(f"{path} is not a thinwire model: it has no {error}") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except _DAMAGE as error:
        raise InputError(f"{path} is not a usable thinwire model: {error}") from error
    return Result(task, members, labels, RunReport(run))


# What zipfile, and NumPy's parser of headers, raise on bad input.
_DAMAGE = (
    ArithmeticError,
    EOFError,
    IndexError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def _members(path: str | os.PathLike[str]) -> dict[str, Array]:
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
        limits.check("its size unpacked", sum(entry.file_size for entry in entries), _LARGEST_MODEL)
        members = {}
        for entry in entries:
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError("it is compressed in a way that NumPy does not write")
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
    is_sound = dtype.kind in "biufU" and dtype.itemsize and min(shape, default=0) >= 0
    if not is_sound or wanted != size - file.tell() or (dtype.kind == "U" and len(shape) > 1):
        raise InputError("an array's header does not fit its data")
    if not wanted:
        limits.check_shape(math.prod(filter(None, shape)), 1)
    data = bytearray(file.read(wanted))
    if dtype.kind == "U" and np.frombuffer(data, f"{dtype.str[0]}u4").max(initial=0) > 0x10FFFF:
        raise InputError("a text holds something other than characters")
    array = np.frombuffer(data, dtype)
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise InputError("an array holds NaN or infinity")
    return array.reshape(shape, order="F" if fortran else "C")
