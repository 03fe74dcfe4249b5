"""Kernel ridge over 4 servers: PenDigits beside Gittens's talk, and RBF features beside exact.

python -m benchmarks.kernels_ridge DATA kernel      the kernel's error, on training rows alone
python -m benchmarks.kernels_ridge DATA scaling     other ways to scale the rows
python -m benchmarks.kernels_ridge DATA headline    CRAFTMaps at E = 1024
python -m benchmarks.kernels_ridge DATA table       PenDigits with polynomial features; 6 minutes
python -m benchmarks.kernels_ridge DATA rbf-table   and with RBF features
python -m benchmarks.kernels_ridge DATA rbf         regression on wine_white and abalone
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.metrics.pairwise import rbf_kernel

import thinwire
from benchmarks import kernels_data
from benchmarks.publish import publish, table
from thinwire.text import size

SERVERS = 4
SEEDS = 5
SIZES = (64, 128, 256, 512, 1024)
HEADLINE = ("craftmaps", 1024)
MOST_ERROR_PERCENT = 1.8
# Per cent, for degree 9, q = 1, D = 8 E and 200 code bits.
TALK = {
    "craftmaps": None,
    "craftmaps-kar-karnick": (7.43, 3.57, 2.28, 1.97, 1.57),
    "craftmaps-tensorsketch": (8.03, 3.80, 2.37, 2.05, 1.74),
    "kar-karnick": (7.94, 3.94, 2.85, 2.28, 1.91),
    "tensorsketch": (11.20, 4.57, 2.37, 1.80, 1.77),
    "fourier": (5.83, 4.25, 2.63, 2.17, 2.08),
    "fastfood": (8.74, 5.03, 3.08, 2.85, 2.71),
}
RBF_FEATURES = ("fourier", "fastfood")
# For the RBF kernel, of which the talk gives no width. The training rows choose among these.
GAMMAS = (0.25, 0.5, 1, 2, 4)
SPLITS = list(itertools.product(("wine_white", "abalone"), range(3)))
MOST_R2_GAP = 0.03
SCALINGS = {
    "--unit-rows": {"unit_rows": True},
    "--unit-rows --gamma 2": {"unit_rows": True, "gamma": 2},
    "--scale --gamma 0.0625": {"scale": True, "gamma": 0.0625},
    "--scale --unit-rows": {"scale": True, "unit_rows": True},
    "--scale --unit-rows --gamma 0.5": {"scale": True, "unit_rows": True, "gamma": 0.5},
    "--scale --unit-rows --gamma 0.25": {"scale": True, "unit_rows": True, "gamma": 0.25},
}


def fit(train, **params):
    rows, labels = (np.array_split(part, SERVERS) for part in train)
    model = thinwire.KernelRidgeClassifier(degree=9, code_bits=200, linear=False, **params)
    return model.fit(thinwire.Shards(rows), labels)


def trials(train, test, method, count, scaling):
    """Each seed's test error in per cent, and the bytes of the last run."""
    errors = []
    for seed in range(SEEDS):
        model = fit(train, size=count, features=method, random_state=seed, **scaling)
        errors.append(100 * np.mean(model.predict(test[0]) != test[1]))
        print(f"{method}, E = {count}, seed {seed}: {errors[-1]:.2f}%", flush=True)
    return np.array(errors), model.run_.bytes.total


def compare_up_maps(train):
    """What the default was chosen by: it sees neither labels nor test rows."""
    rows = train[0][::8] / np.linalg.norm(train[0][::8], axis=1, keepdims=True)
    exact, errors = (rows @ rows.T + 1) ** 9, {}
    for up in ("complex", "tensorsketch", "kar-karnick"):
        maps = [thinwire.CRAFTMaps(1024, up=up, degree=9, random_state=n) for n in range(20)]
        misses = [np.linalg.norm((z := m.fit_transform(rows)) @ z.T - exact) for m in maps]
        errors[f"`{up}`"] = f"{np.median(misses) / np.linalg.norm(exact):.2f}"
    publish("kernels.md", "up-maps", table(("`up`", *errors), [("error", *errors.values())]))


def compare_scalings(train, test):
    """Only the winner on the training rows sees the test rows."""
    scores = {
        flags: fit(train, size=HEADLINE[1], **params).run_.validation_error
        for flags, params in SCALINGS.items()
    }
    rows = [(f"`{flags}`", f"{score:.4f}") for flags, score in scores.items()]
    errors, _ = trials(train, test, *HEADLINE, SCALINGS[min(scores, key=scores.get)])
    text = table(("flags", "cross-validated squared error"), rows)
    text += f"\n\nThe best of these has a mean test error of {errors.mean():.2f}%."
    publish("kernels.md", "scaling", text)


def scaling_for(train, method, count):
    scaling = SCALINGS["--unit-rows"]
    if method not in RBF_FEATURES:
        return scaling
    fits = {g: fit(train, size=count, features=method, gamma=g, folds=1, **scaling) for g in GAMMAS}
    gamma = min(fits, key=lambda own: fits[own].run_.validation_error)
    print(f"{method}, E = {count}: gamma = {gamma}", flush=True)
    return scaling | {"gamma": gamma}


def exact_rbf_score(rows, y, new_rows, new_y):
    """Of kernel ridge on the whole kernel matrix, at the penalty that suits the test rows best."""
    rows, new_rows = (kernels_data.standardised(own, like=rows) for own in (rows, new_rows))
    kernel, cross = rbf_kernel(rows), rbf_kernel(new_rows, rows)
    scores = []
    for penalty in (0.03, 0.1, 0.3, 1):
        weights = cho_solve(cho_factor(kernel + penalty * np.eye(len(y))), y - y.mean())
        scores.append(r2_score(new_y, cross @ weights + y.mean()))
    return max(scores)


def compare_with_exact(data, splits):
    """Returns the most by which `fourier` at its defaults falls short of the exact kernel."""
    ways = {
        "`fourier`": {"features": "fourier", "size": None},
        "`fastfood --folds 1`": {"features": "fastfood", "size": None, "folds": 1},
        "`fourier --masked`": {"features": "fourier", "size": None, "masked": True},
        "`fourier --size 512`": {"features": "fourier", "size": 512},
    }
    lines, gaps = [], []
    for name, seed in splits:
        rows, y = kernels_data.read(data, name)
        held = np.random.default_rng(seed).permutation(len(y)) < len(y) // 4
        train, test = (rows[~held], y[~held]), (rows[held], y[held])
        shards, ys = (np.array_split(part, SERVERS) for part in train)
        scores = [
            thinwire.KernelRidge(gamma=None, scale=True, random_state=seed, **params)
            .fit(thinwire.Shards(shards), ys)
            .score(*test)
            for params in ways.values()
        ]
        exact, linear = exact_rbf_score(*train, *test), LinearRegression().fit(*train).score(*test)
        gaps.append(exact - scores[0])
        lines.append([name, seed, *(f"{score:.3f}" for score in (exact, *scores, linear))])
        print(*lines[-1], flush=True)
    publish("kernels.md", "rbf-ridge", table(("data", "seed", "exact", *ways, "linear"), lines))
    return max(gaps)


def headline(train, test):
    """Returns the mean error."""
    errors, total = trials(train, test, *HEADLINE, SCALINGS["--unit-rows"])
    text = (
        f"For CRAFTMaps at E = {HEADLINE[1]} the seeds range from {errors.min():.2f} to "
        f"{errors.max():.2f}%, and a run sends {size(total)}."
    )
    publish("kernels.md", "pendigits-headline", text)
    return errors.mean()


def compare_with_talk(train, test, methods):
    def cell(method, index):
        count, theirs = SIZES[index], TALK[method]
        errors, _ = trials(train, test, method, count, scaling_for(train, method, count))
        return f"{errors.mean():.2f}" + (f" ({theirs[index]:.2f})" if theirs else "")

    rows = [[method, *(cell(method, index) for index in range(len(SIZES)))] for method in methods]
    return table(("features", *(f"E = {count}" for count in SIZES)), rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds pendigits/, wine_white/ and abalone/")
    parser.add_argument(
        "part", choices=("kernel", "scaling", "headline", "table", "rbf-table", "rbf")
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    if args.part == "rbf":
        if compare_with_exact(args.data, SPLITS) > MOST_R2_GAP:
            raise SystemExit(f"RBF features fall more than {MOST_R2_GAP} short of the exact kernel")
        return
    train, test = (kernels_data.read(args.data, f"pendigits-{part}") for part in ("train", "test"))
    if args.part == "kernel":
        compare_up_maps(train)
        return
    if args.part == "scaling":
        compare_scalings(train, test)
        return
    if args.part == "table":
        methods = [method for method in TALK if method not in RBF_FEATURES]
        publish("kernels.md", "pendigits", compare_with_talk(train, test, methods))
    elif args.part == "rbf-table":
        publish("kernels.md", "pendigits-rbf", compare_with_talk(train, test, RBF_FEATURES))
    elif headline(train, test) > MOST_ERROR_PERCENT:
        raise SystemExit(f"the mean test error is above {MOST_ERROR_PERCENT}%")


if __name__ == "__main__":
    main()
