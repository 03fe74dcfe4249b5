"""The histogram of the page on extending, installed as that page says."""

import importlib
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from tests.support.clusters import dataset_of
from thinwire import InputError
from thinwire.runs.running import execute
from thinwire_common.errors import RefusedError
from thinwire_common.v1.coordinator_pb2 import Analysis
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_data.sums import declaration
from thinwire_server.steps.tasks import known_tasks

PAGE = (Path(__file__).parents[2] / "docs/contributing/extending.md").read_text()
SITE, COORDINATOR, USE = re.findall(r"```python\n(.*?)```", PAGE.split("## A sum")[1], re.S)[:3]
X = np.random.default_rng(0).normal(size=(90, 6))
TASK = Analysis(name="histogram", options='{"edges": [-9, 0, 0.5, 9]}')
COUNTS = [
    np.sum((low <= X) & (high > X), 0).tolist() for low, high in [(-9, 0), (0, 0.5), (0.5, 9)]
]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    monkeypatch.setattr(declaration, "_declared", dict(declaration.declared()))
    files = {"thinwire_data.sums": SITE, "thinwire_coordinator.protocols.analyses": COORDINATOR}
    for name, text in files.items():
        (folder := tmp_path / name).mkdir()
        (folder / "histogram.py").write_text(text)
        package = importlib.import_module(name)
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(folder)])
    declaration.declared.cache_clear()
    yield
    declaration.declared.cache_clear()
    for name in files:
        sys.modules.pop(f"{name}.histogram", None)


def test_the_example_runs():
    exec(USE, {})


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("partition", ["rows", "columns"])
def test_it_counts_the_pooled_values(partition, masked):
    pieces = np.split(X, 3, axis=partition == "columns")
    with dataset_of([sp.csr_array(pieces[0]), *pieces[1:]], partition) as data:
        assert execute(data, TASK, masked=masked).run.counts == COUNTS


def test_the_sites_terms_follow_from_its_declaration():
    with dataset_of(np.split(X, 3), allowed_tasks=known_tasks(["histogram"])) as data:
        assert execute(data, TASK, masked=True).run.counts == COUNTS
        with pytest.raises(RefusedError, match="allows only histogram"):
            execute(data, LowRankTask(k=1))
    terms = {
        "allows only pca": {"allowed_tasks": frozenset({"pca"})},
        "alone in": {"withholds_raw": True},
    }
    for complaint, own in terms.items():
        with (
            dataset_of(np.split(X, 9), **own) as data,
            pytest.raises(RefusedError, match=complaint),
        ):
            execute(data, TASK)
    with dataset_of([X] * 3, "sum") as data, pytest.raises(InputError, match="is not linear"):
        execute(data, TASK)


@pytest.mark.parametrize(
    ("name", "options", "complaint"),
    [
        ("..registry", "", "no analysis"),
        ("histogram", "", "missing a required argument: 'edges'"),
        ("histogram", "[1]", "do not suit"),
        ("histogram", "{", "do not suit"),
    ],
)
def test_a_wrong_request_is_named(name, options, complaint):
    with dataset_of(np.split(X, 3)) as data, pytest.raises(InputError, match=complaint):
        execute(data, Analysis(name=name, options=options))
