"""The reference workloads, each on four sites, and the true errors of an answer to them."""

import argparse
import csv
import functools
import gzip
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from thinwire_common.arrays import Array, Block
from thinwire_common.v1.low_rank_pb2 import LowRankTask

NAMES = ("fashion-rows", "hapmap-rows", "gcide-rows", "retail-sum", "fashion-sum")
SITES = 4


@dataclass
class Workload:
    name: str
    centre: bool
    partition: str
    k: int
    shards: list[Block]

    def task(self, eps: float = 0.01, protocol: str = "auto", angle: float = 0) -> LowRankTask:
        return LowRankTask(centre=self.centre, k=self.k, eps=eps, protocol=protocol, angle=angle)

    def pooled(self) -> Block:
        """The whole matrix, in double precision and not centred."""
        pieces = (shard.astype(np.float64) for shard in self.shards)
        if self.partition == "sum":
            return functools.reduce(lambda total, piece: total + piece, pieces)
        return sp.vstack([*pieces], "csr") if sp.issparse(self.shards[0]) else np.vstack([*pieces])

    def save(self, folder: Path) -> list[Path]:
        sparse = sp.issparse(self.shards[0])
        suffix = "npz" if sparse else "npy"
        paths = [folder / f"{self.name}-{n + 1}.{suffix}" for n in range(len(self.shards))]
        for path, shard in zip(paths, self.shards, strict=True):
            (sp.save_npz if sparse else np.save)(path, shard)
        return paths

    def ratio(self, components: Array) -> float:
        gram_times, energy = self._operator
        basis = np.linalg.qr(components.T.astype(np.float64))[0]
        best = np.sum(self.truth[0] ** 2)
        return float((energy - np.vdot(basis, gram_times(basis))) / (energy - best))

    def angles(self, components: Array) -> Array:
        """Of each component to the true one, in degrees. They may come in any order."""
        components = components.astype(np.float64)
        energies = np.vecdot(components, self._operator[0](components.T).T)
        if np.all(np.diff(energies) >= 0):  # SciPy gives the smallest first
            components = components[::-1]
        cosines = np.vecdot(components, self.truth[1])
        sines = np.linalg.norm(components - cosines[:, None] * self.truth[1], axis=1)
        return np.degrees(np.arctan2(sines, np.abs(cosines)))

    @functools.cached_property
    def truth(self) -> tuple[Array, Array]:
        """The top singular values and right singular vectors."""
        width = self.shards[0].shape[1]
        gram = LinearOperator((width, width), self._operator[0], dtype=np.float64)
        energies, vectors = eigsh(gram, self.k, v0=np.random.default_rng(0).normal(size=width))
        return np.sqrt(energies[::-1]), vectors.T[::-1]

    @functools.cached_property
    def _operator(self) -> tuple[Callable[[Array], Array], float]:
        """Products with A^T A, and its trace."""
        whole = self.pooled()
        if sp.issparse(whole) and not self.centre:
            return lambda x: whole.T @ (whole @ x), whole.data @ whole.data
        whole = whole.toarray() if sp.issparse(whole) else whole
        whole -= whole.mean(axis=0) * self.centre
        if whole.shape[0] < whole.shape[1]:
            return lambda x: whole.T @ (whole @ x), np.vdot(whole, whole)
        gram = whole.T @ whole
        return lambda x: gram @ x, np.trace(gram)


def add_data_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=Path, help="holds hapmap3/, gcide/ and online_retail/")


def paired_parser(module: str, description: str | None) -> argparse.ArgumentParser:
    """For a benchmark that times several methods in turn on the workloads."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{module}", description=description)
    add_data_argument(parser)
    add = parser.add_argument
    add("--workloads", nargs="+", choices=NAMES, default=NAMES)
    add("--angle", type=float, default=0, help="everyone aims at this angle, not at a ratio")
    add("--repeats", type=int, default=5)
    add("--dry-run", action="store_true", help="leave the docs alone, as a partial run does")
    return parser


def run_parts(parts: dict[str, Callable[[Path, int], None]], description: str) -> None:
    """The command line of a benchmark whose parts take the data folder and a number of seeds."""
    parser = argparse.ArgumentParser(description=description)
    add_data_argument(parser)
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    for name in args.only or parts:
        parts[name](args.data, args.seeds)


def load(name: str, data: Path) -> Workload:
    if name == "fashion-rows":
        by_class = fashion_images()[np.argsort(_fashion("train-labels", 8), kind="stable")]
        return Workload(name, True, "rows", 10, np.array_split(by_class, SITES))
    if name == "fashion-sum":
        return Workload(name, False, "sum", 10, deal_counts(fashion_images(), SITES))
    if name == "hapmap-rows":
        return Workload(name, True, "rows", 10, np.array_split(_genotypes(data / "hapmap3"), SITES))
    if name == "cells-rows":
        return Workload(name, True, "rows", 50, _cells())
    if name == "gcide-rows":
        terms = sp.csr_array(sp.load_npz(data / "gcide/matrix.npz"))
        return Workload(
            name, False, "rows", 20, [terms[rows] for rows in _stretches(terms.shape[0])]
        )
    return Workload(name, False, "sum", 10, _retail(data / "online_retail/transactions.csv.gz"))


def fashion_images() -> Array:
    return _fashion("train-images", 16).reshape(-1, 28 * 28)


def deal_counts(counts: Array, sites: int) -> list[Array]:
    """Each unit of each count goes to a random site."""
    generator, shares, left = np.random.default_rng(1), [], counts.copy()
    while len(shares) < sites - 1:
        shares.append(generator.binomial(left, 1 / (sites - len(shares))).astype(counts.dtype))
        left -= shares[-1]
    return [*shares, left]


def _stretches(length: int) -> list[Array]:
    return np.array_split(np.arange(length), SITES)


def _fashion(part: str, header_bytes: int) -> Array:
    files = subprocess.run(["dpkg", "-L", "dataset-fashion-mnist"], capture_output=True, text=True)
    paths = [line for line in files.stdout.splitlines() if part in line]
    if not paths:
        raise SystemExit("This needs Debian's package dataset-fashion-mnist.")
    return np.frombuffer(gzip.decompress(Path(paths[0]).read_bytes()), np.uint8)[header_bytes:]


def _genotypes(folder: Path) -> Array:
    """People by variants, standardised as plink does, with missing calls at the mean."""
    people = len((folder / "hapmap3.fam").read_text().splitlines())
    bits = np.unpackbits(np.fromfile(folder / "hapmap3.bed", np.uint8)[3:], bitorder="little")
    low, high = bits.reshape(-1, -(-people // 4) * 4, 2)[:, :people].T
    counts = np.ma.masked_array(2.0 - low - high, low > high)
    frequencies = counts.mean(axis=0) / 2
    scaled = (counts - 2 * frequencies) / np.sqrt(2 * frequencies * (1 - frequencies))
    return np.ascontiguousarray(scaled.filled(0), np.float32)


def _cells(cells: int = 60_000, genes: int = 2000, types: int = 25) -> list[Block]:
    """Poisson counts, normalised, logged and scaled. Each type shifts a tenth of the genes, and
    each site has its own mix of types."""
    generator = np.random.default_rng(0)
    shifts = generator.normal(size=(types, genes)) * (generator.random((types, genes)) < 0.1)
    base = generator.normal(-2.2, 1.3, genes)
    log_rates, sites = base + np.geomspace(1.2, 0.3, types)[:, None] * shifts, []
    for _ in range(SITES):
        mix = generator.dirichlet(np.full(types, 2))
        kinds = generator.choice(types, cells // SITES, p=mix)
        depths = generator.normal(0, 0.4, (len(kinds), 1))
        counts = generator.poisson(np.exp(log_rates[kinds] + depths))
        sites.append(np.log1p(1e4 * counts / counts.sum(axis=1)[:, None]).astype(np.float32))
    deviations = np.concatenate(sites).std(axis=0, dtype=np.float64)
    return [sp.csr_array((site / deviations).astype(np.float32)) for site in sites]


def _retail(path: Path) -> list[Block]:
    with gzip.open(path, "rt") as file:
        sales = list(csv.DictReader(file))
    customers, products = (
        np.unique([sale[field] for sale in sales], return_inverse=True)[1]
        for field in ("customer", "product")
    )
    quantities = np.array([int(sale["quantity"]) for sale in sales])
    shape = customers.max() + 1, products.max() + 1
    return [
        sp.csr_array((quantities[lines], (customers[lines], products[lines])), shape)
        for lines in _stretches(len(sales))
    ]
