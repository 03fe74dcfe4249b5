"""Weighted k-means on points in memory."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array
from thinwire_common.numerics import hashing

_TILE_ENTRIES = 1 << 18


@dataclass(frozen=True)
class Clustering:
    centres: Array
    weights: Array  # of each centre's points
    cost: float


def nearest(products: Array, centres: Array) -> Array:
    """Each point's closest centre, from the points' inner products with the centres."""
    return np.asarray(np.argmin(np.vecdot(centres, centres) / 2 - products, axis=1))


def cluster(points: Array, weights: Array, k: int, seed: int, iterations: int) -> Clustering:
    """Greedy k-means++, then Lloyd's iterations. Centres repeat if distinct points run out."""
    origin = weights @ points / weights.sum()
    points = points - origin
    centres, height = _seeds(points, weights, k, seed), max(_TILE_ENTRIES // k, 1)
    labels = np.zeros(0, np.intp)
    totals: Array = np.zeros(k)
    for _ in range(iterations):
        tiles = (points[start : start + height] for start in range(0, len(points), height))
        before, labels = labels, np.concatenate([nearest(t @ centres.T, centres) for t in tiles])
        if np.array_equal(before, labels):
            break
        members = sp.csc_array((weights, labels, np.arange(len(points) + 1)), (k, len(points)))
        totals = np.bincount(labels, weights, k)
        np.divide(members @ points, totals[:, None], out=centres, where=totals[:, None] > 0)
    gaps = points - centres[labels]
    return Clustering(centres + origin, totals, float(weights @ np.vecdot(gaps, gaps)))


def _seeds(points: Array, weights: Array, k: int, seed: int) -> Array:
    """Each is the best of a few points drawn in proportion to their squared distance."""
    draws = hashing.uniform(seed, np.arange(k), 2 + int(math.log(k)))
    norms, distances = np.vecdot(points, points), np.full(len(points), np.inf)
    chosen: list[int] = []
    for uniforms in draws:
        running = np.cumsum(weights * distances if chosen else weights)
        tried = np.searchsorted(running, (uniforms if chosen else uniforms[:1]) * running[-1])
        squares = norms - 2 * points[tried] @ points.T + norms[tried, None]
        options = np.minimum(distances, squares.clip(0))
        best = int(np.argmin(options @ weights))
        distances = options[best]
        chosen.append(int(tried[best]))
    return points[chosen]
