"""Peak memory of a run over term triples, as the documents grow longer.

python -m benchmarks.frequency_memory
"""

import math
import tracemalloc

import numpy as np
import scipy.sparse as sp

import thinwire
from benchmarks.publish import publish, table
from thinwire.runs.running import opened
from thinwire.text import size
from thinwire_common.arrays import Block

DOCUMENTS = 2000
TERMS = 5000


def documents(length: int, seed: int) -> Block:
    rng = np.random.default_rng(seed)
    terms = np.concatenate([rng.choice(TERMS, length, replace=False) for _ in range(DOCUMENTS)])
    rows = np.repeat(np.arange(DOCUMENTS), length)
    return sp.csr_array((np.ones(len(terms)), (rows, terms)), (DOCUMENTS, TERMS))


def peak_bytes(length: int) -> int:
    """Everything that two servers and the coordinator allocate, beyond the loaded shards."""
    with opened(thinwire.Shards([documents(length, seed) for seed in range(2)])) as dataset:
        tracemalloc.start()
        run = thinwire.correlations(dataset, 3, 2, combine="all").run_
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert run.draws, "the sampler did not run"
    return peak


def main() -> None:
    peak_bytes(3)  # so that imports are not counted
    rows = []
    for length in (10, 30):
        entries, triples = 2 * DOCUMENTS * length, 2 * DOCUMENTS * math.comb(length, 3)
        peak = peak_bytes(length)
        rows.append([length, f"{entries:,}", f"{triples:,}", size(peak), round(peak / entries)])
    headers = ["terms a document", "entries", "triples in documents", "peak", "bytes an entry"]
    publish("moments.md", "moments-memory", table(headers, rows))


if __name__ == "__main__":
    main()
