"""The datasets that `thinwire serve` is to hold: from --data, and from a TOML file."""

import argparse
import csv
import difflib
import glob
import io
import os
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thinwire.cli.flags.read_options import add_read_options, read_options
from thinwire_common import limits
from thinwire_common.errors import InputError
from thinwire_data.readers.options import NAME_LISTS

if TYPE_CHECKING:
    from thinwire_data.origins import Origin

FORMAT_VERSION = 1
_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    bool: "true or false",
    list: "a list of names",
}


def add_dataset_options(parser: argparse.ArgumentParser) -> None:
    """The flags that a dataset may also have for itself."""
    add_read_options(parser)
    parser.add_argument("--numeric-only", action="store_true", help="hold no columns of text")
    parser.add_argument("--no-reload", action="store_true", help="keep data whose files change")


def datasets_of(args: argparse.Namespace) -> dict[str, "Origin"]:
    datasets = {}
    for text in args.data or ():
        name, _, location = text.partition("=")
        if not name or not name.isprintable() or not location or name in datasets:
            raise InputError(f"--data takes NAME=FILE with a new name each time, not {text!r}")
        limits.check("the length of a dataset's name", len(name), limits.NAME_LENGTH)
        datasets[name] = _origin(location, args)
    if args.datasets:
        read_options(args)  # a fault in the flags is not the file's
        for name, table in _tables(args.datasets).items():
            place = f"{args.datasets}, [datasets.{name}]"
            if not name or not name.isprintable():
                raise InputError(f"{place}: the name is empty or unprintable")
            if name in datasets:
                raise InputError(f"{place}: the name is taken by --data")
            limits.check(f"{place}: the name's length", len(name), limits.NAME_LENGTH)
            datasets[name] = _from_table(table, place, args)
    if not datasets:
        raise InputError("name what to serve, with --data NAME=FILE or --datasets FILE.toml")
    return datasets


def _origin(location: str, args: argparse.Namespace) -> "Origin":
    from thinwire_data.origins import Origin

    return Origin(location, read_options(args), args.numeric_only, args.dask, not args.no_reload)


def _tables(path: Path) -> dict[str, Any]:
    try:
        document = tomllib.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}") from error
    version, tables = document.pop("version", FORMAT_VERSION), document.pop("datasets", None)
    if type(version) is not int or version != FORMAT_VERSION:
        raise InputError(f"{path} has version {version!r}; this thinwire reads {FORMAT_VERSION}")
    advice = "each dataset is a table headed [datasets.NAME]"
    for key in document:
        raise InputError(f"{path}: the key {key!r} is unknown; {advice}")
    if not isinstance(tables, dict) or not tables:
        raise InputError(f"{path} names no dataset; {advice}")
    return tables


def _from_table(table: Any, place: str, args: argparse.Namespace) -> "Origin":
    """What the table leaves out is as the command's own flags have it."""
    if not isinstance(table, dict):
        raise InputError(f"{place} must be a table, with a key `path`")
    parser = argparse.ArgumentParser(add_help=False)
    add_dataset_options(parser)
    actions = {action.dest.replace("_", "-"): action for action in parser._actions}
    folder, values = args.datasets.parent, dict[str, Any]()
    for key, value in table.items():
        if key == "path":
            continue
        if key not in actions:
            near = difflib.get_close_matches(key, ["path", *actions], 1)
            advice = f"is it {near[0]}?" if near else f"the keys are path, {', '.join(actions)}"
            raise InputError(f"{place}: the key {key!r} is unknown; {advice}")
        try:
            alone = {actions[key].dest: _as_flag(actions[key], value, folder)}
            read_options(parser.parse_args([], argparse.Namespace(**alone)))
        except InputError as error:
            raise InputError(f"{place}, key {key}: {error}") from error
        values |= alone
    if not isinstance(path := table.get("path"), str) or not path:
        raise InputError(f"{place}, key path: it needs a file, a folder or a glob, in quotes")
    try:
        location = path if args.dask and path.startswith("dask:") else _beside(folder, path)
        return _origin(location, argparse.Namespace(**vars(args) | values))
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def _as_flag(action: argparse.Action, value: Any, folder: Path) -> Any:
    """The value as the command line would have given it."""
    kinds: list[type] = [bool] if action.nargs == 0 else [int] if action.type is int else [str]
    kinds += [list] * (action.dest in (*NAME_LISTS, "row_id")) + [int] * (action.dest == "memory")
    items = value if isinstance(value, list) else []
    if type(value) not in kinds or any(type(item) not in (str, int, float) for item in items):
        raise InputError(f"it takes {' or '.join(_KINDS[kind] for kind in kinds)}, not {value!r}")
    if isinstance(value, list):
        # Within quotes, a name that begins with @ is no file.
        quoting: Any = csv.QUOTE_ALL if action.dest in NAME_LISTS else csv.QUOTE_MINIMAL
        csv.writer(line := io.StringIO(), quoting=quoting, lineterminator="").writerow(value)
        return line.getvalue()
    if action.dest in NAME_LISTS and value.startswith("@"):
        return f"@{folder / value[1:]}"
    return str(value) if action.dest == "memory" else value


def _beside(folder: Path, path: str) -> str:
    """A relative path starts at the TOML file."""
    path = os.path.expanduser(path)
    is_pattern = glob.escape(path) != path and not (folder / path).exists()
    return os.path.join(glob.escape(str(folder)) if is_pattern else folder, path)
