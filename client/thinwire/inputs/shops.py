"""A made-up chain of shops, for the demo. No real customer or sale is in it."""

import numpy as np
import scipy.sparse as sp

from thinwire_common.arrays import Array
from thinwire_common.numerics import hashing

SHOPS = 4
CUSTOMERS = 20_000
PRODUCTS = 240
TASTES = 4


def purchases(seed: int = 0) -> Array:
    """Customers by products. Each customer mixes a few tastes, each for its own shelf of goods."""

    def draw(purpose: str, rows: int, columns: int) -> Array:
        return hashing.uniform(hashing.derive(seed, "shops", purpose), np.arange(rows), columns)

    shelves = np.arange(PRODUCTS) % TASTES == np.arange(TASTES)[:, None]
    appeal = shelves * draw("appeal", TASTES, PRODUCTS) ** 2
    tastes = np.log(draw("tastes", CUSTOMERS, TASTES)) ** 2 * 0.7 ** np.arange(TASTES)
    expected = 0.6 * tastes @ appeal + 0.05
    jitter = 0.5 + draw("jitter", CUSTOMERS, PRODUCTS)
    return np.asarray(expected * jitter + draw("luck", CUSTOMERS, PRODUCTS), np.int32)


def shop_matrices(whole: Array) -> list[sp.csr_array]:
    """Each shop has its own customers."""
    return [sp.csr_array(part) for part in np.array_split(whole, SHOPS)]
