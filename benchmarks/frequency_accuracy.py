"""Moments and correlations against brute force, over many seeds.

python -m benchmarks.frequency_accuracy [moments] [correlations] [refined]
"""

import argparse
import functools
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import thinwire
from benchmarks.publish import publish, table
from tests.support import count_cases
from thinwire.runs.running import opened
from thinwire.text import size

EPS = 0.1
KEYS = 10_000
SERVERS = (2, 4, 8, 16)
POWERS = (2, 3, 4)


@dataclass(frozen=True)
class Score:
    within: int
    covered: int
    worst: float
    median_bytes: float

    def cells(self) -> list[object]:
        return [self.within, self.covered, f"{self.worst:.1%}", size(self.median_bytes)]


HEADERS = ["within eps", "covered", "worst error", "median bytes"]


def score(task: Callable[..., Any], shards: thinwire.Shards, truth: float, seeds: int) -> Score:
    with opened(shards) as dataset:
        results = [task(dataset, eps=EPS, random_state=seed) for seed in range(seeds)]
    errors = [abs(result.estimate / truth - 1) for result in results]
    return Score(
        sum(error <= EPS for error in errors),
        sum(result.interval[0] <= truth <= result.interval[1] for result in results),
        max(errors),
        statistics.median(result.run_.bytes.total for result in results),
    )


def score_moment(kind: str, servers: int, power: int, seeds: int, protocol: str = "auto") -> Score:
    counts = count_cases.counts_of(kind, servers, KEYS, power)
    task = functools.partial(thinwire.moments, power=power, protocol=protocol)
    shards = thinwire.Shards(list(counts[:, :, None]), "sum")
    result = score(task, shards, count_cases.moment(counts, power), seeds)
    print(kind, servers, power, protocol, result, flush=True)
    return result


def moments(seeds: int, cluster_sizes: list[int]) -> Iterator[list[object]]:
    yield ["input", "P", "fewest within eps", "fewest covered", "worst error"] + [
        f"bytes, s = {servers}" for servers in cluster_sizes
    ]
    for kind in count_cases.KINDS:
        for power in POWERS:
            scores = [score_moment(kind, servers, power, seeds) for servers in cluster_sizes]
            yield [
                kind,
                power,
                min(one.within for one in scores),
                min(one.covered for one in scores),
                f"{max(one.worst for one in scores):.1%}",
                *(size(one.median_bytes) for one in scores),
            ]


def refined(seeds: int) -> Iterator[list[object]]:
    yield ["input", *HEADERS]
    for kind in ("disjoint", "one-spread"):
        yield [kind, *score_moment(kind, 16, 2, seeds, "refined").cells()]


def correlations(seeds: int) -> Iterator[list[object]]:
    yield ["example", *HEADERS]
    for name, (pieces, arguments, truth) in count_cases.examples().items():
        task = functools.partial(thinwire.correlations, **arguments)
        yield [name, *score(task, thinwire.Shards(pieces), truth, seeds).cells()]


def main() -> None:
    parts = {
        "correlations": correlations,
        "refined": refined,
        "moments": lambda seeds: moments(seeds, args.servers),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--servers", type=int, nargs="+", default=SERVERS)
    args = parser.parse_args()
    for name in args.parts:
        headers, *rows = parts[name](args.seeds)
        publish("moments.md", f"accuracy-{name}", table([str(h) for h in headers], rows))


if __name__ == "__main__":
    main()
