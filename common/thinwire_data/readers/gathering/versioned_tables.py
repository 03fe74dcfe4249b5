"""Table formats that keep deleted and rewritten rows on disk, and say elsewhere what is live."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from thinwire_common.errors import InputError

_DELTA = "_delta_log"
# What stands at the root of such a table.
_MARKS = {
    "metadata/*.metadata.json*": "an Iceberg table",
    ".hoodie": "a Hudi table",
    "snapshot/snapshot-*": "a Paimon table",
    "_versions/*.manifest": "a Lance dataset",
    "delete_delta_*": "a transactional Hive table",
    "ducklake-*.parquet": "a DuckLake table",
}
_ADVICE = "export the current rows as plain Parquet"


def live_files(paths: list[Path], notes: list[str]) -> list[Path]:
    """Those of a folder's or a glob's files that no table's log has removed."""
    data = {path.absolute() for path in paths if path.suffix in (".parquet", ".orc", ".lance")}
    dead: set[Path] = set()
    for root in sorted({folder for path in data for folder in path.parents}):
        for mark, what in _MARKS.items():
            if any(root.glob(mark)):
                raise InputError(
                    f"{root} is {what}, whose files may hold deleted or unfinished rows; {_ADVICE}"
                )
        if (root / "_spark_metadata").is_dir():
            notes.append(f"{root}: read every file, also any that its Spark stream never committed")
        if (root / _DELTA).is_dir():
            live = _delta_files(root)
            dead |= {p.absolute() for p in paths if p.absolute().is_relative_to(root)} - live
            notes.append(f"{root}: read the latest version of this Delta Lake table")
    return [path for path in paths if path.absolute() not in dead]


def _delta_files(root: Path) -> set[Path]:
    commits = sorted(path for path in (root / _DELTA).glob("*.json") if path.stem.isdigit())
    refusal = f"{root} is a Delta Lake table"
    if not commits or [int(path.stem) for path in commits] != list(range(len(commits))):
        raise InputError(f"{refusal} whose log does not reach back to its start; {_ADVICE}")
    live: dict[str, Any] = {}
    mapping: str | None = None
    for commit in commits:
        try:
            actions = [json.loads(line) for line in commit.read_bytes().splitlines() if line]
            for removed in (action["remove"] for action in actions if action.get("remove")):
                live.pop(removed["path"], None)
            for action in actions:
                if added := action.get("add"):
                    live[added["path"]] = added.get("deletionVector")
                if settings := action.get("metaData"):
                    mapping = (settings.get("configuration") or {}).get("delta.columnMapping.mode")
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"{refusal} whose log {commit.name} is damaged: {error}") from error
    if any(live.values()) or mapping not in (None, "none"):
        raise InputError(f"{refusal} with deletion vectors or mapped column names; {_ADVICE}")
    files = {root / unquote(name) for name in live}
    for path in files:
        if not path.is_file():
            raise InputError(f"{refusal} whose file {path.name} is not in it")
    return files
