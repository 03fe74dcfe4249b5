"""How stored files are read and made, alike by the release that writes them and by the tests."""

import io
import json
import pickle
import re
import tempfile

import numpy as np
import pandas as pd
import pytest

import thinwire
from tests.release import estimators
from tests.support.clusters import handlers_for
from tests.support.command import thinwire as command
from tests.support.rig import Rig, spec_for
from thinwire.cli import build_parser
from thinwire.cli.cluster.datasets import datasets_of
from thinwire_server.audit import AuditLog
from thinwire_server.handler import Handler

ROWS = estimators.rows().to_numpy()


def done(*arguments):
    finished = command(*arguments)
    assert finished.status == 0, finished.err
    return finished.out


def assert_answers(answers, expected):
    for method, values in expected.items():
        if np.asarray(values).dtype.kind == "f":
            # Some are in single precision, whose rounding differs between processors.
            np.testing.assert_allclose(answers[method], values, rtol=1e-4, atol=1e-5)
        else:
            np.testing.assert_array_equal(answers[method], values)


def model_answers(path, source, folder, rows):
    """To a file in the folder's `inputs`, to the data of a pickled estimator, or else to `rows`."""
    model = thinwire.load(path)
    if source and "." in source:
        with tempfile.TemporaryDirectory() as scratch:
            done("transform", path, folder / "inputs" / source, "--out", f"{scratch}/scores.csv")
            scores = pd.read_csv(f"{scratch}/scores.csv")
        return {"transform": scores.filter(like="component").to_numpy().tolist()}
    if source or isinstance(model, thinwire.WordEmbedding):
        return estimators.answers(model, source)
    methods = (method for method in estimators.METHODS if hasattr(model, method))
    return {method: getattr(model, method)(np.array(rows)).tolist() for method in methods}


def classes_named_in(path):
    """Ours alone, each as its module and name when the pickle was written."""
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("thinwire"):
                named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(path.read_bytes())).load()
    return named


def datasets_in(path):
    """What a server makes of a datasets file."""
    args = build_parser().parse_args(["serve", "--listen=127.0.0.1:0", f"--datasets={path}"])
    return {
        name: origin.options.to_json()
        | {"path": origin.location.removeprefix(f"{path.parent}/")}
        | {"numeric_only": origin.numeric_only, "reloads": origin.reloads}
        for name, origin in datasets_of(args).items()
    }


def audit_some_runs(path):
    """An open run, a masked one and a refused one."""
    first, *others = handlers_for(np.array_split(ROWS, 3))
    with Rig([Handler(first.site, AuditLog(path)), *others]) as rig:
        rig.run()
        thinwire.PCA(2, masked=True).fit(rig.cluster.dataset("data"))
        absent = spec_for()
        absent.dataset = "absent"
        with pytest.raises(thinwire.InputError):
            rig.run(absent)


def typed_keys(lines):
    return {(key, type(value)) for line in lines for key, value in json.loads(line).items()}


def certificates_in(pki):
    """The party and the state of each serial number."""
    rows = re.findall(
        r"(\S+) +(valid|revoked|expired) .* (\w+) *$", done("certs", pki, "--list"), re.M
    )
    return {serial: [party, state] for party, state, serial in rows}
