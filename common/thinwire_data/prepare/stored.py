"""A recipe as JSON and arrays, which is how models keep it and how it travels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_data.prepare import released
from thinwire_data.prepare.recipe import Recipe
from thinwire_data.prepare.step import Step
from thinwire_data.prepare.steps import STEPS

# Among a model's facts: the steps that a reader must know, beyond the released ones.
NAMED_STEPS = "named_steps"


def to_model(recipe: Recipe) -> tuple[dict[str, Any], dict[str, Array]]:
    """The report's `preparation`, and the arrays that go with it."""
    facts = {name: fact for step in recipe for name, fact in step.stored().items()}
    if names := [step.name for step in released.lacking(recipe)]:
        facts[NAMED_STEPS] = names
    return facts, {
        name: vector
        for step in recipe
        for name, vector in step.vectors.items()
        if step.learns_vectors[name].is_stored
    }


def names_in(facts: Mapping[str, Any]) -> list[str]:
    return [*(kind.name for kind in STEPS if kind.name in facts), *facts.get(NAMED_STEPS, ())]


def from_model(facts: Mapping[str, Any], arrays: Mapping[str, Array]) -> Recipe:
    return Recipe(restored(name, facts, arrays) for name in names_in(facts))


def restored(name: str, facts: Mapping[str, Any], arrays: Mapping[str, Array]) -> Step[Any]:
    """From what anyone may have written. It takes only what the step declares."""
    if (kind := next((own for own in STEPS if own.name == name), None)) is None:
        raise InputError(f"the step of preparation {name!r:.80} is unknown here; upgrade thinwire")
    try:
        step = kind.restored(facts)
    except InputError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"the step of preparation {name!r} is malformed") from error
    for key, form in kind.learns_vectors.items():
        if key in arrays:
            vector = np.atleast_2d(arrays[key]).astype(np.float64)
            fits = vector.ndim == 2 and form.height in (None, len(vector))
            if not (fits and np.isfinite(vector).all() and form.is_sound(vector)):
                raise InputError(f"the {key} of {step.title} make no sense")
            vector = vector[0] if form.height == 1 else vector
            step = step.having(**{key: vector.astype(form.dtype, copy=False)})
    return step
