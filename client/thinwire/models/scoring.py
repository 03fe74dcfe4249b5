"""Applies a saved model to files on this machine."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import scipy.sparse as sp

from thinwire.models import components, loading
from thinwire.runs.result import Result
from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_common.v1.scores_pb2 import ApplyModel
from thinwire_common.wire import codec
from thinwire_data import csv_file
from thinwire_data.labels.lining_up import Columns, line_up
from thinwire_data.projection import score_names
from thinwire_data.shard import Shard
from thinwire_data.sources import memory
from thinwire_data.table import BlockSource, Table

Note = Callable[[str], None]


@dataclass(frozen=True)
class Scorer:
    columns: Columns
    names: list[str]
    apply: Callable[[Block], Array]
    # For a model that knows the names of only some of its columns: those, where files have names.
    by_name: "Scorer | None" = None

    def suiting(self, tables: Sequence[Table]) -> "Scorer":
        origins = {bool(table.columns): table.origin for table in tables if table.matrix.shape[0]}
        if self.by_name is None or True not in origins:
            return self
        if False in origins:
            raise InputError(f"{origins[True]} has column names and {origins[False]} has none")
        return self.by_name


@dataclass(frozen=True)
class Rows:
    """Rows that have the model's columns."""

    source: BlockSource
    labels: list[str] | None


def scorer(result: Result, path: str | os.PathLike[str]) -> Scorer:
    if result.task in components.TASKS:  # without an estimator, and so without scikit-learn
        with loading.damage_named(path):
            model = components.Components.of(result)
        return Scorer(model.columns or len(model.mean), model.names, model.projection())
    if result.task == "embed":
        raise InputError(f"{path} holds word vectors; `thinwire words` looks them up")
    estimator, labels = loading.as_estimator(result, path), result.labels
    names = labels.get("columns") or labels.get("column_names")
    columns = names or estimator.n_features_in_
    if hasattr(estimator, "predict"):
        return Scorer(columns, ["prediction"], lambda rows: _as_columns(estimator.predict(rows)))
    chosen = labels.get("column_labels") or labels.get("row_labels") or []
    is_named = bool(chosen) and all(chosen) and len(set(chosen)) == len(chosen)
    outputs = chosen if is_named else score_names(len(estimator.get_feature_names_out()))
    only_chosen = is_named and not names and "column_labels" in labels
    by_name = Scorer(chosen, chosen, dense) if only_chosen else None
    return Scorer(columns, outputs, lambda rows: dense(estimator.transform(rows)), by_name)


def site_task(result: Result, path: str | os.PathLike[str]) -> ApplyModel:
    """The task that has every server score its own rows."""
    if result.task not in components.TASKS:
        raise InputError(
            f"servers apply only pca and svd models, and {path} is of {result.task!r}; "
            "run `thinwire transform MODEL FILE` at each site"
        )
    with loading.damage_named(path):
        model = components.Components.of(result)
    projection = model.projection()
    return ApplyModel(
        weights=codec.encode(projection.weights),
        shift=codec.encode(projection.shift),
        columns=codec.encode_labels(model.columns) if model.columns else None,
    )


def lined_up(table: Table, columns: Columns, match: str, note: Note) -> Rows:
    shard, width = Shard(table), columns if isinstance(columns, int) else len(columns)
    if not shard.shape[0]:
        note(f"{table.origin} has no rows")
        return Rows(memory.InMemory(sp.csr_array((0, width))), table.rows)
    own = table.columns or shard.shape[1]
    zeros = match == "union"
    positions = line_up(
        table.origin, own, columns, note, is_log=table.is_log, lacking_is_zero=zeros
    )
    if np.array_equal(positions, np.arange(width)):
        return Rows(shard.source, table.rows)
    return Rows(memory.MovedColumns(shard.source, positions, width), table.rows)


def write_scores(file: BinaryIO, model: Scorer, sites: Sequence[tuple[str, Rows]]) -> int:
    """Returns the number of rows. Several sites' rows are told apart by a column of names."""
    named, labelled = len(sites) > 1, any(rows.labels is not None for _, rows in sites)
    csv_file.write_header(file, ["site"] * named + ["row"] * labelled + model.names)
    for site, rows in sites:
        for start, values in _scores(model, rows):
            count = len(values)
            own = rows.labels[start : start + count] if rows.labels else [""] * count
            labels = [[site] * count] * named + [own] * labelled
            if values.dtype.kind in "iuf":
                csv_file.write_rows(file, labels, values)
            else:
                csv_file.write_rows(file, labels + values.astype(str).T.tolist())
    return sum(rows.source.shape[0] for _, rows in sites)


def _scores(model: Scorer, rows: Rows) -> Iterator[tuple[int, Array]]:
    return rows.source.map_blocks(lambda block, start: (start, model.apply(block)))


def _as_columns(values: Array) -> Array:
    return np.reshape(values, (len(values), -1))
