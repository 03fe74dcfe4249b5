"""What the release wrote. None of it is ever written again."""

import json

from google.protobuf.descriptor_pb2 import FileDescriptorSet

from tests.release.trees import COMMIT
from tests.support import FIXTURES

FOLDER = FIXTURES / f"release-{COMMIT}"
ANSWERS = json.loads((FOLDER / "answers.json").read_bytes())
SURFACE = json.loads((FOLDER / "surface.json").read_bytes())
SCHEMA = FileDescriptorSet.FromString((FOLDER / "schema.binpb").read_bytes())
