"""The set-up rounds that settle each site's columns, before they are matched.

    up    the names of text columns, and the categories of those that a step asks for
    down  the steps, with what they have learnt from those
    up    the shard's new description

The categories come as a sum, which under masks does not show who has which.
"""

from collections.abc import Sequence
from typing import Any

from thinwire_common import limits
from thinwire_common.mentions import from_wire
from thinwire_common.v1 import preparation_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Description
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.batches import side_by_side
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run
from thinwire_coordinator.protocols.setup.label_counts import labels
from thinwire_data.labels.names import name_key
from thinwire_data.prepare import released
from thinwire_data.prepare.recipe import Recipe
from thinwire_data.prepare.step import Step


def require_revision(run: Run, sites: list[Description], recipe: Recipe) -> None:
    for name, site in zip(run.servers, sites, strict=True):
        released.require_revision(f"server {name}", site.revision, recipe)


class Survey:
    def __init__(self, run: Run) -> None:
        self._run = run
        self._done: list[Step[Any]] = []

    def of(self, recipe: Recipe) -> Conversation[Recipe]:
        for step in recipe:
            self._done.append((yield from step.survey(self)))
        return Recipe(self._done)

    def note(self, text: str) -> None:
        self._run.note(text)

    def categories(self, columns: Sequence[str]) -> Conversation[list[list[str]]]:
        run, most = self._run, limits.CATEGORIES
        asked = [
            labels(run, f"categories of {x!r}", most, "category_counts", column=x) for x in columns
        ]
        return side_by_side(run, asked)

    def unused_text(self) -> Conversation[list[str]]:
        replies = yield from list_text(self._run)
        taken = {name_key(name) for step in self._done for name in step.columns_taken()}
        text = (name for reply in replies for name in codec.decode_labels(reply.columns))
        return [name for name in dict.fromkeys(text) if name_key(name) not in taken]


def list_text(run: Run) -> Conversation[list[pb.TextList]]:
    steps = [pb.ListText()] * len(run.servers)
    return run.ask_each(Round("text columns", steps, setup=True), pb.TextList)


def arrange(
    run: Run, sites: list[Description], steps: list[pb.Arrange]
) -> Conversation[list[Description]]:
    arranged = yield from run.ask_each(Round("arrange", steps, setup=True), Description)
    for name, before, site in zip(run.servers, sites, arranged, strict=True):
        site.shipping_bytes = site.shipping_bytes or before.shipping_bytes
        for text in from_wire(site.notes, site.note_mentions):
            run.note(text, name)
    return arranged
