"""Moments of the word-trigram counts of a dictionary, on four servers.

python -m benchmarks.frequency_trigrams DATA    (DATA/gcide/corpus.txt.gz, an entry a line)
"""

import argparse
import gzip
import statistics
from collections import Counter
from pathlib import Path

import numpy as np
import zstandard

import thinwire
from benchmarks.publish import publish, table
from thinwire.runs.running import opened
from thinwire.text import size
from thinwire_data.table import Table

SERVERS = 4


def trigrams(lines: list[str]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for words in map(str.split, lines):
        counts.update(map(" ".join, zip(words, words[1:], words[2:], strict=False)))
    return counts


def as_table(counts: Counter[str], origin: str) -> Table:
    """As the reader of key,count records would give it."""
    keys = sorted(counts)
    values = np.fromiter(map(counts.__getitem__, keys), np.int64, len(keys))
    return Table(values[:, None], origin, ["count"], keys, is_log=True)


def compressed_size(site: Table) -> int:
    keys, counts = "\n".join(site.rows or []).encode(), np.asarray(site.matrix, "<u4").tobytes()
    return len(zstandard.compress(keys, 9)) + len(zstandard.compress(counts, 9))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    with gzip.open(args.data / "gcide" / "corpus.txt.gz", "rt", encoding="utf-8") as file:
        lines = list(file)
    quarter, pooled, sites = -(-len(lines) // SERVERS), Counter[str](), []
    for site in range(SERVERS):
        counts = trigrams(lines[site * quarter : (site + 1) * quarter])
        sites.append(as_table(counts, f"site{site + 1}"))
        pooled.update(counts)
    totals, sending = np.fromiter(pooled.values(), float), sum(map(compressed_size, sites))
    rows = []
    with opened(thinwire.Shards(sites, "sum")) as dataset:
        for power, eps in ((2, 0.1), (2, 0.02), (3, 0.1), (4, 0.1)):
            truth = np.sum(totals**power)
            runs = [
                thinwire.moments(dataset, power, eps=eps, random_state=seed).run_
                for seed in range(args.seeds)
            ]
            errors = [abs(run.estimate / truth - 1) for run in runs]
            sent = statistics.median(run.bytes.total for run in runs)
            figures = f"{statistics.median(errors):.2%}", f"{max(errors):.2%}", size(sent)
            rows.append([power, eps, f"{truth:.4g}", *figures, size(sending)])
    headers = ["P", "eps", "moment", "median error", "worst error", "bytes", "sending the counts"]
    note = (
        f"There are {len(pooled):,} different trigrams. A run's own estimate of the last column "
        f"is {size(runs[0].shipping_bytes)}."
    )
    publish("moments.md", "moments-trigrams", f"{table(headers, rows)}\n\n{note}")


if __name__ == "__main__":
    main()
