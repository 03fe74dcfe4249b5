"""Scores in the form of plink2's .eigenvec."""

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from thinwire_common.arrays import Array


def write_eigenvec(
    file: BinaryIO, people: Sequence[tuple[str, str]], scores: Array, norms: Array
) -> None:
    """`norms` are those of the score columns over all the people that the model was fitted to."""
    has_families = any(family for family, _ in people)
    names = ["FID"] * has_families + ["IID", *(f"PC{j + 1}" for j in range(scores.shape[1]))]
    file.write(("#" + "\t".join(names) + "\n").encode())
    unit = np.divide(scores, norms, out=np.zeros(scores.shape), where=norms > 0)
    for (family, individual), row in zip(people, unit.tolist(), strict=True):
        cells = [family or "0"] * has_families + [individual, *(f"{value:.8g}" for value in row)]
        file.write(("\t".join(cells) + "\n").encode(errors="backslashreplace"))
