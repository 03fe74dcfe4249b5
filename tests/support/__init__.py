"""What several test modules share."""

import os

# `make conformance` raises this to 100.
SEEDS = int(os.environ.get("THINWIRE_SEEDS", "0"))


def seeds(usual):
    return range(SEEDS or usual)
