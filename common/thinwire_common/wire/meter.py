"""Counts serialised message bytes. HTTP/2, TLS and TCP add their own, which are not counted."""

from dataclasses import dataclass


@dataclass
class Tally:
    """One server's bytes in one round."""

    up: int = 0
    down: int = 0

    @property
    def total(self) -> int:
        return self.up + self.down
