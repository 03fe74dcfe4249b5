"""`thinwire demo`."""

import argparse
import contextlib
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from thinwire.cli import display
from thinwire.cli.flags.options import Commands, add_command
from thinwire.text import size

if TYPE_CHECKING:
    from thinwire_common.arrays import Array

_EPS = 0.1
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
        f"to within eps = {_EPS}."
    )
    with tempfile.TemporaryDirectory() as folder:
        _compare(whole, _write(whole, Path(folder)), shops.TASTES)
    display.say("Next, with one file for each site: thinwire pca site1.csv site2.csv -k 3")


def _write(whole: "Array", folder: Path) -> list[Path]:
    import scipy.sparse as sp

    from thinwire.inputs.shops import shop_matrices
    from thinwire_common.files import written_atomically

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

    from thinwire.inputs.shards import Shards
    from thinwire.runs.running import execute, opened
    from thinwire_common.v1.low_rank_pb2 import LowRankTask

    covariance = np.cov(whole, rowvar=False)
    best = np.linalg.eigvalsh(covariance)[:-k].sum()
    rows = []
    with opened(Shards(paths)) as dataset:
        for protocol in _PROTOCOLS:
            result = execute(dataset, LowRankTask(centre=True, k=k, eps=_EPS, protocol=protocol))
            components, report = result.arrays["components"], result.run
            ratio = (np.trace(covariance) - np.trace(components @ covariance @ components.T)) / best
            cost = len(report.rounds), size(report.bytes.total), f"{report.seconds:.2f}"
            rows.append((protocol, *cost, f"{ratio:.4f}"))
    display.table(("protocol", "rounds", "bytes", "seconds", "true error"), rows)
    display.say("The true error is the residual over that of an exact PCA of the pooled data.")
    display.say(f"Pooling the compressed files would take about {size(report.shipping_bytes)}.")
