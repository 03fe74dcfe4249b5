"""What several test modules share."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FIXTURES = ROOT / "tests" / "fixtures"

# `make conformance` raises this to 100.
SEEDS = int(os.environ.get("THINWIRE_SEEDS", "0"))


def seeds(usual):
    return range(SEEDS or usual)
