"""TensorSketch against scikit-learn's PolynomialCountSketch, on the same rows in one run.

python -m benchmarks.kernels_speed
"""

import argparse
import time

import numpy as np
import scipy.sparse as sp
from sklearn.kernel_approximation import PolynomialCountSketch

import thinwire
from benchmarks.publish import publish, table

REPEATS = 3
# Rows, columns, density, degree and features.
CASES = (
    (7494, 16, 1, 9, 1024),
    (20000, 54, 1, 2, 512),
    (5000, 784, 1, 3, 1024),
    (2000, 3000, 0.01, 2, 1024),
)


def seconds(clock, transformer, rows):
    start = clock()
    transformer.fit_transform(rows)
    return clock() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", action="store_true", help="print CPU time, and publish nothing")
    cpu = parser.parse_args().cpu
    clock, rng = time.process_time if cpu else time.perf_counter, np.random.default_rng(0)
    lines, ratios = [], []
    for n, d, density, degree, size in CASES:
        rows = rng.random((n, d)) if density == 1 else sp.random(n, d, density, "csr", rng=rng)
        params = {"n_components": size, "degree": degree, "coef0": 1, "random_state": 0}
        pair = thinwire.TensorSketch(**params), PolynomialCountSketch(**params)
        ours, theirs = np.min([[seconds(clock, t, rows) for t in pair] for _ in range(REPEATS)], 0)
        ratios.append(ours / theirs)
        data = f"{n:,} x {d:,}" + f", {density:.0%} filled" * (density < 1)
        lines.append((data, degree, size, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ratios[-1]:.2f}"))
    text = table(("rows", "degree", "features", "thinwire", "scikit-learn", "ratio"), lines)
    if cpu:
        print(text)
    else:
        publish("kernels.md", "tensorsketch", text)
    if max(ratios) > 1:
        raise SystemExit("TensorSketch is slower than PolynomialCountSketch")


if __name__ == "__main__":
    main()
