"""The scores to plot: worked out from data files, or read from what `transform` wrote."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from thinwire.models import scoring, whole_rows
from thinwire.runs.local import server_names
from thinwire.runs.result import Result
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_data.table import Table

_LABEL_COLUMNS = ("site", "row")


@dataclass(frozen=True)
class ScoredRows:
    """Those of one file or site."""

    name: str
    scores: Array
    labels: list[str] | None


def from_tables(
    tables: Sequence[Table], model: scoring.Scorer, partition: str, match: str, note: scoring.Note
) -> list[ScoredRows]:
    names = server_names([table.origin for table in tables])
    if partition == "rows":
        parts = [whole_rows.of_one_table(t, model.preparation, match, note) for t in tables]
    else:
        names = [" + ".join(names)]
        parts = [whole_rows.of_parts(tables, model.preparation, partition, match, note)]
    groups = []
    for name, rows in zip(names, parts, strict=True):
        blocks = [block for _, block in scoring.scores_by_block(model, rows)]
        scores = np.concatenate([np.zeros((0, len(model.names))), *blocks])
        groups.append(_checked(name, scores, rows.labels))
    return groups


def from_scores(path: str, names: list[str]) -> list[ScoredRows]:
    """`names` are those of the model's scores."""
    if path.endswith((".partial-scores.csv", ".offset.csv")):
        raise InputError(f"{path} holds only one site's part of the scores, which is no plot")
    types = dict.fromkeys(names, pa.float64()) | dict.fromkeys(_LABEL_COLUMNS, pa.string())
    try:
        table = csv.read_csv(
            path,
            parse_options=csv.ParseOptions(newlines_in_values=True),
            convert_options=csv.ConvertOptions(column_types=types),
        )
        header = table.column_names
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path} as scores: {error}") from error
    if header not in (names, ["row", *names], ["site", *names], [*_LABEL_COLUMNS, *names]):
        raise InputError(
            f"{path} does not have the columns that transform writes for this model, "
            f"{names[0]} to {names[-1]}"
        )
    scores = np.column_stack([table[name].to_numpy() for name in names])
    sites, labels = (
        np.array([cell.removeprefix("'") for cell in table[name].to_pylist()], object)
        if name in header
        else None
        for name in _LABEL_COLUMNS
    )
    if sites is None:
        sites = np.full(len(scores), "/".join(Path(path).parts[-2:]), object)
    own_rows = {site: sites == site for site in dict.fromkeys(sites)}
    return [
        _checked(site, scores[own], None if labels is None else labels[own].tolist())
        for site, own in own_rows.items()
    ]


def names_another_model(path: str, result: Result, model_path: str) -> bool:
    """A site puts a digest of the model into the name of its scores."""
    from thinwire_coordinator.protocols.scores import model_digest

    if not (named := re.search(r"-([0-9a-f]{8})\.scores\.csv$", path)):
        return False
    return int(named[1], 16) != model_digest(scoring.site_task(result, model_path))


def _checked(name: str, scores: Array, labels: list[str] | None) -> ScoredRows:
    if len(faulty := np.flatnonzero(~np.isfinite(scores).all(axis=1))):
        raise InputError(f"{name}: a score of row {faulty[0] + 1:,} is missing or infinite")
    return ScoredRows(name, scores, labels)
