"""How long thinwire takes to start, beside the imports that its users already wait for."""

import argparse
import os
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.publish import publish, table

_SHARD_SHAPE = (500, 20)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--dry-run", action="store_true", help="leave the docs alone")
    args = parser.parse_args()
    # An installed package has its bytecode; a checkout must be allowed to write it.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    thinwire = str(Path(sysconfig.get_path("scripts"), "thinwire"))
    with tempfile.TemporaryDirectory() as folder:
        cases = [("`thinwire --help`", [thinwire, "--help"], "numpy")]
        for suffix in ("npy", "csv"):
            command = [thinwire, "pca", *_shards(Path(folder), suffix), "-k", "3"]
            cases.append(
                (f"`thinwire pca`, four .{suffix} files", command, "sklearn.decomposition")
            )
        rows = [(title, *_compare(line, module, args.repeats)) for title, line, module in cases]
    text = table(("command", "seconds", "beside", "seconds", "ratio"), rows)
    if args.dry_run:
        print(text)
    else:
        publish("startup.md", "startup", text)


def _shards(folder: Path, suffix: str) -> list[str]:
    generator = np.random.default_rng(0)
    paths = [str(folder / f"site{number}.{suffix}") for number in range(1, 5)]
    for path in paths:
        shard = generator.normal(size=_SHARD_SHAPE) / np.arange(1, _SHARD_SHAPE[1] + 1)
        if suffix == "npy":
            np.save(path, shard)
        else:
            np.savetxt(path, shard, delimiter=",")
    return paths


def _compare(command: Sequence[str], module: str, repeats: int) -> tuple[str, ...]:
    baseline = [sys.executable, "-c", f"import {module}"]
    # The first pair only fills the file cache and compiles bytecode.
    pairs = [(_seconds(command), _seconds(baseline)) for _ in range(repeats + 1)][1:]
    ours, theirs = (f"{statistics.median(times):.2f}" for times in zip(*pairs, strict=True))
    ratio = statistics.median(own / other for own, other in pairs)
    return ours, f"`import {module}`", theirs, f"{ratio:.2f}"


def _seconds(command: Sequence[str]) -> float:
    started = time.perf_counter()
    finished = subprocess.run(command, capture_output=True, text=True)
    if finished.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{finished.stderr}")
    return time.perf_counter() - started


if __name__ == "__main__":
    main()
