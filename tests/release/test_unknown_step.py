import numpy as np

from tests.release.unknown_step import assert_asks_for_an_upgrade
from tests.support.clusters import handlers_for
from thinwire_coordinator.links.transport import InProcessTransport


def test_a_server_that_lacks_a_step_is_named():
    assert_asks_for_an_upgrade(InProcessTransport(*handlers_for([np.eye(2)])))
