"""Frequency moments and higher-order correlations."""

import collections
import dataclasses
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from thinwire.frequency.count_files import hold_records
from thinwire.frequency.sum_goals import goal_of, rule_of
from thinwire.inputs.shards import Shards
from thinwire.inputs.tables import as_table, is_list_of_matrices
from thinwire.python_terms import in_python_terms
from thinwire.runs.cluster import Dataset
from thinwire.runs.result import Result, RunReport
from thinwire.runs.running import execute
from thinwire_common.errors import InputError
from thinwire_common.v1.frequency_pb2 import CorrelationsTask, MomentsTask
from thinwire_data.labels.spelling import as_compound_label
from thinwire_data.table import Table


@dataclass(frozen=True)
class Estimate:
    """A sum beyond a float's range is None, and so is the logarithm of a sum of 0."""

    estimate: float | None
    interval: tuple[float | None, float | None]
    log10_estimate: float | None
    run_: RunReport


@in_python_terms
def moments(
    data: Any,
    power: float | None = None,
    *,
    function: str | None = None,
    eps: float = 0.1,
    confidence: float = 0.95,
    protocol: str = "auto",
    max_bytes: int | None = None,
    random_state: int | None = 0,
) -> Estimate:
    """Estimate the sum over keys of f(the key's count, added up over the sites).

    `data` is a list with a vector, a mapping of keys to counts, a Series, a DataFrame of keys and
    counts, or a path for each site; or `Shards` of these, or a cluster's dataset, with the
    partition "sum". f is x^`power`, or the `function` of that name, such as "huber:10". With
    probability `confidence`, the interval holds the sum and the estimate is within a fraction
    `eps` of it. Sampled keys cross the wire.
    """
    task = MomentsTask(goal=goal_of(power, function, eps, confidence, protocol))
    return _estimate(execute(_as_counts(data), task, random_state, max_bytes))


@in_python_terms
def correlations(
    data: Any,
    k: int,
    power: float | None = None,
    *,
    function: str | None = None,
    combine: str = "product",
    eps: float = 0.1,
    confidence: float = 0.95,
    protocol: str = "auto",
    max_bytes: int | None = None,
    random_state: int | None = 0,
) -> Estimate:
    """Estimate the sum over sets J of `k` columns of f(the sum over rows v of g(v[J])).

    `data` is a list with a matrix of rows for each site, `Shards`, or a cluster's dataset.
    `combine` names g: "product", "min", "all", "sum", "max" or "any". The rest is as for
    `moments`.
    """
    goal = goal_of(power, function, eps, confidence, protocol)
    task = CorrelationsTask(goal=goal, tuples=rule_of(k, combine))
    if is_list_of_matrices(data):
        data = Shards(data)
    return _estimate(execute(data, task, random_state, max_bytes))


def _estimate(result: Result) -> Estimate:
    run = result.run
    return Estimate(run.estimate, tuple(run.interval), run.log10_estimate, run)


def _as_counts(data: Any) -> Dataset | Shards:
    if isinstance(data, Dataset):
        return data
    if not isinstance(data, Shards):
        is_list = isinstance(data, list | tuple)
        is_sites = is_list and not any(isinstance(item, numbers.Number) for item in data)
        data = Shards(data if is_sites else [data], "sum")
    if not data._are_files:
        tables = [_as_column(piece, f"site{n}") for n, piece in enumerate(data.pieces, 1)]
        return Shards(tables, data.partition, match=data.match)._like(data)
    options = data._options
    if hold_records([os.fspath(path) for path in data.pieces], options):
        options = dataclasses.replace(options, format="counts")
    return Shards(data.pieces, data.partition, match=data.match, **options.to_json())._like(data)


def _as_column(piece: Any, origin: str) -> Any:
    if isinstance(piece, Mapping) or (
        hasattr(piece, "items") and getattr(piece, "ndim", None) == 1
    ):
        return _keyed(piece.items(), origin)
    if _holds_records(piece):
        return _keyed(piece.itertuples(index=False, name=None), origin)
    if isinstance(piece, list | tuple):
        piece = np.array(piece, object)
    is_vector = getattr(piece, "ndim", None) == 1
    return as_table(piece.reshape(-1, 1) if is_vector else piece, origin, match_rows=True)


def _holds_records(piece: Any) -> bool:
    """A DataFrame of two columns, unless its index looks like the keys."""
    if not hasattr(piece, "itertuples") or len(piece.columns) != 2:
        return False
    return piece.index.name is None and piece.index.dtype.kind in "iu"


def _keyed(records: Any, origin: str) -> Table:
    """Keys are compared as text, and repeats add up."""
    totals: dict[str, float] = collections.defaultdict(float)
    unsound = {}
    for key, count in records:
        if not isinstance(count, numbers.Real):
            raise InputError(f"{origin}: the count of {key!r} is {count!r}, which is not a number")
        if float(count) >= 0:
            totals[as_compound_label(key)] += float(count)
        else:
            unsound[as_compound_label(key)] = float(count)
    totals |= unsound  # no repeat may hide these from the server, which refuses them
    keys = sorted(totals)
    counts = np.array([totals[key] for key in keys], np.float64)
    return Table(counts[:, None], origin, ["count"], keys, is_log=True)
