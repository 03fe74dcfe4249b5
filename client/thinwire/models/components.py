"""The arrays of a PCA or SVD model, checked, and what follows from them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from thinwire.runs.result import Result
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_data.projection import Projection, score_names

TASKS = ("pca", "svd")


@dataclass(frozen=True)
class Components:
    task: str
    vectors: Array
    mean: Array
    scale: Array
    variances: Array
    columns: list[str] | None
    whiten: bool
    singular_values: Array

    @classmethod
    def of(cls, result: Result) -> Self:
        arrays, columns = result.arrays, result.labels.get("columns")
        variances = np.array(result.run.explained_variance, float)
        k, d = len(variances), result.run.shape[1]
        shapes = {"components": (k, d), "singular_values": (k,), "mean": (d,), "scale": (d,)}
        for name, shape in shapes.items():
            if arrays[name].shape != shape:
                raise InputError(f"its {name} has shape {arrays[name].shape}, not {shape}")
        if columns is not None and np.shape(columns) != (d,):
            raise InputError(f"it does not have one name for each of its {d:,} columns")
        if not (arrays["scale"] > 0).all():
            raise InputError("its scale is not positive")
        vectors, mean, scale = (
            np.asarray(arrays[name], np.float64) for name in ("components", "mean", "scale")
        )
        whiten = bool(arrays.get("whiten", False))
        return cls(
            result.task, vectors, mean, scale, variances, columns, whiten, arrays["singular_values"]
        )

    @property
    def names(self) -> list[str]:
        return score_names(len(self.vectors))

    @property
    def loadings(self) -> Array:
        """Each component times the standard deviation of its scores."""
        return self.vectors * np.sqrt(self.variances)[:, None]

    @property
    def score_norms(self) -> Array:
        """The length of each column of scores, over the rows that the model was fitted to."""
        norms: Array = self.singular_values / self._units()
        return norms

    def column_name(self, index: int) -> str:
        return self.columns[index] if self.columns else f"column {index + 1}"

    def projection(self) -> Projection:
        return Projection(self.vectors / self.scale / self._units()[:, None], self.mean)

    def restore(self, scores: Array) -> Array:
        restored: Array = (scores * self._units()) @ self.vectors * self.scale + self.mean
        return restored

    def _units(self) -> Array:
        """Whitening leaves a component without variance alone: there is only noise to magnify."""
        return np.where(self.whiten & (self.variances > 0), np.sqrt(self.variances), 1.0)
