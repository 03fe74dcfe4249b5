"""The functions of --entrywise. For x >= 0 each is concave and rising, and is 0 at 0."""

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.methods.preparing.choices import Choices


def apply_in_place(choices: Choices, values: Array, where: Array | bool = True) -> None:
    if bound := choices.clip:
        np.clip(values, -bound, bound, out=values, where=where)
    elif name := choices.entrywise:
        (np.log1p if name == "log1p" else np.sqrt)(values, out=values, where=where)
