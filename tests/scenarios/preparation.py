import numpy as np

from tests.scenarios import Scenario
from tests.support.genotypes import simulate, standardised, swapped, write_bed
from tests.support.preparing import held
from thinwire_common.v1.low_rank_pb2 import LowRankTask

COPIES, VARIANTS = simulate(30, 24)


def cohorts(folder):
    parts = (swapped(COPIES[n::3], VARIANTS, np.arange(24) % 4 < n) for n in range(3))
    return [held(write_bed(folder / f"{n}.bed", *part)) for n, part in enumerate(parts)]


def check(result):
    expected = np.linalg.svd(standardised(COPIES), compute_uv=False)[:2]
    np.testing.assert_allclose(result.arrays["singular_values"], expected)


SCENARIOS = [
    Scenario("genotypes", "rows", LowRankTask(centre=True, k=2, protocol="tsqr"), cohorts, check)
]
