"""Range asymmetric numeral systems (Duda, 2013) in plain Python: the twin of native/entropy.c.

The state has 64 bits, a word 32 and a probability 24. All three are part of the wire format. Each
symbol depends on the state that the last one left, so NumPy cannot take over the loops.
"""

import bisect
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from thinwire_common.arrays import Array

_PRECISION = 24
_WHOLE = 1 << _PRECISION
_FRACTION = _WHOLE - 1
_WORD_BITS = 32
_WORD = (1 << _WORD_BITS) - 1


class Distribution(NamedTuple):
    """Each symbol's stretch of the 24-bit range."""

    begins: list[int]
    masses: list[int]

    @classmethod
    def of(cls, weights: Array) -> "Distribution":
        """From whole weights. Every symbol gets a mass of at least 1."""
        count, running = len(weights), np.cumsum(weights, dtype=np.int64)
        shares = running[:-1] * ((_WHOLE - count) / int(running[-1]))
        begins = [0, *(shares.astype(np.int64) + np.arange(1, count)).tolist()]
        return cls(begins, [end - begin for begin, end in itertools.pairwise([*begins, _WHOLE])])


class Stack:
    """The run of symbols that was put last is taken first. Each run keeps its own order."""

    def __init__(self, words: bytes = b"") -> None:
        self._words: list[int] = np.frombuffer(words, "<u4").tolist()
        self._state = 0
        while self._words and self._state <= _WORD:
            self._state = self._state << _WORD_BITS | self._words.pop()

    def is_empty(self) -> bool:
        return not self._state

    def to_bytes(self) -> bytes:
        state_words = -(-self._state.bit_length() // _WORD_BITS)
        state = self._state.to_bytes(4 * state_words, "little")
        return np.array(self._words, "<u4").tobytes() + state

    def put(self, symbols: Array, distribution: Distribution) -> None:
        steps = [_step(begin, mass) for begin, mass in zip(*distribution, strict=True)]
        self._put(map(steps.__getitem__, symbols[::-1].tolist()))

    def put_bits(self, values: Array, bits: int) -> None:
        """Values below 2^bits, all equally likely."""
        mass = _WHOLE >> bits
        constants = map(itertools.repeat, _step(0, mass)[1:])
        self._put(zip((values[::-1] * mass).tolist(), *constants, strict=False))

    def _put(self, steps: Iterable[tuple[int, ...]]) -> None:
        state, spill = self._state, self._words.append
        for begin, mass, rest, overflows_from in steps:
            if state >= overflows_from:
                spill(state & _WORD)
                state >>= _WORD_BITS
            state += state // mass * rest + begin
        self._state = state

    def take(self, count: int, distribution: Distribution) -> Array:
        """The distribution has at most 256 symbols."""
        (begins, masses), find = distribution, bisect.bisect_right
        state, words, ends, symbols = self._state, self._words, begins[1:], bytearray()
        for _ in itertools.repeat(None, count):
            point = state & _FRACTION
            symbol = find(ends, point)
            symbols.append(symbol)
            state = (state >> _PRECISION) * masses[symbol] + (point - begins[symbol])
            if state <= _WORD and words:
                state = state << _WORD_BITS | words.pop()
        self._state = state
        return np.frombuffer(symbols, np.uint8).astype(np.int32)

    def take_bits(self, count: int, bits: int) -> Array:
        spare = _PRECISION - bits
        state, words, within, points = self._state, self._words, (1 << spare) - 1, []
        for _ in itertools.repeat(None, count):
            point = state & _FRACTION
            points.append(point)
            state = state >> _PRECISION << spare | point & within
            if state <= _WORD and words:
                state = state << _WORD_BITS | words.pop()
        self._state = state
        return np.array(points, np.int32) >> spare


def _step(begin: int, mass: int) -> tuple[int, int, int, int]:
    return begin, mass, _WHOLE - mass, mass << (2 * _WORD_BITS - _PRECISION)
