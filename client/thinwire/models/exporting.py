"""A model's tables, for a spreadsheet, or as maps."""

import os
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from thinwire.models import grids
from thinwire.models.components import TASKS, Components
from thinwire.runs.result import Result
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_data import csv_file

_VARIANCE = ("singular_values", "explained_variance", "explained_variance_ratio")


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    labels: list[str]
    values: Array

    def write(self, file: BinaryIO) -> None:
        csv_file.write_header(file, self.header)
        csv_file.write_rows(file, [self.labels], self.values)


def check_task(result: Result, path: str | os.PathLike[str]) -> None:
    if result.task not in TASKS:
        raise InputError(
            f"export takes a pca or svd model, and {path} is of {result.task!r}; "
            "numpy.load opens its arrays"
        )


def sheet(result: Result, table: str) -> Sheet:
    """A line for each of the data's columns: there can be more than a spreadsheet has columns."""
    model = Components.of(result)
    if table == "variance":
        values = np.array([getattr(result.run, name) for name in _VARIANCE], float).T
        return Sheet(["component", *_VARIANCE], model.names, values)
    labels = model.columns or [str(index + 1) for index in range(len(model.mean))]
    values = model.loadings if table == "loadings" else model.vectors
    return Sheet(["column", *model.names], labels, values.T)


def write_maps(file: BinaryIO, result: Result, table: str) -> None:
    """The components or loadings on the data's grid, as NetCDF, with their variances beside."""
    model, name = Components.of(result), "loadings" if table == "loadings" else "components"
    maps = grids.on_grid(result, model.loadings if name == "loadings" else model.vectors)
    assert maps is not None
    figures = {figure: np.array(getattr(result.run, figure), float) for figure in _VARIANCE}
    grids.write_netcdf(file, name, maps, figures)
