"""A recipe in messages. ApplyRecipe can hold all of one; Recipe and Preparation are parts of it."""

import json

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.v1 import preparation_pb2 as pb
from thinwire_common.wire import codec
from thinwire_data.prepare import released
from thinwire_data.prepare.recipe import Recipe
from thinwire_data.prepare.stored import restored


def encode(recipe: Recipe) -> pb.ApplyRecipe:
    message = pb.ApplyRecipe(recipe=pb.Recipe(choices=pb.Preparation()))
    released.write(recipe, message)
    for step in released.lacking(recipe):
        message.recipe.choices.steps.add(
            name=step.name,
            facts=json.dumps(step.stored(), separators=(",", ":")),
            vector_names=step.vectors,
            vectors=map(codec.encode, step.vectors.values()),
        )
    return message


def decode(message: pb.ApplyRecipe | pb.Arrange | pb.Recipe | pb.Preparation) -> Recipe:
    """Refuses a step that it does not know."""
    if isinstance(message, pb.Preparation):
        message = pb.Recipe(choices=message)
    if isinstance(message, pb.Arrange):
        left_out = codec.decode_labels(message.left_out) if message.HasField("left_out") else []
        message = pb.Recipe(
            choices=message.choices, categories=message.categories, left_out=left_out
        )
    if isinstance(message, pb.Recipe):
        message = pb.ApplyRecipe(recipe=message)
    forms = list(released.read(message))
    for own in message.recipe.choices.steps:
        try:
            vectors = dict(zip(own.vector_names, map(codec.decode, own.vectors), strict=True))
            forms.append((own.name, json.loads(own.facts), vectors))
        except (ValueError, RecursionError) as error:
            raise InputError(f"the step of preparation {own.name!r:.80} is malformed") from error
    return Recipe(restored(*form) for form in forms)


def arrange_step(recipe: Recipe) -> pb.Arrange:
    own = encode(Recipe(type(step)(step.choice, step.facts) for step in recipe)).recipe
    left_out = codec.encode_labels(own.left_out) if own.left_out else None
    return pb.Arrange(choices=own.choices, left_out=left_out, categories=own.categories)


def apply_step(recipe: Recipe, columns: list[str] | None, own: Array | slice) -> pb.ApplyRecipe:
    """For a share that has the columns `own`."""
    step = encode(recipe.on_values.of_columns(own))
    if (indicators := recipe.indicators(columns)) is not None:
        step.indicators.CopyFrom(codec.encode(indicators[own].astype("int64")))
    return step
