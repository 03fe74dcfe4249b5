"""Turns a saved model back into the object that made it."""

import contextlib
import importlib
import os
from collections.abc import Iterator
from typing import Any

from thinwire.models.model_file import read_model
from thinwire.models.preparation import Preparation, has_steps
from thinwire.runs.result import Result
from thinwire_common.errors import InputError
from thinwire_common.extras import MissingExtraError

# Each of these modules has `from_result(result)`.
_HOMES = {
    "pca": "decomposition.estimators",
    "svd": "decomposition.estimators",
    "css": "selection.css",
    "cx": "selection.factors",
    "nmf": "selection.factors",
    "kmeans": "selection.kmeans",
    "spsd": "kernels.spectral",
    "kernel-pca": "kernels.spectral",
    "ridge": "kernels.ridge",
    "features": "kernels.features",
    "embed": "embedding.estimator",
}


def load(path: str | os.PathLike[str]) -> Any:
    """The fitted estimator for a model file written by `--out` or by `save`."""
    return as_estimator(read_model(path), path)


def as_estimator(result: Result, path: str | os.PathLike[str]) -> Any:
    if result.task not in _HOMES:
        raise InputError(f"{path} holds the result of {result.task!r}, which is not a model")
    home = importlib.import_module(f"thinwire.{_HOMES[result.task]}")
    with damage_named(path):
        estimator = home.from_result(result)
        if has_steps(result.run):
            Preparation.of(result, estimator.n_features_in_)
        return estimator


@contextlib.contextmanager
def damage_named(path: str | os.PathLike[str]) -> Iterator[None]:
    """Around code that takes a model file's members and report to be what thinwire wrote."""
    try:
        yield
    except MissingExtraError:
        raise
    except (LookupError, AttributeError, TypeError, ValueError, ArithmeticError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a usable thinwire model: {cause}") from error
