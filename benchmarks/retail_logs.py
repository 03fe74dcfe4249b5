"""The Online Retail sales as four logs, from the command line to the report."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse as sp

from benchmarks import publish
from benchmarks.workloads import add_data_argument
from thinwire_common.arrays import Array

K = 10
OPTIONS = ("-k", K, "--long", "customer,product,quantity", "--partition", "sum", "--json")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_data_argument(parser)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    sales = pd.read_csv(args.data / "online_retail" / "transactions.csv.gz", dtype=str)
    with tempfile.TemporaryDirectory() as folder:
        logs = [Path(folder, f"period{number}.csv") for number in range(1, 5)]
        for log, days in zip(logs, np.array_split(np.unique(sales["date"]), 4), strict=True):
            sales[sales["date"].isin(days)].to_csv(log, index=False)
        rows = [measure(task, sales, logs, args.seeds) for task in ("svd", "pca")]
    headers = ("task", f"worst ratio of {args.seeds} seeds", "most bytes", "set-up", "named")
    publish.publish("reading.md", "retail-logs", publish.table(headers, rows))


def measure(task: str, sales: pd.DataFrame, logs: list[Path], seeds: int) -> list[str]:
    products, gram = pooled_gram(sales, centre=task == "pca")
    top = scipy.linalg.eigvalsh(gram, subset_by_index=(len(gram) - K, len(gram) - 1))
    model, ratios, costs = logs[0].with_name("model.npz"), [], []
    for seed in range(seeds):
        costs.append(
            json.loads(run(task, *logs, *OPTIONS, "--seed", seed, "--out", model))["bytes"]
        )
        with np.load(model) as saved:
            vectors = saved["components"][:, pd.Index(saved["columns"]).get_indexer(products)]
        ratios.append(
            (gram.trace() - np.sum(vectors @ gram * vectors)) / (gram.trace() - top.sum())
        )
    run("report", model)
    page = model.with_suffix(".html").read_text("utf-8")
    named = sum(f"<td>{products[abs(vector).argmax()]}</td>" in page for vector in vectors)
    total, setup = (f"{max(cost[key] for cost in costs):,}" for key in ("total", "setup"))
    return [f"`{task}`", f"{max(ratios):.4f}", total, setup, f"{named} of {K}"]


def pooled_gram(sales: pd.DataFrame, centre: bool) -> tuple[pd.Index, Array]:
    (rows, _), (columns, products) = (pd.factorize(sales[key]) for key in ("customer", "product"))
    matrix = sp.csr_array((sales["quantity"].astype(float), (rows, columns)))
    sums = matrix.sum(axis=0) * centre
    return products, (matrix.T @ matrix).toarray() - np.outer(sums, sums) / matrix.shape[0]


def run(*arguments: object) -> bytes:
    command = [sys.executable, "-m", "thinwire", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, check=True).stdout


if __name__ == "__main__":
    main()
