"""Joins a caller's `y` to the data, as the text that a site's file would hold."""

import dataclasses
import importlib
import importlib.util
import warnings
from typing import Any

import numpy as np

from thinwire.estimator import checked
from thinwire.inputs import tables
from thinwire.inputs.shards import Shards
from thinwire.runs.cluster import Dataset
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_data.table import Table


def with_targets(data: Any, y: Any, classify: bool) -> tuple[Any, dict[str, Any]]:
    """The data with its targets, and the value that each class's text stands for."""
    at_sites = isinstance(data, Dataset) or (isinstance(data, Shards) and data._are_files)
    if y is None:
        if at_sites or isinstance(data, Shards):
            return data, {}
        raise InputError("this estimator requires y to be passed, but the target y is None")
    if at_sites:
        raise InputError(f"targets are read at the sites ({opt.target}); pass no y")
    shards = data if isinstance(data, Shards) else Shards([checked(data)])
    ys = y if isinstance(data, Shards) else [y]
    if not isinstance(ys, list | tuple) or len(ys) != len(shards.pieces):
        raise InputError("with Shards, y is a list with one array for each site")
    pieces = []
    values: dict[str, Any] = {}
    for number, (piece, own) in enumerate(zip(shards.pieces, ys, strict=True), 1):
        table, own = tables.as_table(piece, f"site{number}", False), _vector(own, classify)
        if not isinstance(table, Table) or len(own) != table.matrix.shape[0]:
            raise InputError(f"y has {len(own):,} values, not one for each row of {table.origin}")
        texts = list(map(str, own.tolist()))
        values |= dict(zip(texts, own, strict=True)) if classify else {}
        pieces.append(dataclasses.replace(table, target=texts))
    return Shards(pieces, shards.partition, match=shards.match)._like(shards), values


def _vector(y: Any, classify: bool) -> Array:
    values = np.asarray(y)
    if values.ndim == 2 and values.shape[1] == 1:
        text = "A column-vector y was passed when a 1d array was expected"
        warnings.warn(text, _conversion_warning(), stacklevel=2)
        values = values[:, 0]
    if values.ndim != 1:
        raise InputError(f"y should be a 1d array, and has the shape {values.shape}")
    if classify and all(isinstance(value, str) for value in values):
        return values.astype(str)
    if values.dtype == object:
        values = np.array(values.tolist())
    if values.dtype.kind not in "biuf":
        wanted = "all numbers, or all text" if classify else "real numbers"
        raise InputError(f"Unknown label type: y must be {wanted}, with none missing")
    if not np.isfinite(values).all():
        raise InputError(f"y holds NaN or infinity, first in row {np.isfinite(values).argmin()}")
    if classify and np.any(values % 1):
        raise InputError("Unknown label type: y is continuous; KernelRidge predicts numbers")
    return values if classify else values.astype(np.float64)


def _conversion_warning() -> Any:
    if importlib.util.find_spec("sklearn"):
        return importlib.import_module("sklearn.exceptions").DataConversionWarning
    return UserWarning
