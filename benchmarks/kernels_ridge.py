"""Test error on PenDigits over 4 servers, beside the figures of Gittens's talk.

python -m benchmarks.kernels_ridge DATA
"""

import argparse
from pathlib import Path

import numpy as np

import thinwire
from benchmarks.publish import publish, table
from thinwire.cli.text import size

SERVERS = 4
SEEDS = 5
SIZES = (64, 128, 256, 512, 1024)
TARGET = 1.8
# Per cent, for degree 9, q = 1, D = 8 E and 200 code bits.
TALK = {
    "craftmaps": (7.43, 3.57, 2.28, 1.97, 1.57),
    "craftmaps-tensorsketch": (8.03, 3.80, 2.37, 2.05, 1.74),
    "kar-karnick": (7.94, 3.94, 2.85, 2.28, 1.91),
    "tensorsketch": (11.20, 4.57, 2.37, 1.80, 1.77),
}


def read(path):
    values = np.loadtxt(path, delimiter=",", skiprows=1)
    return values[:, :-1], values[:, -1].astype(int)


def trials(train, test, **params):
    """Each seed's test error in per cent, and the bytes of the last run."""
    rows, labels = (np.array_split(part, SERVERS) for part in train)
    errors = []
    for seed in range(SEEDS):
        model = thinwire.KernelRidgeClassifier(
            degree=9, unit_rows=True, random_state=seed, **params
        )
        model.fit(thinwire.Shards(rows), labels)
        errors.append(100 * np.mean(model.predict(test[0]) != test[1]))
    print(params, np.round(errors, 2), flush=True)
    return np.array(errors), model.run_.bytes.total


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds pendigits/{train,test}.csv.gz")
    folder = parser.parse_args().data / "pendigits"
    train, test = (read(folder / f"{part}.csv.gz") for part in ("train", "test"))
    headline = trials(train, test, size=SIZES[-1], features="craftmaps", code_bits=200)
    rows = []
    for method, theirs in TALK.items():
        rows.append([method])
        for count, figure in zip(SIZES, theirs, strict=True):
            params = {"size": count, "features": method, "code_bits": 200}
            is_headline = (method, count) == ("craftmaps", SIZES[-1])
            errors, _ = headline if is_headline else trials(train, test, **params)
            rows[-1].append(f"{errors.mean():.2f} ({figure:.2f})")
    publish("kernels.md", "pendigits", table(("features", *(f"E = {e}" for e in SIZES)), rows))
    cheap = trials(train, test, size=SIZES[-1], features="craftmaps", folds=1)
    rows = [
        (name, f"{errors.mean():.2f}%", f"{errors.min():.2f} to {errors.max():.2f}%", size(total))
        for name, (errors, total) in (("`--code-bits 200`", headline), ("`--folds 1`", cheap))
    ]
    publish("kernels.md", "ridge", table(("flags", "mean test error", "range", "bytes"), rows))
    if headline[0].mean() > TARGET:
        raise SystemExit(f"the mean test error is above the target of {TARGET}%")


if __name__ == "__main__":
    main()
