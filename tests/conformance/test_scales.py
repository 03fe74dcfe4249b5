"""What runs claim on badly scaled matrices. `make scales` sweeps thousands of them."""

import pytest

from tests.support import seeds
from tests.support.clusters import dataset_of
from tests.support.scales import PARTITIONS, Truth, assert_claims_hold, draw
from thinwire.runs.running import execute

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("seed", seeds(10))
def test_claims_hold_open_and_masked(seed, partition):
    case = draw(seed, partition)
    truth = Truth(case.pieces, partition, case.task)
    with dataset_of(case.pieces, partition) as dataset:
        plain, masked = (execute(dataset, case.task, seed, masked=on) for on in (False, True))
    for result in (plain, masked):
        assert_claims_hold(result, case.task, truth, case.story)
    # Claiming nothing would be true too. A sum's shares may be far larger than it is.
    if partition != "sum" and truth.values[: case.task.k + 1][-1] > 1e-8 * truth.values[0]:
        assert plain.run.eps_reached, case.story
        assert plain.run.angle_reached is not False, case.story
    if partition == "rows":
        assert masked.run.angle_reached or not plain.run.angle_reached, case.story
        assert masked.run.eps_reached or not plain.run.eps_reached, case.story


# Seeds of the long sweep on which something once went wrong.
@pytest.mark.parametrize(
    ("seed", "partition"),
    [(35, "columns"), (62, "rows"), (63, "columns"), (265, "sum"), (366, "columns")],
)
def test_claims_hold_on_the_hardest_draws(seed, partition):
    test_claims_hold_open_and_masked(seed, partition)
