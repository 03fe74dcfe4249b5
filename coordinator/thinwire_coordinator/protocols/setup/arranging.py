"""The set-up rounds that settle each site's columns, before they are matched.

    up    the names of text columns, and the categories of those that are to be encoded
    down  which columns to leave out, and every site's categories
    up    the shard's new description

The categories come as a sum, which under masks does not show who has which.
None of these rounds is needed where no site has gaps, text, genotypes or a grid and no column
is encoded.
"""

from collections import defaultdict
from collections.abc import Sequence

from thinwire_common import limits
from thinwire_common.errors import InputError, PeerError
from thinwire_common.mentions import from_wire
from thinwire_common.methods.preparing.choices import Choices
from thinwire_common.methods.preparing.recipe import (
    Recipe,
    categories_message,
    choices_message,
)
from thinwire_common.v1 import preparation_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Description
from thinwire_common.wire import codec, handshake
from thinwire_coordinator.protocols.batches import side_by_side
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run
from thinwire_coordinator.protocols.setup.label_counts import labels
from thinwire_data.labels.names import counted, listed_briefly, name_key


def require_revision(run: Run, sites: list[Description]) -> None:
    for name, site in zip(run.servers, sites, strict=True):
        if site.revision < handshake.PREPARATION:
            raise PeerError(f"server {name} cannot prepare data yet; upgrade thinwire there")


def survey_text(run: Run, choices: Choices) -> Conversation[Recipe]:
    """Which columns are encoded, with what categories, and which are left out."""
    if not (choices.one_hot or choices.numeric_only):
        return Recipe(choices)
    replies = yield from list_text(run)
    found = yield from side_by_side(run, [_categories(run, name) for name in choices.one_hot])
    categories = dict(zip(choices.one_hot, found, strict=True))
    encoded = set(map(name_key, categories))
    text = (name for reply in replies for name in codec.decode_labels(reply.columns))
    left_out = [name for name in dict.fromkeys(text) if name_key(name) not in encoded]
    if left_out and choices.numeric_only:
        run.note(f"left out {counted(len(left_out), 'column')} of text: {listed_briefly(left_out)}")
    return Recipe(choices, categories, left_out if choices.numeric_only else [])


def list_text(run: Run) -> Conversation[list[pb.TextList]]:
    steps = [pb.ListText()] * len(run.servers)
    return run.ask_each(Round("text columns", steps, setup=True), pb.TextList)


def arrange_step(recipe: Recipe, left_out: Sequence[str]) -> pb.Arrange:
    return pb.Arrange(
        choices=choices_message(recipe.choices),
        left_out=codec.encode_labels(left_out) if left_out else None,
        categories=categories_message(recipe.categories),
    )


def arrange(
    run: Run, sites: list[Description], steps: list[pb.Arrange]
) -> Conversation[list[Description]]:
    arranged = yield from run.ask_each(Round("arrange", steps, setup=True), Description)
    for name, before, site in zip(run.servers, sites, arranged, strict=True):
        site.shipping_bytes = site.shipping_bytes or before.shipping_bytes
        for text in from_wire(site.notes, site.note_mentions):
            run.note(text, name)
    return arranged


def _categories(run: Run, column: str) -> Conversation[list[str]]:
    what = f"categories of {column!r}"
    values = yield from labels(run, what, limits.CATEGORIES, "category_counts", column=column)
    if not values:
        raise InputError(f"--one-hot names {column!r}, and no site has a value in such a column")
    alike = defaultdict(list)
    for value in sorted(values):
        alike[_sort_key(value)].append(value)
    for group in alike.values():
        if len(group) > 1:
            run.note(f"{listed_briefly(group)} are separate categories of {column!r}")
    return [value for key in sorted(alike) for value in alike[key]]


def _sort_key(value: str) -> tuple[float, str]:
    """Numbers by size, and then words. Values that may mean the same have the same key."""
    try:
        if abs(number := float(value)) < float("inf"):
            return number, ""
    except ValueError:
        pass
    return float("inf"), name_key(value)
