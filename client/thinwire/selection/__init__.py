"""Summaries made of real columns or rows, NMF and k-means."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from thinwire.runs.result import Result

# Imported on first use: a stream on the command line needs no estimator, nor scikit-learn.
_HOMES = {
    "ColumnSubsetSelection": "css",
    "CX": "factors",
    "SeparableNMF": "factors",
    "NMF": "nmf",
    "KMeans": "kmeans",
}
_CLASSES = {"css": "ColumnSubsetSelection", "cx": "CX", "nmf": "SeparableNMF", "kmeans": "KMeans"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def from_result(result: "Result") -> Any:
    name = "NMF" if getattr(result.run, "general", False) else _CLASSES[result.task]
    return __getattr__(name)._restored(result)
