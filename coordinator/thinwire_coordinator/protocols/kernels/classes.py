"""The classes that the sites have between them, and a codeword for each."""

from decimal import Decimal, InvalidOperation

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError
from thinwire_common.methods.kernels import hadamard
from thinwire_common.numerics import hashing

_USUAL_BITS = 255
_MOST_BITS = 4096


def agree(own: list[list[str]]) -> tuple[list[str], list[Array]]:
    """All the classes in order, and where each site's are among them.

    If every label is a number they go by value, since one site may write 1 and another 1.0.
    """
    texts = sorted({text for names in own for text in names}, key=lambda text: (len(text), text))
    numbers = {text: number for text in texts if (number := _number(text)) is not None}
    if len(numbers) < len(texts):
        classes = sorted(texts)
        positions = {text: index for index, text in enumerate(classes)}
    else:
        shortest = {numbers[text]: text for text in reversed(texts)}
        ranks = {number: index for index, number in enumerate(sorted(shortest))}
        classes = [shortest[number] for number in ranks]
        positions = {text: ranks[numbers[text]] for text in texts}
    if len(classes) < 2:
        raise InputError(f"the target has one class, {classes[0]!r}; classifying needs at least 2")
    return classes, [np.array([positions[text] for text in names], np.int64) for names in own]


def codewords(classes: int, bits: int, seed: int) -> Array:
    """A row of +-1 for each class, from shuffled Hadamard matrices laid side by side.

    One whole matrix puts all codewords equally far apart. Its columns of binary digits come first,
    so that even the shortest code tells all classes apart.
    """
    order = hadamard.order_for(classes)
    digits, bits = order.bit_length() - 1, bits or min(order - 1, _USUAL_BITS)
    limits.check("the length of a codeword", bits, _MOST_BITS)
    if bits < digits:
        raise InputError(f"{classes:,} classes need codewords of at least {digits} bits")
    blocks = []
    for block in range(-(-bits // (order - 1))):
        draws = hashing.uniform(hashing.derive(seed, block), np.arange(order), 2)
        draws[1 << np.arange(digits), 1] = 0
        columns = 1 + np.argsort(draws[1:, 1], kind="stable")
        blocks.append(hadamard.entries(np.argsort(draws[:, 0])[:classes], columns[:bits]))
    return np.hstack(blocks)[:, :bits].astype(np.int64)


def _number(text: str) -> Decimal | None:
    """Leading zeros mark a code, such as 007, and not a number."""
    digits = text.lstrip("+-")
    if "_" in text or (digits[:1] == "0" and digits[1:2].isdigit()):
        return None
    try:
        return number if (number := Decimal(text)).is_finite() else None
    except InvalidOperation:
        return None
