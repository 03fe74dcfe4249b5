"""A released peer takes a message's checksum after serialising it again, unknown fields last.

So a new field takes a number above all the released ones of its message.
"""

import pytest
from google.protobuf import message_factory

from tests.release.schemas import filled, pool_of, with_field
from tests.release.stored import SCHEMA
from tests.release.surface import messages_of, schema


def reordered_by_the_release(pool):
    released, names = pool_of(SCHEMA), set()
    for name, _ in messages_of(SCHEMA):
        old_type = message_factory.GetMessageClass(released.FindMessageTypeByName(name))
        for message in filled(pool.FindMessageTypeByName(name)):
            data = message.SerializeToString(deterministic=True)
            if old_type.FromString(data).SerializeToString(deterministic=True) != data:
                names.add(name.removeprefix("thinwire.v1."))
    return names


def test_every_message_passes_through_the_release_unchanged():
    assert reordered_by_the_release(pool_of(schema())) == set()


@pytest.mark.parametrize(("message", "gap"), [("Request", 6), ("RunSpec", 7), ("Examine", 2)])
def test_a_field_in_a_gap_is_caught_and_one_above_is_not(message, gap):
    assert message in reordered_by_the_release(with_field(SCHEMA, message, gap))
    assert not reordered_by_the_release(with_field(SCHEMA, message, 22))
