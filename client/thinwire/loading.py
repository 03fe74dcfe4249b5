"""Turns a saved model back into the object that made it."""

import importlib
import os
from typing import Any

from thinwire.model_file import read_model
from thinwire_common.errors import InputError

# Each of these modules has `from_result(result)`.
_HOMES = {
    "pca": "decomposition",
    "svd": "decomposition",
    "css": "selection",
    "cx": "selection",
    "nmf": "selection",
    "kmeans": "selection",
    "spsd": "kernels",
    "kernel-pca": "kernels",
    "ridge": "kernels",
    "embed": "embedding",
}


def load(path: str | os.PathLike[str]) -> Any:
    """The fitted estimator for a model file written by `--out` or by `save`."""
    result = read_model(path)
    if result.task not in _HOMES:
        raise InputError(f"{path} holds the result of {result.task!r}, which is not a model")
    return importlib.import_module(f"thinwire.{_HOMES[result.task]}").from_result(result)
