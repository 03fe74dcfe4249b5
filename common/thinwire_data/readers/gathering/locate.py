"""From a location to its files."""

import glob
import os
import re
from pathlib import Path

from thinwire_common.errors import InputError
from thinwire_data.labels.names import counted, name_key
from thinwire_data.readers.base.source import Source
from thinwire_data.readers.gathering.detect import PACKED_SUFFIXES, by_suffix
from thinwire_data.readers.gathering.folder_keys import named_by
from thinwire_data.readers.gathering.versioned_tables import live_files
from thinwire_data.readers.options import ReadOptions

_DOCUMENTATION = re.compile(r"readme|licen[cs]e", re.IGNORECASE)
# What a server writes to its --output, which may lie among its data.
_OUTPUT = re.compile(
    r".+-[0-9a-f]{8}\.((scores|partial-scores|offset)\.csv|eigenvec)"
    r"|.+-[0-9a-f]{16}\.((clusters|weights)\.csv"
    r"|(pca|svd|kernel-pca|css|cx|nmf|kmeans|spsd|ridge|embed)\.npz)"
)


class NoFilesError(InputError):
    """Nothing is at the location."""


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
    if not os.path.isfile(pattern):
        paths = _without_outputs(live_files(paths, notes), location, notes)
    if not paths:
        fault = "the folder holds no data files" if os.path.isdir(pattern) else "no such file"
        raise NoFilesError(f"{location}: {fault}")
    _refuse_packed_copies(paths)
    _refuse_cells_twice(paths, location)
    return [Source.of(path, member) for path in sorted(paths, key=_natural_order)]


def _split_member(location: str) -> tuple[str, str | None]:
    """Split `file.h5:/path`, unless the colon belongs to a file's name or its drive."""
    if not os.path.exists(location):
        drive = os.path.splitdrive(location)[0]
        for colon in re.compile(":").finditer(location, len(drive)):
            file, member = location[: colon.start()], location[colon.end() :]
            if member and (os.path.exists(file) or glob.glob(file, recursive=True)):
                return file, member.replace(os.sep, "/")  # a Path on Windows turns the slashes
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
        data = [path for path in data if by_suffix(path)] or data
    if left_out := sorted(path.name for path in set(paths) - set(data)):
        shown = ", ".join(left_out[:5])
        notes.append(
            f"{folder}: left out {counted(len(left_out), 'file')} with no data extension: {shown}"
        )
    parts = {part for path in data for part in path.parent.relative_to(folder).parts}
    if {name_key(part.partition("=")[0]) for part in parts if "=" in part} - named_by(options):
        notes.append(
            f"{folder}: the values in folder names (key=value) are not read as columns, unless "
            "an option names them"
        )
    return data


def _without_outputs(paths: list[Path], location: str, notes: list[str]) -> list[Path]:
    """Unless they are all that is there, and so are meant."""
    data = [path for path in paths if not _OUTPUT.fullmatch(path.name)] or paths
    if len(data) < len(paths):
        notes.append(
            f"{location}: left out the scores and models that a thinwire server wrote there"
        )
    return data


def _refuse_packed_copies(paths: list[Path]) -> None:
    known = set(paths)
    for path in paths:
        if path.suffix in PACKED_SUFFIXES and path.with_suffix("") in known:
            raise InputError(
                f"{path} and {path.with_suffix('')} would count the same rows twice; "
                "remove one, or choose the files with a glob"
            )


def _refuse_cells_twice(paths: list[Path], location: str) -> None:
    """Cell Ranger writes each sample raw and filtered, as a folder and as HDF5."""
    forms: dict[str, set[str]] = {}
    for path in paths:
        if found := re.match(r"(.*)((raw|filtered)_(feature|gene)_bc_matri[^/\\]*)", str(path)):
            forms.setdefault(found[1], set()).add(found[2])
    for names in forms.values():
        if len(names) > 1:
            raise InputError(
                f"{location} holds the same cells twice; name one of {', '.join(sorted(names))}"
            )


def _natural_order(path: Path) -> tuple[list[int | str], str]:
    """part-2 comes before part-10."""
    pieces = re.split(r"([0-9]+)", str(path))
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], str(path)
