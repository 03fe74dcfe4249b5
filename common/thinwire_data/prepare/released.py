"""The steps that releases know, which travel in fields of their own. No step is added here."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from thinwire_common.arrays import Array
from thinwire_common.errors import PeerError
from thinwire_common.v1 import preparation_pb2 as pb
from thinwire_common.wire import codec, handshake
from thinwire_data.prepare.recipe import Recipe
from thinwire_data.prepare.step import Step


@dataclass(frozen=True)
class _Fields:
    choice: str | None  # of Preparation
    implied: object = None  # the choice, where a field only says that the step is there
    vectors: dict[str, str] = field(default_factory=dict)  # of ApplyRecipe


_STEPS = {
    "one_hot": _Fields("one_hot"),
    "numeric_only": _Fields("numeric_only", True),
    "grid": _Fields(None),
    "genotypes": _Fields(
        None, {}, {"allele_counts": "recipe.allele_counts", "palindromes": "palindromes"}
    ),
    "missing": _Fields("fill_means", "mean", {"fill_means": "recipe.means"}),
    "normalize_rows": _Fields("row_total", None, {"row_totals": "row_totals"}),
    "entrywise": _Fields("entrywise"),
    "area_weights": _Fields("area_weights", True, {"area_weights": "recipe.area_weights"}),
}


def lacking(recipe: Recipe) -> list[Step[Any]]:
    """The steps that a release would pass over."""
    return [step for step in recipe if step.name not in _STEPS]


def require_revision(peer: str, revision: int, recipe: Recipe) -> None:
    """An older peer would pass over the fields that it does not know."""
    if revision < handshake.PREPARATION:
        raise PeerError(f"{peer} cannot prepare data yet; upgrade thinwire there")
    for step in lacking(recipe) if revision < handshake.NAMED_STEPS else ():
        raise PeerError(f"{peer} does not know {step.title} yet; upgrade thinwire there")


def write(recipe: Recipe, message: pb.ApplyRecipe) -> None:
    for step in recipe:
        if not (fields := _STEPS.get(step.name)):
            continue
        if fields.choice:
            value: Any = True if fields.implied else step.choice
            message.recipe.choices.MergeFrom(pb.Preparation(**{fields.choice: value}))
        for name, vector in step.vectors.items():
            _at(message, fields.vectors[name]).CopyFrom(codec.encode(vector))
        message.recipe.left_out.extend(step.facts.get("left_out", ()))
        for column, values in step.facts.get("categories", {}).items():
            message.recipe.categories.add(column=column, values=codec.encode_labels(values))


def read(message: pb.ApplyRecipe) -> Iterator[tuple[str, dict[str, Any], dict[str, Array]]]:
    """Each step's name, facts and vectors. What it has learnt shows that it is there, too."""
    recipe = message.recipe
    if names := [*recipe.choices.one_hot, *(own.column for own in recipe.categories)]:
        found = {own.column: codec.decode_labels(own.values) for own in recipe.categories}
        yield "one_hot", {"one_hot": {name: found.get(name, []) for name in names}}, {}
    for name, fields in _STEPS.items():
        matrices = {key: _at(message, path) for key, path in fields.vectors.items()}
        vectors = {key: codec.decode(own) for key, own in matrices.items() if own.rows}
        choice = fields.choice and getattr(recipe.choices, fields.choice)
        facts = {"left_out": recipe.left_out} if name == "numeric_only" and recipe.left_out else {}
        if name != "one_hot" and (choice or vectors or facts):
            yield (
                name,
                {name: choice if fields.implied is None else fields.implied, **facts},
                vectors,
            )


def _at(message: pb.ApplyRecipe, path: str) -> Any:
    return functools.reduce(getattr, path.split("."), message)


class Choices(Recipe):
    """What a pickle of a release holds in a recipe's place."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        missing = {"missing": "mean"} if state.get("fill_means") else {}
        vars(self).update(state if "_steps" in state else vars(Recipe.taken_from(state | missing)))
