"""Lists every difference in answers or bytes between this tree and a release.

Both run every protocol on the reference workloads and the conformance matrices, with the same
seeds. Arrays are compared bit for bit, bytes round by round, and every released key of the report.
The release's side is cached under build/, by the data and the settings.
"""

import argparse
import hashlib
import importlib
import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import thinwire
from benchmarks import workloads
from benchmarks.workloads import Workload
from tests.release import trees
from tests.support.matrices import CATALOGUE, spread
from thinwire_common.v1.low_rank_pb2 import LowRankTask

PARTITIONS = ("rows", "columns", "sum")
ADAPTIVE = ("auto", "fss", "power")
OTHERS = ("kvw", "adaptive-compress", "bwz", "lanczos", "tsqr")
# A protocol that would send more refuses to start, and the refusals are compared instead.
MOST_BYTES = 25_000_000
WORKERS = 2
_VARYING = ("run_id", "seconds")

Outcome = dict[str, Any]


def settings_for(name: str) -> list[dict[str, Any]]:
    settings: list[dict[str, Any]] = [{"protocol": "auto", "eps": 0.01, "seed": 1}]
    settings += [{"protocol": protocol, "eps": 0.01} for protocol in ADAPTIVE[1:]]
    if name in workloads.NAMES:
        return settings + [{"protocol": p, "eps": 0.3, "max_bytes": MOST_BYTES} for p in OTHERS]
    settings += [{"protocol": protocol, "eps": 0.1} for protocol in OTHERS]
    return [
        *settings,
        {"protocol": "auto", "eps": 0},
        {"protocol": "auto", "eps": 0.1, "lossless": True},
        {"protocol": "auto", "eps": 0.01, "certify": True},
        {"protocol": "auto", "eps": 0.01, "max_bytes": 20_000},
    ]


def load(name: str, data: Path) -> list[Workload]:
    if name in workloads.NAMES:
        return [workloads.load(name, data)]
    case = CATALOGUE[name](np.random.default_rng(0))
    pieces = (spread(case.matrix, p, sparse=case.sparse, cancel=case.cancel) for p in PARTITIONS)
    return [
        Workload(f"{name} {partition}", case.centre, partition, case.k, shards)
        for partition, shards in zip(PARTITIONS, pieces, strict=True)
    ]


def run_all(cases: list[Workload], settings: list[dict[str, Any]]) -> dict[str, Outcome]:
    """Runs in a child process, under either tree."""
    is_released = not Path(thinwire.__file__).with_name("runs").is_dir()
    running = importlib.import_module(f"thinwire.{'' if is_released else 'runs.'}running")
    outcomes = {}
    for case in cases:
        with running.opened(thinwire.Shards(case.shards, case.partition)) as dataset:
            for setting in settings:
                label = " ".join([case.name, *(f"{key}={setting[key]}" for key in setting)])
                fields = dict(setting, centre=case.centre, k=case.k)
                seed, budget = fields.pop("seed", 0), fields.pop("max_bytes", None)
                try:
                    result = running.execute(dataset, LowRankTask(**fields), seed, budget)
                    outcomes[label] = outcome_of(result)
                except thinwire.ThinwireError as error:
                    outcomes[label] = {"refusal": type(error).__name__}
    return outcomes


def outcome_of(result: Any) -> Outcome:
    report = {key: value for key, value in result.run.to_json().items() if key not in _VARYING}
    report["rounds"] = [(entry["name"], entry["up"], entry["down"]) for entry in report["rounds"]]
    arrays = {f"array {name}": digest(array.tobytes()) for name, array in result.arrays.items()}
    return {"refusal": None, **report, **arrays}


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def run_under(tree: Path, job: bytes) -> bytes:
    command = [sys.executable, "-m", "benchmarks.against_release", "--child", "."]
    environment = trees.environment(tree)
    return subprocess.check_output(command, input=job, env=environment, cwd=trees.THIS_TREE)


def compare(name: str, data: Path, cache: Path, release: str) -> tuple[int, int, list[str]]:
    """How many runs the release answered and refused, and a line for each that differs."""
    job = pickle.dumps((load(name, data), settings_for(name)))
    cached = cache / f"{release}-{name}-{digest(job)}.json"
    if not cached.exists():
        cached.write_bytes(run_under(trees.released_tree(release), job))
    released, now = json.loads(cached.read_bytes()), json.loads(run_under(trees.THIS_TREE, job))
    lines = [
        f"{label}: {difference(then, now[label])}"
        for label, then in released.items()
        if difference(then, now[label])
    ]
    refused = sum(bool(outcome["refusal"]) for outcome in released.values())
    return len(released) - refused, refused, lines


def difference(then: Outcome, now: Outcome) -> str:
    if then["refusal"] != now["refusal"]:
        return f"{then['refusal'] or 'an answer'} became {now['refusal'] or 'an answer'}"
    keys = [key for key in then if key not in now or then[key] != now[key]]
    if "bytes" in keys:
        keys[keys.index("bytes")] = f"bytes ({then['bytes']['total']} to {now['bytes']['total']})"
    return ", ".join(keys)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    workloads.add_data_argument(parser)
    names = [*workloads.NAMES, *CATALOGUE]
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--release", choices=trees.RELEASES, default=trees.RELEASES[-1])
    parser.add_argument("--cache", type=Path, default=trees.THIS_TREE / "build/release-answers")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        json.dump(run_all(*pickle.load(sys.stdin.buffer)), sys.stdout)
        return 0
    trees.released_tree(args.release)
    args.cache.mkdir(parents=True, exist_ok=True)
    differences = 0
    with ThreadPoolExecutor(WORKERS) as pool:
        settings = args.data, args.cache, args.release
        comparisons = pool.map(lambda name: compare(name, *settings), args.only)
        for name, (answered, refused, lines) in zip(args.only, comparisons, strict=True):
            summary = f"{name}: {answered} answers and {refused} refusals, {len(lines)} differ"
            print(summary, *lines, sep="\n  ", flush=True)
            differences += len(lines)
    return int(differences > 0)


if __name__ == "__main__":
    sys.exit(main())
