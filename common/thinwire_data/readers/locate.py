"""From a location to its files, and from a file to its format."""

import glob
import os
import re
from pathlib import Path

from thinwire_common.errors import InputError
from thinwire_data.readers.options import ReadOptions
from thinwire_data.readers.source import Source
from thinwire_data.readers.text import decode_start

_SUFFIXES = {
    "csv": (".csv", ".tsv", ".tab", ".txt", ".dat", ".data", ".psv"),
    "parquet": (".parquet", ".pq", ".parq"),
    "npy": (".npy",),
    "npz": (".npz",),
    "mtx": (".mtx", ".mm"),
    "libsvm": (".libsvm", ".svm", ".svmlight"),
    "hdf5": (".h5", ".hdf5", ".hdf", ".he5"),
}
_PACKED = (".gz", ".bz2", ".xz")
_BINARY_MARKS = {b"\x93NUMPY": "npy", b"PAR1\x15": "parquet", b"\x89HDF\r\n": "hdf5"}
_FOREIGN_MARKS = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip, bzip2 or xz",
    b"\x80\x04\x95": "a pickle, which is never loaded; save the data as .npy or Parquet",
    b"\x80\x05\x95": "a pickle, which is never loaded; save the data as .npy or Parquet",
    b"ARROW1\0": "an Arrow (Feather) file; save the data as Parquet",
    b"SQLite format 3\0": "an SQLite database; export the table as CSV",
    b"%PDF-": "a PDF document, not a table",
}
_DOCUMENTATION = re.compile(r"readme|licen[cs]e", re.IGNORECASE)
_LIBSVM_LINE = re.compile(r"^ *[-+\d.,e]+[ \t]+(qid:\d+[ \t]+)?\d+:[-+\d.eE]+(\s|$)", re.MULTILINE)


def find_sources(location: str, options: ReadOptions, notes: list[str]) -> list[Source]:
    """The files of one shard, in the order in which their rows are stacked."""
    if location == "-":
        return [Source("standard input", None)]
    pattern, member = _split_member(os.path.expanduser(location))
    if os.path.isdir(pattern):
        paths = _in_folder(Path(pattern), options, notes)
    elif os.path.exists(pattern):
        paths = [Path(pattern)]
    else:
        paths = [Path(name) for name in glob.glob(pattern, recursive=True) if os.path.isfile(name)]
    if not paths:
        fault = "the folder holds no data files" if os.path.isdir(pattern) else "no such file"
        raise InputError(f"{location}: {fault}")
    _refuse_packed_copies(paths)
    return [Source.of(path, member) for path in sorted(paths, key=_natural_order)]


def detect_format(source: Source, options: ReadOptions) -> str:
    """Content decides before the name does, since exports are often misnamed."""
    if source.stamp is None:
        return _format_of_pipe(source, options)
    kind = _by_content(source, options) if options.format in ("auto", "counts") else options.format
    if source.member is not None and kind not in ("hdf5", "npz"):
        raise InputError(f"{source.name}: only HDF5 and .npz files hold named arrays")
    return kind


def _by_content(source: Source, options: ReadOptions) -> str:
    with source.open() as opened:
        head = opened.content.read(4096)
    for mark, kind in _BINARY_MARKS.items():
        if head.startswith(mark):
            return kind
    for mark, what in _FOREIGN_MARKS.items():
        if head.startswith(mark):
            raise InputError(f"{source.name} is {what}")
    if head.startswith(b"PK\x03\x04"):
        return "npz"
    text = decode_start(head, options.encoding).lstrip()
    if text.lower().startswith("%%matrixmarket"):
        return "mtx"
    named = _by_suffix(source.path) if source.path else None
    if named not in (None, "csv"):
        return str(named)
    first = next((line for line in text.splitlines() if " " in line and line[0] != "#"), "")
    return "libsvm" if options.format == "auto" and _LIBSVM_LINE.match(first) else "csv"


def _format_of_pipe(source: Source, options: ReadOptions) -> str:
    if options.format in ("auto", "csv", "counts"):
        return "csv"
    if options.format in ("mtx", "libsvm"):
        return options.format
    raise InputError(f"{source.name}: --format {options.format} needs a file, not a pipe")


def _by_suffix(path: Path) -> str | None:
    name = path.name.lower()
    if name.endswith(_PACKED):
        name = name.rpartition(".")[0]
    return next((kind for kind, suffixes in _SUFFIXES.items() if name.endswith(suffixes)), None)


def _split_member(location: str) -> tuple[str, str | None]:
    """Split `file.h5:/path`, unless the colon belongs to a file's name."""
    if not os.path.exists(location):
        for colon in re.finditer(":", location):
            file, member = location[: colon.start()], location[colon.end() :]
            if member and (os.path.exists(file) or glob.glob(file, recursive=True)):
                return file, member
    return location, None


def _in_folder(folder: Path, options: ReadOptions, notes: list[str]) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}")

    paths: list[Path] = []
    for parent, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        # Hidden files, Spark's markers and Office's lock files are never data.
        folders[:] = [name for name in folders if not name.startswith((".", "_"))]
        paths += [Path(parent, name) for name in files if not name.startswith((".", "_", "~$"))]
    data = [path for path in paths if not _DOCUMENTATION.fullmatch(path.name.split(".")[0])]
    if options.format != "text":
        data = [path for path in data if _by_suffix(path)] or data
    if left_out := sorted(path.name for path in set(paths) - set(data)):
        shown = ", ".join(left_out[:5])
        notes.append(f"{folder}: left out {len(left_out)} files that are not data: {shown}")
    if any("=" in str(path.parent.relative_to(folder)) for path in data):
        notes.append(f"{folder}: the values in folder names (key=value) are not read as columns")
    return data


def _refuse_packed_copies(paths: list[Path]) -> None:
    known = set(paths)
    for path in paths:
        if path.suffix in _PACKED and path.with_suffix("") in known:
            raise InputError(
                f"{path} and {path.with_suffix('')} would count the same rows twice; "
                "remove one, or choose the files with a glob"
            )


def _natural_order(path: Path) -> tuple[list[int | str], str]:
    """part-2 comes before part-10."""
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], str(path)
