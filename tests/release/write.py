"""Writes a new release's fixtures with that release's code: `python -m tests.release.write COMMIT`.

It suits the newest release alone, since it follows this tree's internal modules.
"""

import contextlib
import hashlib
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from datetime import timedelta
from pathlib import Path
from unittest import mock

import joblib
import numpy as np

import thinwire
from tests.release import clusters, estimators, files, surface, tasks, trees
from tests.release.files import ROWS, done
from tests.support import FIXTURES
from tests.support.clusters import handlers_for
from tests.support.rig import Rig, halt, spec_for
from thinwire.inputs.tables import NotNumbersError
from thinwire.sklearn_bases import NotFittedError
from thinwire_common import errors
from thinwire_common.extras import MissingExtraError
from thinwire_common.methods.kernels.functions import KernelRangeError

_IN_THE_HISTORY = ("pca-angle-masked", "pca-table", "ridge-fastfood", "moments")
_DATASETS = """version = 1

[datasets.sales]
path = "sales/*.csv"
format = "csv"
long = ["customer", "item, as sold", "quantity"]
delimiter = "tab"
encoding = "cp1252"
memory = "2MB"

[datasets."blood tests"]
path = "blood.csv"
row-id = ["FID", "IID"]
columns = "@wanted.txt"
target = "outcome"
header = true
skip-lines = 2
skip-footer = 1
delimiter = ";"
decimal = ","
thousands = "space"
missing = "drop-rows"
missing-words = [-999, "@none"]
numeric-only = true
no-reload = true

[datasets.assays]
path = "assays.xlsx"
sheet = "March"
names = "a,b,c"
drop = ["c"]
header = false
transpose = true
memory = 4096
"""


def main(commit):
    if (folder := FIXTURES / f"release-{commit}").exists():
        sys.exit(f"{folder} exists, and a released fixture is never written again")
    environment = trees.environment(trees.released_tree(commit))
    with tempfile.TemporaryDirectory() as scratch:
        # All paths are relative there, so that no file names a place on this machine.
        code = f"from tests.release.write import write_all; write_all({commit!r})"
        subprocess.run([sys.executable, "-c", code], env=environment, cwd=scratch, check=True)
        shutil.copytree(Path(scratch, "out"), folder)
    print("Add this to LIST_SHA256 in stored.py:", write_list(commit, folder))


def write_list(commit, folder):
    """With the other fixtures that the release had, unless an earlier list has them."""
    listing = ["git", "-C", FIXTURES, "ls-tree", "-r", "--name-only", commit]
    names = set(subprocess.check_output(listing, text=True).split())
    names = {name for name in names if not name.startswith((".", "release-"))}
    for earlier in FIXTURES.glob("release-*/SHA256SUMS"):
        names -= set(earlier.read_text().split())
    names |= {path.relative_to(FIXTURES).as_posix() for path in folder.rglob("*") if path.is_file()}
    lines = (f"{_sha256(FIXTURES / name)}  {name}\n" for name in sorted(names))
    (folder / "SHA256SUMS").write_text("".join(lines))
    return _sha256(folder / "SHA256SUMS")


def _sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def write_all(commit):
    assert Path(thinwire.__file__).is_relative_to(trees.released_tree(commit))
    out = Path("out")
    for name in ("models", "pickles", "inputs", "datasets"):
        (out / name).mkdir(parents=True)
    parts = ("python", "fitted", "commands", "variables")
    places = {part: getattr(surface, f"of_{part}")() for part in parts}
    places["outputs"], history = write_runs(commit, out)
    answers = write_pickles(out) | write_models(out) | {"history": history}
    answers |= {"stored": write_run_store(out), "authority": write_authority(out)}
    files.audit_some_runs(out / "audit.jsonl")
    (out / "datasets/site.toml").write_text(_DATASETS)
    (out / "datasets/wanted.txt").write_text("iron\nzinc\n")
    answers["datasets"] = files.datasets_in(out / "datasets/site.toml")
    (out / "schema.binpb").write_bytes(surface.schema().SerializeToString())
    (out / "surface.json").write_text(json.dumps(places, indent=0, sort_keys=True) + "\n")
    (out / "answers.json").write_text(json.dumps(answers) + "\n")


def write_runs(commit, out):
    """Every task's model, a site's copy of one, and the backup of a coordinator's runs."""
    (work := Path("work")).mkdir()
    with clusters.Services() as services:
        sites = services.sites(commit, clusters.write_files(work))
        outputs = surface.of_outputs(services.coordinator(commit, sites), work)
        servers = [f"--server={site.numbers}" for site in sites]
        keeping = services.listen(commit, "coordinator", *servers, "--state=state")
        there = "--coordinator", clusters.address_of(keeping)
        for name in _IN_THE_HISTORY:
            tasks.command(*tasks.known_to(commit)[name][0].split(), *there, "--quiet")
        tasks.refusal("pca", "--dataset=absent", "-k2", *there)
        runs = [run["run_id"] for run in tasks.command("runs", *there)["runs"]]
        history = [tasks.command("show", run, *there) for run in runs]
        done("backup", "state", "backup")
    shutil.copy("backup/runs.sqlite", out / "history.sqlite")
    for name in tasks.known_to(commit):
        shutil.copy(work / f"{name}.npz", out / "models")
    shutil.copy(max(work.glob("site0/table-*.npz"), key=os.path.getmtime), out / "models/site.npz")
    return outputs, history


def write_models(out):
    clusters.write_unprepared(out / "inputs", np.arange(6))
    lines = {name: line for name, (line, _) in tasks.known_to(trees.NEW).items()}
    np.save(out / "inputs/wide.npy", clusters.WIDE[:3])
    inputs = tasks.UNPREPARED | {"wide": "wide.npy"}
    sources = {name: inputs.get(tasks.dataset_of(line)) for name, line in lines.items()}
    sources = {name: sources[name] for name in sources.keys() - {"moments", "correlations"}}
    sources["site"] = "table.csv"
    # Not under the estimators' names alone, which some file systems take for the tasks'.
    for name in ("CRAFTMaps", *estimators.VARIANTS):
        estimators.fitted(name).save(out / f"models/saved-{name}.npz")
        sources[f"saved-{name}"] = name
    rows, models = clusters.MATRIX[:4].round(3).tolist(), {}
    for name, source in sorted(sources.items()):
        path = out / f"models/{name}.npz"
        models[name] = {"class": type(thinwire.load(path)).__name__, "input": source}
        models[name]["answers"] = files.model_answers(path, source, out, rows)
    return {"models": models, "rows": rows}


def write_pickles(out):
    def keep(name, value):
        (out / f"pickles/{name}.pickle").write_bytes(pickle.dumps(value))
        joblib.dump(value, out / f"pickles/{name}.joblib")

    answers = {"pickles": {}}
    for name in (*estimators.ESTIMATORS, *estimators.VARIANTS):
        estimator = estimators.fitted(name)
        answers["pickles"][name] = estimators.answers(estimator, name)
        keep(name, estimator)  # after its use, so with whatever that has cached

    table, long = estimators.rows(), estimators.long_stream()
    streams = {"partial_fit": (table[:25], table[25:]), "long_stream": (long[:900], long[900:])}
    for name, (begun, rest) in streams.items():
        stream = thinwire.ColumnSubsetSelection(2, partition="rows").partial_fit(begun)
        keep(name, stream)
        answers[name] = estimators.answers(stream.partial_fit(rest))

    keep("unfitted", thinwire.PCA(3, eps=0.1))
    keep("Shards", thinwire.Shards(np.split(ROWS, 2)))
    keep("Shards-files", thinwire.Shards(["a.csv", "b.csv"], "sum", match="union", row_id="id"))
    keep("Shards-counts", *estimators.arguments("PCA-counts"))
    answers["prepared_shards"] = estimators.fitted("PCA-counts").run_.preparation
    keep("moments", thinwire.moments([{"a": 1, "b": 2}, {"b": 3}], 2))
    run = estimators.fitted("PCA").run_
    keep("run", (run, run.bytes, run.rounds))
    answers["run"] = run.to_json()
    with Rig(handlers_for([ROWS])) as rig:
        keep("RunInfo", rig.cluster.show(rig.run().run.run_id))

    kinds = [kind for kind in vars(errors).values() if isinstance(kind, type)]
    kinds += [NotNumbersError, NotFittedError, MissingExtraError, KernelRangeError]
    keep("errors", [kind("why") for kind in kinds])
    answers["errors"] = {kind.__name__: [base.__name__ for base in kind.__mro__] for kind in kinds}
    return answers


def write_run_store(out):
    """One run has ended, and the coordinator dies in the third round of the next."""
    with Rig(handlers_for(np.split(ROWS, 2)), state=Path("killed")) as rig:
        ended = rig.run()
        rig.script[2, 0] = [halt(True)]
        rig.coordinator.start(spec_for(seed=1))
        rig.await_halt()
        rig.coordinator.close()
    shutil.copy("killed/runs.sqlite", out)
    return {"components": ended.arrays["components"].tolist(), "report": ended.run.to_json()}


def write_authority(out):
    """Only the limits on dates are changed, so that no calendar outlasts the certificates."""
    days = 2_500_000
    module = "thinwire_common.net.authority"
    with (
        contextlib.chdir(out),
        mock.patch("thinwire.cli.cluster.certifying._MOST_DAYS", days),
        mock.patch.multiple(module, _AUTHORITY_DAYS=days, _CLOCK_SKEW=timedelta(days=10_000)),
    ):

        def certify(*flags):
            done("certs", "pki", *flags, "--days", days)

        def request(name):
            return re.search(r"way: (\S+)", done("certs", f"enrolment/{name}", "--request"))[1]

        certify("--coordinator=127.0.0.1", "--server=127.0.0.1", "--client=ann", "--client=bob")
        certify("--client=ann", "--renew")
        request("south")
        certify("--sign=enrolment/south/tls.csr", "--site=south")
        done("certs", "enrolment/south", "--install=pki/server-south")
        # Bob keeps his folder as it was, without the list that he is on.
        shutil.copytree("pki/client-bob", "enrolment/bob")
        done("certs", "pki", "--revoke=bob")
        request("south")
        certify("--sign=enrolment/south/tls.csr", "--site=south", "--renew")
        return {"waiting": request("west"), "certificates": files.certificates_in("pki")}


if __name__ == "__main__":
    main(sys.argv[1])
