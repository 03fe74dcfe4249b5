"""What a statistic needs and what it shows. Every guard at a site derives from this."""

import enum
import functools
import importlib
import inspect
import pkgutil
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

# Stands for kernel-pca once the rows have become features. Before that it would be plain PCA.
OF_FEATURES = "kernel-pca of features"
# Stands for every task that only statistics name.
ANALYSES = "any analysis"
LOW_RANK_TASKS = frozenset({"pca", "svd", "kmeans", "cx", OF_FEATURES})
SCALING_TASKS = LOW_RANK_TASKS | {"kernel-pca", "spsd", "ridge", ANALYSES}
TABLE_TASKS = SCALING_TASKS | {"css", "nmf", "moments", "correlations", "transform"}


class Reads(enum.Enum):
    """The function's first argument. The terms of a site's blocks are added up for it."""

    VALUES = enum.auto()  # a dense or sparse block of rows, prepared but neither centred nor scaled
    SHARE = enum.auto()  # a `SiteView`, for centred blocks and for what a run keeps
    TABLE = enum.auto()  # a `SiteView` before placing: no entry may stand for a row or a column


class Form(enum.Enum):
    """How a term depends on the entries, and so under which partitions it may be asked for."""

    OF_WHOLE_ROWS = "needs whole rows", ("rows",)
    # Under `sum`, a few such functions of one entry's shares would give each share away.
    ENTRYWISE = "is not linear", ("rows", "columns")
    LINEAR = "is linear", ("rows", "columns", "sum")
    OF_ENERGY = "is the shares' energy", ("rows", "columns", "sum")
    OF_EACH_SHARE = "is no sum over the rows", ("sum",)

    def __init__(self, words: str, partitions: tuple[str, ...]) -> None:
        self.words, self.partitions = words, partitions


class Axis(enum.Enum):
    """Stands for the length of an output that has an entry for each column, or for each row."""

    COLUMNS = "columns"
    ROWS = "rows"


COLUMNS, ROWS = Axis.COLUMNS, Axis.ROWS
# None is any length on which the sites agree.
Shape: TypeAlias = tuple[int | None, int | Axis | None]


@dataclass(frozen=True)
class Exact:
    """It arrives as well as if the sites' doubles were added up."""

    shape: Shape


@dataclass(frozen=True)
class Rounded:
    """The coordinator may say how finely it travels, and about how large it is."""

    shape: Shape


@dataclass(frozen=True)
class Count:
    """Whole numbers, to each of which one row adds from 0 to `per_row`."""

    shape: Shape
    per_row: int


Output: TypeAlias = Exact | Rounded | Count


@dataclass(frozen=True)
class RowsBehind:
    """How many of a site's rows stand behind each entry. Where that is one, raw data leaves."""

    counts: Callable[[list[Array]], Array | int] | None  # from the terms; None if all the rows do
    alone: str  # what then leaves; {name} stands for an argument


ALL_ROWS = RowsBehind(None, "a sum of its only row")


def one_row(alone: str) -> RowsBehind:
    return RowsBehind(lambda _: 1, alone)


@dataclass(frozen=True)
class Statistic:
    function: Callable[..., Any]
    reads: Reads
    takes_gaps: bool
    form: Form
    tasks: frozenset[str]
    rows_behind: RowsBehind
    gives: Callable[..., Output | tuple[Output, ...]]

    @property
    def name(self) -> str:
        return self.function.__name__

    @functools.cached_property
    def parameters(self) -> dict[str, inspect.Parameter]:
        return dict(list(inspect.signature(self.function).parameters.items())[1:])

    @property
    def key(self) -> int:
        """By which a server lists it. One that changes its meaning must change its name."""
        return zlib.crc32(" ".join([self.name, *self.parameters]).encode())

    def objection(self, partition: str) -> str | None:
        if partition in self.form.partitions:
            return None
        return f"{self.name} {self.form.words}, and so is no sum under the partition {partition}"

    def outputs(self, arguments: Mapping[str, Any]) -> tuple[Output, ...]:
        wanted = inspect.signature(self.gives).parameters
        given = self.gives(**{name: arguments[name] for name in wanted})
        return given if isinstance(given, tuple) else (given,)


_declared: dict[str, Statistic] = {}


def statistic(
    *,
    reads: Reads,
    takes_gaps: bool,
    form: Form,
    tasks: frozenset[str],
    rows_behind: RowsBehind,
    gives: Callable[..., Output | tuple[Output, ...]],
) -> Callable[[F], F]:
    """The function returns an array for each output that `gives` makes of its arguments."""

    def declare(function: F) -> F:
        known = Statistic(function, reads, takes_gaps, form, tasks, rows_behind, gives)
        assert known.name not in _declared, f"two statistics are named {known.name}"
        _declared[known.name] = known
        return function

    return declare


@functools.cache
def declared() -> Mapping[str, Statistic]:
    """Those of every module beside this one, and of every step of preparation."""
    importlib.import_module("thinwire_data.prepare.steps")
    package = importlib.import_module(__package__)
    for module in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{__package__}.{module.name}")
    return _declared


def named(name: str) -> Statistic:
    if name not in declared():
        raise InputError(f"there is no statistic {name[:100]!r}")
    return declared()[name]


def fits(shape: tuple[int, ...], output: Output, rows: int, columns: int) -> bool:
    return len(shape) == 2 and all(
        wanted in (None, length)
        for length, wanted in zip(shape, lengths(output, rows, columns), strict=True)
    )


def lengths(output: Output, rows: int, columns: int) -> tuple[int | None, int | None]:
    height, width = output.shape
    return height, {ROWS: rows, COLUMNS: columns}[width] if isinstance(width, Axis) else width
