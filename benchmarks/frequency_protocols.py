"""Bytes of the basic and refined protocols as the servers grow in number.

python -m benchmarks.frequency_protocols
"""

import argparse
import statistics

import numpy as np
import scipy.sparse as sp

import thinwire
from benchmarks.publish import publish, table
from thinwire.runs.running import opened
from thinwire.text import size
from thinwire_common.arrays import Array

KEYS = 100_000
CASES = (("power:2", 1), ("power:2", 4))


def spread_over(holders: int, servers: int) -> list[Array]:
    """Each key has a count from 1 to 3 at each of `holders` neighbouring servers."""
    rng = np.random.default_rng(0)
    keys = np.repeat(np.arange(KEYS), holders)
    sites = (np.repeat(rng.integers(servers, size=KEYS), holders) + np.arange(len(keys))) % servers
    counts = rng.integers(1, 4, len(keys), np.int8)
    return list(sp.coo_array((counts, (sites, keys)), (servers, KEYS)).toarray())


def compare(function: str, holders: int, servers: int, seeds: int) -> str:
    columns = [counts[:, None] for counts in spread_over(holders, servers)]
    with opened(thinwire.Shards(columns, "sum")) as dataset:
        basic, refined = (
            statistics.mean(
                thinwire.moments(
                    dataset, function=function, protocol=protocol, random_state=seed
                ).run_.bytes.total
                for seed in range(seeds)
            )
            for protocol in ("basic", "refined")
        )
    return f"{size(basic)}, x{refined / basic:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--servers", type=int, nargs="+", default=[16, 64, 128])
    args = parser.parse_args()
    rows = []
    for function, holders in CASES:
        cells = [compare(function, holders, servers, args.seeds) for servers in args.servers]
        rows.append([f"`{function}`", holders, *cells])
        print(rows[-1], flush=True)
    headers = ["f", "servers holding a key", *(f"s = {servers}" for servers in args.servers)]
    publish("moments.md", "moments-protocols", table(headers, rows))


if __name__ == "__main__":
    main()
