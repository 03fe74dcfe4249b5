"""Fifty components of simulated single cells, of which half are noise, beside scikit-learn."""

import argparse
import statistics
from pathlib import Path

from benchmarks import angles, workloads
from benchmarks.peers.catalogue import Peer
from benchmarks.peers.race import race
from benchmarks.publish import publish, table
from thinwire.text import degrees, size

_PEER = Peer("scikit-learn, covariance_eigh", "pooled:sklearn_covariance", one_process=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats, workload = parser.parse_args().repeats, workloads.load("cells-rows", Path())
    ours, theirs = race(workload, {"peer": _PEER}, repeats, angle=1).values()
    reports = [result.run for result in angles.runs(workload, workload.task(angle=1), repeats)]
    rows = [
        (_PEER.title, f"{theirs.seconds:.2f}", "", degrees(max(theirs.angles)), "", ""),
        (
            "thinwire, `--angle 1`",
            f"{ours.seconds:.2f}",
            f"{ours.time_over(theirs):.2f}",
            degrees(max(ours.angles)),
            max(len(report.rounds) for report in reports),
            size(statistics.median(report.bytes.total for report in reports)),
        ),
    ]
    headers = "method", "seconds", "over scikit-learn's", "worst angle", "most rounds", "bytes"
    publish("narrow-gaps.md", "cells", table(headers, rows))


if __name__ == "__main__":
    main()
