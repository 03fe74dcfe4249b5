"""What each release wrote. None of it is ever written again."""

import json

from google.protobuf.descriptor_pb2 import FileDescriptorSet

from tests.release.trees import FIRST, RELEASES, SECOND
from tests.support import FIXTURES

# Of each release's list of its fixtures' SHA-256.
LIST_SHA256 = {
    FIRST: "def6ec24ea1e7e05b7a5b5e988e8fd3868bd508fd4307cb988b529dbb984c26e",
    SECOND: "40f947a6cdf4750c09347ae08f528ae457574daad071a28f091ab7868ae178b6",
}


class Release:
    def __init__(self, commit):
        self.commit, self.folder = commit, FIXTURES / f"release-{commit}"
        self.answers = json.loads((self.folder / "answers.json").read_bytes())
        self.surface = json.loads((self.folder / "surface.json").read_bytes())
        self.schema = FileDescriptorSet.FromString((self.folder / "schema.binpb").read_bytes())

    def __str__(self):
        return self.commit


STORED = {commit: Release(commit) for commit in RELEASES}


def having(kind):
    """The releases that had this kind of stored thing."""
    return [release for release in STORED.values() if kind in release.answers]


def each(kind):
    """Every release with the name of each of its things of this kind."""
    return [(release, name) for release in having(kind) for name in release.answers[kind]]
