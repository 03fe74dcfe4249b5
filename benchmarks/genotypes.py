"""PCA of simulated cohorts on four servers, beside plink2 on the pooled file."""

import argparse
import contextlib
import json
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from benchmarks.publish import publish, table
from thinwire_data.genotypes import packing

_SITES = 4
_K = 10
_MISSING = 0.01
# One for each population, about as far apart as countries of one continent and of several.
_DRIFTS = np.geomspace(0.1, 0.005, 12)
_CODES = np.array([packing.NO_COPY, packing.ONE_COPY, packing.TWO_COPIES], np.uint8)
_THINWIRE = [sys.executable, "-m", "thinwire"]


@dataclass(frozen=True)
class Finished:
    seconds: float
    peaks: list[tuple[str, int]]  # each process's command line, and its most resident bytes
    output: str


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=20_000)
    parser.add_argument("--variants", type=int, default=50_000)
    parser.add_argument("--plink", default="plink2", help="the command to compare with")
    parser.add_argument("--dry-run", action="store_true", help="leave the docs alone")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        beds = simulate(folder, args.people, args.variants)
        text = _compare(folder, beds, args.plink)
    if args.dry_run:
        print(text)
    else:
        publish("genotypes.md", "genotypes", text)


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
            size = (1 - _DRIFTS) / _DRIFTS
            frequencies = generator.beta(ancestral * size, (1 - ancestral) * size)
            bounds = (frequencies * 65535).astype(np.uint16).take(populations, axis=1)
            draws = generator.integers(1 << 16, size=(3, *bounds.shape), dtype=np.uint16)
            codes = _CODES[(draws[0] < bounds).astype(np.uint8) + (draws[1] < bounds)]
            codes[draws[2] < int(_MISSING * 65536)] = packing.NO_CALL
            for name, rows in cohorts.items():
                files[name].write(packing.as_bed(codes[:, rows]).tobytes())
    return [folder / f"site{n + 1}.bed" for n in range(_SITES)]


def _compare(folder: Path, beds: list[Path], plink: str) -> str:
    model, own, pooled = folder / "model.npz", folder / "own.eigenvec", folder / "pooled"
    fit = run([*_THINWIRE, "pca", *beds, "-k", _K, "--out", model, "--json", "--quiet"])
    scoring = run([*_THINWIRE, "transform", model, *beds, "--out", own, "--quiet"])
    peer = run([plink, "--bfile", pooled, "--pca", _K, "approx", "--out", pooled])
    ours, theirs = (
        np.loadtxt(path, usecols=range(-_K, 0)) for path in (own, pooled.with_suffix(".eigenvec"))
    )
    agreement = min(abs(np.corrcoef(a, b)[0, 1]) for a, b in zip(ours.T, theirs.T, strict=True))
    both = fit.seconds + scoring.seconds
    server = max(peak for line, peak in fit.peaks if "thinwire_server.worker" in line)
    return table(
        ("", "measured"),
        [
            (f"`plink2 --pca {_K} approx`", f"{peer.seconds:.1f} s"),
            (
                "`thinwire pca`",
                f"{fit.seconds:.1f} s, {fit.seconds / peer.seconds:.2f} of plink2's",
            ),
            ("with `transform`, for the .eigenvec", f"{both:.1f} s, {both / peer.seconds:.2f}"),
            ("least correlation of a score column with plink2's", f"{agreement:.5f}"),
            ("a site's .bed", _megabytes(beds[0].stat().st_size)),
            ("peak memory of the largest server", _megabytes(server)),
            ("peak memory of plink2", _megabytes(max(peak for _, peak in peer.peaks))),
            ("on the wire", _megabytes(json.loads(fit.output)["bytes"]["total"])),
        ],
    )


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
