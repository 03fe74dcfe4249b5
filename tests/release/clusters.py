"""Three sites' files, and services on loopback from any version."""

import contextlib
import json
import subprocess
import sys
import threading
from dataclasses import dataclass

import numpy as np

from tests.release.trees import SECOND, environment, is_older, tree_of
from tests.support import genotypes

SITES = 3  # the fewest for masks
_RNG = np.random.default_rng(0)
# Three groups of rows, far apart, with no negative entry.
GROUPS = np.arange(240) % 3
MATRIX = 4 * _RNG.random((3, 20))[GROUPS] + 0.1 * _RNG.random((240, 20))
SQUARE = MATRIX.T @ MATRIX
COUNTS = _RNG.poisson(200 / np.arange(1, 301), (SITES, 300))
SENTENCES = [f"a{a} a{a}b{b} b{b}" for a, b in _RNG.integers(4, size=(2000, 2))]
PARTS = np.split(np.arange(len(MATRIX)), SITES)
GAPPY = np.where(_RNG.random(MATRIX.shape) < 0.02, np.nan, MATRIX)
ARMS = np.array(["a", "b"])[_RNG.integers(2, size=len(MATRIX))]
COPIES, VARIANTS = genotypes.simulate(len(MATRIX), 30)
# Wide enough, and with a slow enough decay, that an iteration takes several rounds.
WIDE = _RNG.normal(size=(600, 200)) / np.arange(1, 201) ** 0.5
LATITUDES = np.array([-20.0, 0.0, 35.0, 70.0])
FIELD = np.where(np.arange(20) == 7, np.nan, MATRIX).reshape(-1, len(LATITUDES), 5)


def write_files(folder):
    """The arguments of `serve` for each site."""
    owners = np.random.default_rng(1).integers(SITES, size=MATRIX.shape)
    arrays = {
        "columns": np.array_split(MATRIX, SITES, axis=1),
        "sum": [MATRIX * (owners == site) for site in range(SITES)],
        "square": np.array_split(SQUARE, SITES),
        "counts": COUNTS,
        "wide": np.split(WIDE, SITES),
    }
    sites = []
    for site, part in enumerate(PARTS):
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
        raw = [f"--data={path.stem}={path}" for path in write_unprepared(home, part)]
        sites.append(Flags([*numbers, f"--output={home}"], raw, text))
    return sites


def write_unprepared(folder, part):
    import pandas as pd  # here, so that each client of a test starts without them
    import xarray as xr

    table = pd.DataFrame(GAPPY[part]).add_prefix("x").assign(arm=ARMS[part], remark="none made")
    table.to_csv(folder / "table.csv", index=False)
    field = xr.DataArray(FIELD[part], {"time": part, "lat": LATITUDES, "lon": np.arange(5.0)})
    field.lat.attrs["units"] = "degrees_north"
    field.rename("sst").to_netcdf(folder / "field.nc", engine="scipy")
    genotypes.write_bed(folder / "cohort.bed", COPIES[part], VARIANTS, part[0])
    return [folder / name for name in ("table.csv", "field.nc", "cohort.bed")]


@dataclass(frozen=True)
class Flags:
    clean: list
    unprepared: list
    text: list

    def numbers(self, version):
        return self.clean + self.unprepared * (not is_older(version, SECOND))


@dataclass(frozen=True)
class Addresses:
    """The first release's server reads all its files in one format, so text has its own."""

    numbers: str
    text: str | None = None


class Services(contextlib.ExitStack):
    """Its processes end with the block."""

    def sites(self, version, files):
        kinds = [(site.numbers(version), site.text) for site in files]
        started = [[self.listen(version, "serve", *flags) for flags in site] for site in kinds]
        return [Addresses(*map(address_of, site)) for site in started]

    def coordinator(self, version, sites):
        kinds = [site.numbers for site in sites], [site.text for site in sites]
        flags = ([f"--server={address}" for address in kind] for kind in kinds)
        started = [self.listen(version, "coordinator", *servers) for servers in flags]
        return Addresses(*map(address_of, started))

    def listen(self, version, *arguments):
        return self.start(version, *arguments, "--listen=127.0.0.1:0")

    def start(self, version, *arguments):
        command = [sys.executable, "-m", "thinwire", *arguments, "--log-format=json"]
        variables = environment(tree_of(version))
        process = subprocess.Popen(command, stderr=subprocess.PIPE, env=variables)
        self.callback(process.wait)
        self.callback(process.kill)
        return process


def address_of(process):
    return wait_for(process, "listening")["listening"]["address"]


def wait_for(process, *events):
    """The log's fields for each event, in whatever order they come."""
    said, seen = [], {}
    for line in process.stderr:
        if line.startswith(b"{"):
            fields = json.loads(line)
            seen[fields["event"]] = fields
        if seen.keys() >= set(events):
            # A full pipe would stop the service.
            threading.Thread(target=_drain, args=[process.stderr], daemon=True).start()
            return seen
        said.append(line.decode())
    raise AssertionError(f"a service ended before it logged {events}: {''.join(said)}")


def _drain(log):
    with log:
        log.read()
