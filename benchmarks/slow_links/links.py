"""The link between each site and the centre."""

import argparse
from dataclasses import dataclass

from tests.support.relay import Relay


@dataclass(frozen=True)
class Link:
    milliseconds: float = 40  # of a round trip
    megabits: float = 20  # a second, each way

    def to(self, address: str) -> Relay:
        return Relay(address, self.megabits * 1e6 / 8, self.milliseconds / 1000)


def positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"{text} is not a number above 0")
    return float(text)
