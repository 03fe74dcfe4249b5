"""Random features z with E <z(x), z(y)> = kernel(x, y).

The polynomial maps see the row [sqrt(coef0), sqrt(gamma) x], and the RBF maps sqrt(2 gamma) x. All
that they draw follows from the seed, so a map holds no state. Except in Fastfood, what is drawn
for a column depends only on its index, and columns of zeros cost nothing.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from thinwire_common import limits
from thinwire_common.arrays import Array, Block
from thinwire_common.errors import InputError
from thinwire_common.methods.kernels import hadamard
from thinwire_common.methods.kernels.functions import RowKernel, check_kernel, check_range, slices
from thinwire_common.methods.kernels.products import KarKarnick, TensorSketch
from thinwire_common.methods.kernels.waves import Fastfood, Fourier
from thinwire_common.numerics import hashing
from thinwire_common.v1.kernels_pb2 import Kernel, RandomFeatures

# Each method's estimator, whose features CRAFTMaps then projects down.
_DRAWS: dict[str, Callable[[list[int], int, int], KarKarnick | TensorSketch]] = {
    "kar-karnick": KarKarnick,
    "tensorsketch": TensorSketch,
    "craftmaps": functools.partial(KarKarnick, is_complex=True),
    "craftmaps-kar-karnick": KarKarnick,
    "craftmaps-tensorsketch": TensorSketch,
}
_WAVES: dict[str, type[Fourier | Fastfood]] = {"fourier": Fourier, "fastfood": Fastfood}
METHODS = (*_DRAWS, *_WAVES)
_UP_FACTOR = 8
# The RBF kernel has no finite rank, and needs more features than a polynomial of low degree.
_USUAL_SIZES = {"polynomial": 512, "rbf": 2048}
_MOST_FEATURES = 1 << 20
_TILE_ENTRIES = 1 << 17


def kernel_of(method: str) -> str:
    """The name of the kernel that a method's features estimate."""
    return "rbf" if method in _WAVES else "polynomial"


def usual_size(method: str) -> int:
    return _USUAL_SIZES[kernel_of(method)]


def up_size(features: RandomFeatures) -> int:
    """How many features are drawn, before any projection down."""
    if not features.method.startswith("craftmaps"):
        return features.size
    return features.up_size or _UP_FACTOR * features.size


def describe_features(features: RandomFeatures) -> dict[str, Any]:
    return {"method": features.method, "size": features.size, "up_size": up_size(features)}


def check_features(kernel: Kernel, features: RandomFeatures) -> None:
    check_kernel(kernel)
    if features.method not in METHODS:
        raise InputError(f"the features are one of {', '.join(METHODS)}, not {features.method!r}")
    if kernel.name != (own := kernel_of(features.method)):
        raise InputError(f"{features.method} features are for the {own} kernel only")
    if features.size < 1:
        raise InputError("there must be at least 1 feature")
    if features.up_size not in (0, up_size(features)):
        raise InputError(f"only CRAFTMaps has an up size; {features.method} does not")
    if up_size(features) < features.size:
        raise InputError(
            f"CRAFTMaps cannot project {features.up_size:,} features down to {features.size:,}"
        )
    limits.check("the number of features drawn", up_size(features), _MOST_FEATURES)


@dataclass(frozen=True)
class FeatureMap:
    row_kernel: RowKernel
    features: RandomFeatures
    seed: int

    def __post_init__(self) -> None:
        check_features(self.row_kernel.kernel, self.features)

    def __call__(self, rows: Block, right: Array | None = None) -> Array:
        """features(rows) @ right, without holding the whole left factor."""
        kernel, size, drawn = self.row_kernel.kernel, self.features.size, up_size(self.features)
        draw, down = self._draw(drawn, rows.shape[1]), None
        if self.features.method.startswith("craftmaps"):
            down = hadamard.Subsampled.drawn(hashing.derive(self.seed, "down"), drawn, size)
        result = np.empty((rows.shape[0], size if right is None else right.shape[1]))
        for span in slices(len(result), self._tile_height(rows, draw.tables is not None)):
            with np.errstate(over="ignore", invalid="ignore"):
                tile = draw(_lifted(self.row_kernel.prepared(rows[span]), kernel))
                tile = check_range(tile if down is None else down(tile))
            result[span] = tile if right is None else tile @ right
        return result

    def _draw(self, size: int, width: int) -> KarKarnick | TensorSketch | Fourier | Fastfood:
        method, degree = self.features.method, self.row_kernel.kernel.degree
        if method in _WAVES:
            return _WAVES[method](hashing.derive(self.seed, "waves"), size, width)
        seeds = [hashing.derive(self.seed, "factor", index) for index in range(degree)]
        return _DRAWS[method](seeds, size, width + 1)

    def _tile_height(self, rows: Block, has_tables: bool) -> int:
        """Small enough for the cache, yet tall enough to repay drawing the signs again."""
        fills_in = self.row_kernel.mean is not None or self.features.method == "fastfood"
        stays_sparse = sp.issparse(rows) and not fills_in
        widest = max(up_size(self.features), 0 if stays_sparse else rows.shape[1])
        least = min(32 if has_tables else 128, 32 * _TILE_ENTRIES // widest)
        return max(_TILE_ENTRIES // widest, least, 1)


def _lifted(rows: Block, kernel: Kernel) -> Block:
    if kernel.name == "rbf":
        return math.sqrt(2) * math.sqrt(kernel.gamma) * rows
    parts = np.full((rows.shape[0], 1), math.sqrt(kernel.coef0)), math.sqrt(kernel.gamma) * rows
    return (
        sp.hstack([sp.csr_array(p) for p in parts], "csr")
        if sp.issparse(rows)
        else np.hstack(parts)
    )


def linear_map(columns: int, size: int, seed: int) -> Block:
    """columns x size. Column j goes, with a random sign, into sum j mod size."""
    indices = np.arange(columns)
    signs = hashing.signs(hashing.derive(seed, "linear"), indices)[:, 0].astype(np.float64)
    return sp.csr_array((signs, (indices, indices % size)), (columns, size))


@dataclass(frozen=True)
class WithLinear:
    """The features, and the columns that ridge regression puts beside them for a linear part."""

    features: FeatureMap
    size: int  # of the linear part, which may be 0

    def __call__(self, rows: Block) -> Array:
        if not self.size:
            return self.features(rows)
        own = linear_map(rows.shape[1], self.size, self.features.seed)
        with np.errstate(over="ignore", invalid="ignore"):
            columns = check_range(self.features.row_kernel.times(rows, own))
        return np.hstack([self.features(rows), columns])
