"""A released peer takes a message's checksum after serialising it again, unknown fields last.

So a new field takes a number above all the released ones of its message.
"""

import pytest
from google.protobuf import message_factory

from tests.release.schemas import filled, pool_of, with_field
from tests.release.stored import STORED
from tests.release.surface import messages_of, schema
from tests.release.trees import FIRST


def reordered_by(release, pool):
    released, names = pool_of(release.schema), set()
    for name, _ in messages_of(release.schema):
        old_type = message_factory.GetMessageClass(released.FindMessageTypeByName(name))
        for message in filled(pool.FindMessageTypeByName(name)):
            data = message.SerializeToString(deterministic=True)
            if old_type.FromString(data).SerializeToString(deterministic=True) != data:
                names.add(name.removeprefix("thinwire.v1."))
    return names


@pytest.mark.parametrize("release", STORED.values(), ids=str)
def test_every_message_passes_through_a_release_unchanged(release):
    assert reordered_by(release, pool_of(schema())) == set()


@pytest.mark.parametrize(("message", "gap"), [("Request", 6), ("RunSpec", 7), ("Examine", 2)])
def test_a_field_in_a_gap_is_caught_and_one_above_is_not(message, gap):
    release = STORED[FIRST]
    assert message in reordered_by(release, with_field(release.schema, message, gap))
    assert not reordered_by(release, with_field(release.schema, message, 22))
