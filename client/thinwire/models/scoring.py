"""Applies a saved model to files on this machine."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from thinwire.models import components, loading
from thinwire.models.preparation import Preparation, already_prepared, has_steps
from thinwire.runs.result import Result
from thinwire_common.arrays import Array, Block, dense
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.v1.scores_pb2 import ApplyModel
from thinwire_common.wire import codec
from thinwire_data import csv_file
from thinwire_data.genotypes.calls import Calls
from thinwire_data.genotypes.eigenvec import write_eigenvec
from thinwire_data.labels.lining_up import Columns
from thinwire_data.prepare import wire
from thinwire_data.prepare.recipe import Recipe
from thinwire_data.projection import Projection, score_names
from thinwire_data.shard import first_entry, refusal_at, source_of
from thinwire_data.table import BlockSource, Table

Note = Callable[[str], None]


@dataclass(frozen=True)
class Scorer:
    preparation: Preparation
    names: list[str]
    apply: Callable[[Block], Array]  # to rows that have been through the preparation
    # For a model that knows the names of only some of its columns: those, where files have names.
    by_name: "Scorer | None" = None
    refuses_negatives: bool = False

    def check(self, rows: "Rows", tables: Sequence[Table]) -> None:
        """Before anything is written. `tables` are the files that the rows came from."""
        if not (self.refuses_negatives and (place := first_entry(rows.source, lambda x: x < 0))):
            return
        (row, column), names, own = place, self.preparation.names, tables[0].columns
        if len(tables) == 1 and names and own and names[column] in own:
            names, column = own, own.index(names[column])
        table = Table(rows.source, " + ".join(t.origin for t in tables), names, rows.labels)
        fault = "the value is negative. Negative values in data rule out NMF"
        raise InputError(refusal_at(table, row, column, fault))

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
            return Scorer(Preparation.of(result, len(model.mean)), model.names, model.projection())
    if result.task == "embed":
        raise InputError(f"{path} holds word vectors; `thinwire words` looks them up")
    estimator, labels = loading.as_estimator(already_prepared(result), path), result.labels
    with loading.damage_named(path):
        preparation = Preparation.of(result, estimator.n_features_in_)
    if hasattr(estimator, "predict"):
        return Scorer(preparation, ["prediction"], lambda x: _as_columns(estimator.predict(x)))
    chosen = labels.get("column_labels") or labels.get("row_labels") or []
    is_named = bool(chosen) and all(chosen) and len(set(chosen)) == len(chosen)
    outputs = chosen if is_named else score_names(len(estimator.get_feature_names_out()))
    only_chosen = is_named and not preparation.names and "column_labels" in labels
    by_name = Scorer(Preparation(Recipe(), chosen, len(chosen)), chosen, dense)
    return Scorer(
        preparation,
        outputs,
        lambda x: dense(estimator.transform(x)),
        by_name if only_chosen else None,
        refuses_negatives=result.task == "nmf" and getattr(result.run, "general", False),
    )


def site_task(result: Result, path: str | os.PathLike[str]) -> ApplyModel:
    """The task that has every server score its own rows."""
    if result.task not in components.TASKS:
        raise InputError(
            f"servers apply only pca and svd models, and {path} is of {result.task!r}; "
            "run `thinwire transform MODEL FILE` at each site"
        )
    with loading.damage_named(path):
        model = components.Components.of(result)
        recipe = Preparation.of(result, len(model.mean)).recipe
    projection = model.projection()
    return ApplyModel(
        weights=codec.encode(projection.weights),
        shift=codec.encode(projection.shift),
        columns=codec.encode_labels(model.columns) if model.columns else None,
        recipe=wire.encode(recipe).recipe if has_steps(result.run) else None,
        norms=codec.encode(model.score_norms) if recipe.is_of_genotypes else None,
    )


def lined_up(table: Table, columns: Columns, match: str, note: Note) -> Rows:
    names, width = (None, columns) if isinstance(columns, int) else (columns, len(columns))
    lined = Preparation(Recipe(), names, width).lined_up(table, match, note)
    return Rows(source_of(lined), table.rows)


def write_scores(file: BinaryIO, model: Scorer, sites: Sequence[tuple[str, Rows]]) -> int:
    """Returns the number of rows. Several sites' rows are told apart by a column of names."""
    named, labelled = len(sites) > 1, any(rows.labels is not None for _, rows in sites)
    csv_file.write_header(file, ["site"] * named + ["row"] * labelled + model.names)
    for site, rows in sites:
        for start, values in scores_by_block(model, rows):
            count = len(values)
            own = rows.labels[start : start + count] if rows.labels else [""] * count
            labels = [[site] * count] * named + [own] * labelled
            if values.dtype.kind in "iuf":
                csv_file.write_rows(file, labels, values)
            else:
                csv_file.write_rows(file, labels + values.astype(str).T.tolist())
    return sum(rows.source.shape[0] for _, rows in sites)


def write_eigenvectors(
    file: BinaryIO, model: components.Components, sites: Sequence[tuple[str, Rows]]
) -> int:
    """As `write_scores`, in the form of plink2's .eigenvec."""
    cohorts = [rows.source for _, rows in sites if isinstance(rows.source, Calls)]
    people = [person for calls in cohorts for person in calls.people]
    if not cohorts or len(people) < sum(rows.source.shape[0] for _, rows in sites):
        raise InputError(f"an .eigenvec is written for .bed and VCF files; name {opt.out} a .csv")
    scores = np.concatenate(list(map(model.projection(), cohorts)))
    write_eigenvec(file, people, scores, model.score_norms)
    return len(people)


def scores_by_block(model: Scorer, rows: Rows) -> Iterator[tuple[int, Array]]:
    if isinstance(rows.source, Calls) and isinstance(model.apply, Projection):
        return iter([(0, model.apply(rows.source))])
    return rows.source.map_blocks(lambda block, start: (start, model.apply(block)))


def _as_columns(values: Array) -> Array:
    return np.reshape(values, (len(values), -1))
