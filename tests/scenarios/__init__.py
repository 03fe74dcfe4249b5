"""One small run of every protocol, for the suites that all must pass: transports and faults.

Each module here has a list SCENARIOS.
"""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Scenario:
    name: str
    partition: str
    task: object  # the task's message
    pieces: Callable  # (an empty folder) -> an array, Table or Corpus for each site
    check: Callable  # (Result) -> asserts that it is right
    preparation: dict = field(default_factory=dict)  # keywords of Shards
    check_files: Callable | None = None  # likewise of the sites' output folders, if it needs them


def all_scenarios():
    modules = (module.name for module in pkgutil.iter_modules(__path__))
    return [s for name in modules for s in importlib.import_module(f"{__name__}.{name}").SCENARIOS]


def assert_same_answer(one, other):
    assert one.labels == other.labels
    assert one.arrays.keys() == other.arrays.keys()
    for name, array in one.arrays.items():
        np.testing.assert_array_equal(array, other.arrays[name], err_msg=name)
    varying = {"run_id", "seconds", "rounds", "bytes"}
    first, second = (
        {key: value for key, value in result.run.to_json().items() if key not in varying}
        for result in (one, other)
    )
    assert first == second
