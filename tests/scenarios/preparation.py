import numpy as np

from tests.scenarios import Scenario
from tests.support.genotypes import simulate, standardised, swapped, write_bed
from tests.support.matrices import Oracle, dealt, purchases
from tests.support.preparing import held
from thinwire_common.v1.low_rank_pb2 import LowRankTask

COPIES, VARIANTS = simulate(30, 24)
TOTALS = purchases(np.random.default_rng(0), 400, 30)


def cohorts(folder):
    parts = (swapped(COPIES[n::3], VARIANTS, np.arange(24) % 4 < n) for n in range(3))
    return [held(write_bed(folder / f"{n}.bed", *part)) for n, part in enumerate(parts)]


def check(result):
    expected = np.linalg.svd(standardised(COPIES), compute_uv=False)[:2]
    np.testing.assert_allclose(result.arrays["singular_values"], expected)


def check_logarithms(result):
    assert Oracle(np.log1p(TOTALS), 2, centre=True).ratio(result.arrays["components"]) <= 1.2
    assert 0 < result.run.revealed_rows < len(TOTALS) / 2


SCENARIOS = [
    Scenario(
        "log-of-sum",
        "sum",
        LowRankTask(centre=True, k=2, eps=0.2),
        lambda _: dealt(TOTALS, 3),
        check_logarithms,
        {"entrywise": "log1p"},
    ),
    Scenario("genotypes", "rows", LowRankTask(centre=True, k=2, protocol="tsqr"), cohorts, check),
]
