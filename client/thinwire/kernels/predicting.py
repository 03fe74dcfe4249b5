"""Applies a ridge model to a table read from a file, and scores it against the table's target."""

from collections.abc import Callable
from typing import Any

import numpy as np

from thinwire.kernels.ridge import KernelRidge, KernelRidgeClassifier
from thinwire.loading import load
from thinwire_common.errors import InputError
from thinwire_coordinator.protocols.kernels.classes import agree
from thinwire_coordinator.protocols.matching import model_positions
from thinwire_server.blocks import MovedColumns
from thinwire_server.shard import Shard
from thinwire_server.steps.kernels.ridge import target_numbers
from thinwire_server.table import Table

Model = KernelRidge | KernelRidgeClassifier


def load_ridge(path: str) -> Model:
    model = load(path)
    if not isinstance(model, Model):
        raise InputError(f"{path} is not a model of `thinwire ridge`; try `thinwire transform`")
    return model


def predict(model: Model, table: Table, note: Callable[[str], None]) -> list[Any]:
    source, width = Shard(table).source, model.n_features_in_
    if table.columns and hasattr(model, "feature_names_in_"):
        advice = None if table.is_log else "add them"
        names = model.feature_names_in_.tolist()
        positions = model_positions(
            table.origin, table.columns, names, note, is_log=table.is_log, advice=advice
        )
        source = MovedColumns(source, positions, width)
    if source.shape[1] != width:
        raise InputError(
            f"{table.origin} has {source.shape[1]:,} columns and the model {width:,}; if one is "
            "the target, name it with --target"
        )
    parts = source.map_blocks(lambda block, _: model.predict(block).tolist())
    return [value for part in parts for value in part]


def score(model: Model, table: Table, predictions: list[Any]) -> dict[str, float]:
    if not table.target:
        return {}
    if isinstance(model, KernelRidge):
        errors = target_numbers(table.target, table.origin) - predictions
        return {"rmse": float(np.sqrt(np.mean(errors**2)))}
    texts = [list(map(str, labels)) for labels in (model.classes_.tolist(), predictions)]
    _, (_, predicted, actual) = agree([*texts, table.target])
    return {"error_rate": float(np.mean(predicted != actual))}
