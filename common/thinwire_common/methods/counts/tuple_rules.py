"""The functions g that make one number of a row's entries in a set of columns."""

from dataclasses import dataclass

import numpy as np

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.v1.frequency_pb2 import TupleRule

LARGEST_SIZE = 32


@dataclass(frozen=True)
class Combiner:
    join: np.ufunc  # g reduces the entries by this
    vanishes: bool  # g is 0 if any entry is, so zeros need no visit
    sees_presence_only: bool = False  # an entry is first made 0 or 1


COMBINERS = {
    "product": Combiner(np.multiply, vanishes=True),
    "min": Combiner(np.minimum, vanishes=True),
    "all": Combiner(np.minimum, vanishes=True, sees_presence_only=True),
    "sum": Combiner(np.add, vanishes=False),
    "max": Combiner(np.maximum, vanishes=False),
    "any": Combiner(np.maximum, vanishes=False, sees_presence_only=True),
}


def combiner_of(rule: TupleRule) -> Combiner:
    check_rule(rule.size, rule.combine)
    return COMBINERS[rule.combine]


def check_rule(size: int, combine: str) -> None:
    if size not in range(1, LARGEST_SIZE + 1):
        raise InputError(f"{opt.k} must be a whole number from 1 to {LARGEST_SIZE}, not {size!r}")
    if combine not in COMBINERS:
        raise InputError(f"combine is one of {', '.join(COMBINERS)}, not {combine!r}")
