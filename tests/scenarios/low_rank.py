import numpy as np

from tests.scenarios import Scenario
from tests.support.matrices import Oracle, spread, with_spectrum
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_coordinator.protocols.low_rank.catalogue import protocols

MATRIX = with_spectrum(np.random.default_rng(0), 240, 40, 0.6 ** np.arange(40)) + 0.02
ORACLE = Oracle(MATRIX, 2, centre=True)


def check(result):
    assert ORACLE.ratio(result.arrays["components"]) <= 1.2


SCENARIOS = [
    Scenario(
        f"{name}-{partition}",
        partition,
        LowRankTask(centre=True, k=2, eps=0.2, protocol=name),
        lambda _, partition=partition: spread(MATRIX, partition, 3),
        check,
    )
    for name, protocol in protocols().items()
    for partition in protocol.partitions
]
