"""Applies a ridge model to a table read from a file, and scores it against the table's target."""

from typing import BinaryIO

import numpy as np

from thinwire.kernels.ridge import KernelRidge, KernelRidgeClassifier, from_result
from thinwire.models import scoring, whole_rows
from thinwire.models.loading import load
from thinwire.models.preparation import already_prepared
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_coordinator.protocols.kernels.classes import agree
from thinwire_data import csv_file
from thinwire_data.readers.load import read_table
from thinwire_data.readers.options import ReadOptions
from thinwire_data.table import Table
from thinwire_data.targets import target_numbers

Model = KernelRidge | KernelRidgeClassifier


def load_ridge(path: str) -> Model:
    model = load(path)
    if not isinstance(model, Model):
        raise InputError(f"{path} is not a model of `thinwire ridge`; try `thinwire transform`")
    return model


def read(location: str, options: ReadOptions) -> Table:
    return read_table(location, options, unprepared=True)


def predict(model: Model, table: Table, match: str, note: scoring.Note) -> Array:
    scorer = scoring.scorer(model._fitted(), "the model")
    recipe, text = scorer.preparation.recipe, [column.name for column in table.text]
    if table.target is None and (spare := recipe.unknown_text(text, scorer.preparation.names)):
        note(f"if {spare[0]!r} holds the true answers, pass it as {opt.target}")
    rows = whole_rows.of_one_table(table, scorer.preparation, match, note)
    bare = from_result(already_prepared(model._fitted()))

    def work(block: Block, _: int) -> tuple[Array, int]:
        outputs, far = bare._outputs_and_far_count(block)
        return bare._predictions(outputs), far

    parts = list(rows.source.map_blocks(work))
    if (far := sum(count for _, count in parts)) and bare._far_rows:
        note(bare._far_rows.note(far, rows.source.shape[0]))
    return np.concatenate([own for own, _ in parts]) if parts else np.zeros(0)


def write_predictions(file: BinaryIO, table: Table, predictions: Array) -> None:
    labels = [] if table.rows is None else [table.rows]
    csv_file.write_header(file, ["row"] * len(labels) + ["prediction"])
    if predictions.dtype.kind == "U":
        csv_file.write_rows(file, [*labels, predictions.tolist()])
    else:
        csv_file.write_rows(file, labels, predictions[:, None])


def score(model: Model, table: Table, predictions: Array) -> dict[str, float]:
    if not table.target:
        return {}
    if isinstance(model, KernelRidge):
        advice = f"this model predicts numbers, so {opt.target} must name a column of them"
        errors = target_numbers(table.target, table.origin, advice=advice) - predictions
        return {"rmse": float(np.sqrt(np.mean(errors**2)))}
    texts = [list(map(str, labels.tolist())) for labels in (model.classes_, predictions)]
    _, (_, predicted, actual) = agree([*texts, table.target])
    return {"error_rate": float(np.mean(predicted != actual))}
