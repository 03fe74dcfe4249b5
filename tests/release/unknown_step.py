"""Sends a server a step from some later version."""

import pytest

from thinwire_common.errors import InputError
from thinwire_common.v1.server_pb2 import Request
from thinwire_coordinator.links.link import Account, Line, Link, Terms
from thinwire_coordinator.links.timing import Clock, Stop
from thinwire_coordinator.links.transport import Server

_EMPTY_FIELD_2000 = b"\x82\x7d\x00"


def assert_asks_for_an_upgrade(transport):
    terms = Terms(run=1, has_budget=False, patience=2, is_resumed=False, stop=Stop(), clock=Clock())
    link = Link(Server("clinic", "", transport), terms)
    of_a_new_family, of_a_known_family = Request(run=1), Request(run=1)
    of_a_new_family.MergeFromString(_EMPTY_FIELD_2000)
    of_a_known_family.core.MergeFromString(_EMPTY_FIELD_2000)
    for request in (of_a_new_family, of_a_known_family):
        with pytest.raises(InputError, match=r"^server clinic: .*upgrade thinwire there"):
            link.call(request, Account(Line(), 0, lambda: None, follows_faults=False))
