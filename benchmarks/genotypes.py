"""PCA of simulated cohorts on four servers, beside plink2 on the pooled file."""

import argparse
import contextlib
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from scipy.sparse.linalg import eigsh

from benchmarks.publish import publish, table
from thinwire.text import degrees, size
from thinwire_common.arrays import Array
from thinwire_data.genotypes import packing

_SITES = 4
_K = 10
_MISSING = 0.01
# One for each population, about as far apart as countries of one continent and of several.
_DRIFTS = np.array([0.1, 0.04, 0.015, 0.005])
_SIZES = {"large": (20_000, 50_000), "small": (4000, 10_000)}
_CODES = np.array([packing.NO_COPY, packing.ONE_COPY, packing.TWO_COPIES], np.uint8)
_THINWIRE = [sys.executable, "-m", "thinwire"]


@dataclass(frozen=True)
class Finished:
    seconds: float
    peaks: list[tuple[str, int]]  # each process's command line, and its most resident bytes
    output: str


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=_SIZES, action="append")
    parser.add_argument("--folder", type=Path, help="keeps the cohorts and their true components")
    parser.add_argument("--plink", default="plink2", help="the command to compare with")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.only or _SIZES:
            folder = prepared((args.folder or Path(scratch)) / name, *_SIZES[name])
            publish("narrow-gaps.md", f"genotypes-{name}", _compare(folder, args.plink))


def prepared(folder: Path, people: int, variants: int) -> Path:
    if not (folder / "truth.npz").exists():
        folder.mkdir(parents=True, exist_ok=True)
        simulate(folder, people, variants)
        scores, components = _true_components(folder / "pooled.bed", people)
        np.savez(folder / "truth.npz", scores=scores, components=components)
    return folder


def simulate(folder: Path, people: int, variants: int) -> list[Path]:
    """The model of Balding and Nichols. Writes pooled.bed too, and returns the sites' files."""
    generator = np.random.default_rng(0)
    populations = np.sort(generator.integers(len(_DRIFTS), size=people))
    cuts = np.array_split(np.arange(people), _SITES)
    cohorts = {f"site{n}": slice(own[0], own[-1] + 1) for n, own in enumerate(cuts, 1)}
    cohorts["pooled"] = slice(0, people)
    with contextlib.ExitStack() as stack:
        files = {name: stack.enter_context(open(folder / f"{name}.bed", "wb")) for name in cohorts}
        for name, rows in cohorts.items():
            files[name].write(b"\x6c\x1b\x01")
            lines = (f"0 p{i} 0 0 0 -9\n" for i in range(people)[rows])
            (folder / f"{name}.fam").write_text("".join(lines))
            lines = (f"{1 + 22 * j // variants} v{j} 0 {j + 1} A G\n" for j in range(variants))
            (folder / f"{name}.bim").write_text("".join(lines))
        for start in range(0, variants, 200):
            ancestral = generator.uniform(0.05, 0.5, (min(200, variants - start), 1))
            weight = (1 - _DRIFTS) / _DRIFTS
            frequencies = generator.beta(ancestral * weight, (1 - ancestral) * weight)
            bounds = (frequencies * 65535).astype(np.uint16).take(populations, axis=1)
            draws = generator.integers(1 << 16, size=(3, *bounds.shape), dtype=np.uint16)
            codes = _CODES[(draws[0] < bounds).astype(np.uint8) + (draws[1] < bounds)]
            codes[draws[2] < int(_MISSING * 65536)] = packing.NO_CALL
            for name, rows in cohorts.items():
                files[name].write(packing.as_bed(codes[:, rows]).tobytes())
    return [folder / f"site{n + 1}.bed" for n in range(_SITES)]


def _true_components(bed: Path, people: int) -> tuple[Array, Array]:
    """Unit scores and components, from the people's Gram matrix, by NumPy and ARPACK alone."""
    gram = np.zeros((people, people))
    for tile in _standardised(bed, people):
        gram += tile.T @ tile
    scores = eigsh(gram, _K, ncv=15 * _K, tol=1e-9)[1].T[::-1]
    components = np.hstack([scores @ tile.T for tile in _standardised(bed, people)])
    return scores, components / np.linalg.norm(components, axis=1, keepdims=True)


def _standardised(bed: Path, people: int) -> Iterator[Array]:
    """Variants by people, some thousands at a time, with missing calls at the mean."""
    rows = np.fromfile(bed, np.uint8, offset=3).reshape(-1, -(-people // 4))
    codes = np.arange(256)[:, None] >> [0, 2, 4, 6] & 3
    copies_in_byte = np.array([2, np.nan, 1, 0], np.float32)[codes]
    for part in np.array_split(rows, -(-len(rows) // 5000)):
        copies = copies_in_byte[part].reshape(len(part), -1)[:, :people]
        means = np.nanmean(copies, axis=1, keepdims=True, dtype=np.float64)
        deviations = np.sqrt(means * (1 - means / 2)).clip(1e-9)
        yield np.nan_to_num((copies - means) / deviations).astype(np.float32)


def _compare(folder: Path, plink: str) -> str:
    pooled, truth = folder / "pooled", np.load(folder / "truth.npz")
    peer = run([plink, "--bfile", pooled, "--pca", _K, "approx", "--out", pooled])
    agreement = _agreement(pooled.with_suffix(".eigenvec"), truth["scores"])
    memory = _megabytes(max(peak for _, peak in peer.peaks))
    rows = [
        (f"`plink2 --pca {_K} approx`", f"{peer.seconds:.1f}", "", agreement, "", "", "", memory)
    ]
    beds = [folder / f"site{n + 1}.bed" for n in range(_SITES)]
    model, scores = folder / "model.npz", folder / "own.eigenvec"
    for flags in ([], ["--masked"]):
        fit = run([*_THINWIRE, "pca", *beds, "-k", _K, *flags, "--out", model, "--json", "--quiet"])
        run([*_THINWIRE, "transform", model, *beds, "--out", scores, "--quiet"])
        report = json.loads(fit.output)
        cosines = np.abs(np.vecdot(np.load(model)["components"], truth["components"]))
        rows.append(
            (
                f"`{' '.join(['thinwire pca', *flags])}`",
                f"{fit.seconds:.1f}",
                f"{fit.seconds / peer.seconds:.2f}",
                _agreement(scores, truth["scores"]),
                degrees(np.degrees(np.arccos(min(cosines.min(), 1)))),
                str(len(report["rounds"])),
                size(report["bytes"]["total"]),
                _megabytes(max(p for line, p in fit.peaks if "thinwire_server.worker" in line)),
            )
        )
    headers = ["command", "seconds", "over plink2's", "correlation: structure; noise"]
    return table([*headers, "worst angle", "rounds", "bytes", "peak memory"], rows)


def _agreement(eigenvec: Path, truth: Array) -> str:
    """Of the scores with the true ones: the least among the populations', and the rest's range."""
    scores, real = np.loadtxt(eigenvec, usecols=range(-_K, 0)).T, len(_DRIFTS) - 1
    found = [abs(np.corrcoef(own, true)[0, 1]) for own, true in zip(scores, truth, strict=True)]
    return f"{min(found[:real]):.4f}; {min(found[real:]):.4f} to {max(found[real:]):.4f}"


def run(command: list[object]) -> Finished:
    """Peaks are Linux's own high-water marks, read twenty times a second."""
    peaks, started = {}, time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(list(map(str, command)), stdout=output)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error, OSError):
                for member in (process, *process.children(recursive=True)):
                    status = Path(f"/proc/{member.pid}/status").read_text()
                    line, found = " ".join(member.cmdline()), re.search(r"VmHWM:\s*(\d+)", status)
                    if line and found:
                        peaks[member.pid] = line, 1024 * int(found[1])
            time.sleep(0.05)
        seconds = time.perf_counter() - started
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, process.args)
        output.seek(0)
        return Finished(seconds, list(peaks.values()), output.read())


def _megabytes(size: int) -> str:
    return f"{size / 1e6:,.0f} MB"


if __name__ == "__main__":
    main()
