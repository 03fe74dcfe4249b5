"""Two sites' files, and services on loopback from either tree."""

import contextlib
import json
import subprocess
import sys
import threading
from dataclasses import dataclass

import numpy as np

from tests.release.trees import environment

SITES = 2
_RNG = np.random.default_rng(0)
# Three groups of rows, far apart, with no negative entry.
GROUPS = np.arange(240) % 3
MATRIX = 4 * _RNG.random((3, 20))[GROUPS] + 0.1 * _RNG.random((240, 20))
SQUARE = MATRIX.T @ MATRIX
COUNTS = _RNG.poisson(200 / np.arange(1, 301), (SITES, 300))
SENTENCES = [f"a{a} a{a}b{b} b{b}" for a, b in _RNG.integers(4, size=(2000, 2))]


def write_files(folder):
    """Each site's arguments for `serve`: for its numbers, and for its text."""
    mask = np.random.default_rng(1).random(MATRIX.shape) < 0.5
    arrays = {
        "columns": np.hsplit(MATRIX, SITES),
        "sum": [MATRIX * mask, MATRIX * ~mask],
        "square": np.vsplit(SQUARE, SITES),
        "counts": COUNTS,
    }
    sites = []
    for site, part in enumerate(np.split(np.arange(len(MATRIX)), SITES)):
        (home := folder / f"site{site}").mkdir()
        for name, pieces in arrays.items():
            np.save(home / f"{name}.npy", pieces[site])
        header = ",".join(f"x{j}" for j in range(MATRIX.shape[1]))
        np.savetxt(home / "rows.csv", MATRIX[part], "%.17g", ",", header=header, comments="")
        entries = (" ".join(f"{j}:{x}" for j, x in enumerate(row, 1)) for row in MATRIX[part])
        lines = (f"{group} {row}\n" for group, row in zip(GROUPS[part], entries, strict=True))
        (home / "labelled.svm").write_text("".join(lines))
        numbers = [f"--data={path.stem}={path}" for path in sorted(home.iterdir())]
        (home / "text.txt").write_text("\n".join(SENTENCES[site::SITES]) + "\n")
        text = [f"--data=text={home / 'text.txt'}", "--format=text"]
        sites.append(([*numbers, f"--output={home}"], text))
    return sites


@dataclass(frozen=True)
class Addresses:
    """A server reads all its files in one format, so text has services of its own."""

    numbers: str
    text: str


class Services(contextlib.ExitStack):
    """Its processes end with the block."""

    def sites(self, tree, files):
        started = [[self._start(tree, "serve", *flags) for flags in site] for site in files]
        return [Addresses(*map(_address, site)) for site in started]

    def coordinator(self, tree, sites):
        kinds = [site.numbers for site in sites], [site.text for site in sites]
        flags = ([f"--server={address}" for address in kind] for kind in kinds)
        started = [self._start(tree, "coordinator", *servers) for servers in flags]
        return Addresses(*map(_address, started))

    def _start(self, tree, *arguments):
        command = [sys.executable, "-m", "thinwire", *arguments]
        command += ["--listen=127.0.0.1:0", "--log-format=json"]
        process = subprocess.Popen(command, stderr=subprocess.PIPE, env=environment(tree))
        self.callback(process.wait)
        self.callback(process.kill)
        return process


def _address(process):
    said = []
    for line in process.stderr:
        if line.startswith(b"{") and (fields := json.loads(line))["event"] == "listening":
            # A full pipe would stop the service.
            threading.Thread(target=_drain, args=[process.stderr], daemon=True).start()
            return fields["address"]
        said.append(line.decode())
    raise AssertionError(f"a service ended before it listened: {''.join(said)}")


def _drain(log):
    with log:
        log.read()
