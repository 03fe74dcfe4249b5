"""Messages of another version of the protos, and messages with every field set."""

from google.protobuf import descriptor_pool, message_factory
from google.protobuf.descriptor_pb2 import FieldDescriptorProto

from tests.release.surface import messages_of

# Each message is also filled on its own, so a few levels show enough, and end any recursion.
_DEPTH = 4


def pool_of(descriptors):
    pool = descriptor_pool.DescriptorPool()
    for file in descriptors.file:
        pool.Add(file)
    return pool


def with_field(descriptors, message, number, kind="UINT64"):
    """A pool in which `message` has one more field, named "added"."""
    changed = type(descriptors).FromString(descriptors.SerializeToString())
    target = dict(messages_of(changed))[f"thinwire.v1.{message}"]
    target.ClearField("reserved_range")
    target.field.add(name="added", number=number, type=f"TYPE_{kind}", label="LABEL_OPTIONAL")
    return pool_of(changed)


def filled(descriptor):
    """Messages with every field set, in which each member of a oneof has its turn."""
    members = [field for field in descriptor.fields if field.containing_oneof]
    for member in members or [None]:
        message = message_factory.GetMessageClass(descriptor)()
        _fill(message, _DEPTH)
        if member:
            _set(message, member, _DEPTH)
        yield message


def _fill(message, depth):
    message.SetInParent()
    for field in message.DESCRIPTOR.fields if depth else ():
        _set(message, field, depth)


def _set(message, field, depth):
    content = getattr(message, field.name)
    if field.message_type and field.message_type.GetOptions().map_entry:
        key, value = field.message_type.fields
        if value.message_type:
            _fill(content[_scalar(key)], depth - 1)
        else:
            content[_scalar(key)] = _scalar(value)
    elif field.message_type:
        _fill(content.add() if field.is_repeated else content, depth - 1)
    elif field.is_repeated:
        content.extend([_scalar(field)] * 2)
    else:
        setattr(message, field.name, _scalar(field))


def _scalar(field):
    if field.enum_type:
        return field.enum_type.values[-1].number
    kinds = FieldDescriptorProto
    others = {kinds.TYPE_STRING: "x", kinds.TYPE_BYTES: b"x", kinds.TYPE_BOOL: True}
    return others.get(field.type, 1)
