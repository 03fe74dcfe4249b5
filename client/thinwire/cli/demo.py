"""`thinwire demo`."""

import argparse
import contextlib
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from thinwire.cli import display
from thinwire.cli.flags.options import Commands, add_command
from thinwire.inputs.shards import Shards
from thinwire.text import degrees, size
from thinwire_common.files import written_atomically

if TYPE_CHECKING:
    from thinwire_common.arrays import Array

_EPS = 0.1
_ANGLE = 1
_PROTOCOLS = ("fss", "power", "kvw", "bwz")


def register(commands: Commands) -> None:
    parser = add_command(commands, "demo", "PCA of four synthetic shops, by several protocols", run)
    parser.add_argument("--write", type=Path, metavar="DIR", help="only write the shops' files")


def run(args: argparse.Namespace) -> None:
    from thinwire.inputs import shops

    whole = shops.purchases()
    if args.write:
        print(*_write(whole, args.write), sep="\n")
        return
    display.say(
        f"Synthetic data: {shops.CUSTOMERS:,} made-up customers and {shops.PRODUCTS} products, in "
        f"{shops.SHOPS} shops that keep their own sales."
    )
    display.say(
        f"Each shop is a server process. They find {shops.TASTES} principal components over gRPC, "
        f"first to within eps = {_EPS} of the best residual, and then each to within an angle."
    )
    with tempfile.TemporaryDirectory() as folder:
        _compare(whole, _write(whole, Path(folder)), shops.TASTES)
    display.say(
        "Next, with one file for each site: thinwire pca site1.csv site2.csv -k 3 --angle 1"
    )


def _write(whole: "Array", folder: Path) -> list[Path]:
    import scipy.sparse as sp

    from thinwire.inputs.shops import shop_matrices

    with contextlib.suppress(OSError):  # writing reports the cause
        folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for number, matrix in enumerate(shop_matrices(whole), 1):
        paths.append(folder / f"shop{number}.npz")
        with written_atomically(paths[-1]) as file:
            sp.save_npz(file, matrix)
    return paths


def _compare(whole: "Array", paths: list[Path], k: int) -> None:
    import numpy as np

    from thinwire.runs.running import execute, opened
    from thinwire_common.v1.low_rank_pb2 import LowRankTask

    covariance = np.cov(whole, rowvar=False)
    variances, directions = np.linalg.eigh(covariance)
    best, true = variances[:-k].sum(), directions.T[::-1][:k]
    tasks = {name: LowRankTask(centre=True, k=k, eps=_EPS, protocol=name) for name in _PROTOCOLS}
    tasks[f"--angle {_ANGLE}"] = LowRankTask(centre=True, k=k, eps=_EPS, angle=_ANGLE)
    tasks["--masked"] = tasks[f"--angle {_ANGLE}"]
    rows = []
    with opened(Shards(paths)) as dataset:
        for name, task in tasks.items():
            result = execute(dataset, task, note=lambda _: None, masked=name == "--masked")
            components, report = result.arrays["components"], result.run
            ratio = (np.trace(covariance) - np.trace(components @ covariance @ components.T)) / best
            cost = len(report.rounds), size(report.bytes.total), f"{report.seconds:.2f}"
            worst = np.degrees(np.arccos(min(np.abs(np.vecdot(components, true)).min(), 1)))
            rows.append((name, *cost, degrees(worst), f"{ratio:.4f}"))
    display.table(("protocol", "rounds", "bytes", "seconds", "worst angle", "true error"), rows)
    display.say(
        "Both compare with an exact PCA of the pooled data: the angle of the roughest component, "
        "and the residual over the best."
    )
    display.say(
        f"The last run is --angle {_ANGLE} with masks: the coordinator sees only sums over the "
        "shops, and no one shop's part."
    )
    display.say(f"Pooling the compressed files would take about {size(report.shipping_bytes)}.")
