"""Helpers for all the benchmarks.

Importing this module puts the tests' `support` package on the path. Large public feeders are read
from a folder named `shared` beside the repository.
"""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
sys.path += [str(ROOT / "tests"), str(SHARED / "tools")]


def shared(name):
    """Returns the path of a data file. If the file is absent, the benchmark is skipped."""
    if not (SHARED / name).exists():
        print(f"skipped: ../shared/{name} is absent")
        sys.exit(0)
    return SHARED / name


def verdict(text, met):
    """Prints a result as met or missed, and returns `met`. A figure in brackets is the target."""
    print(f"{'met   ' if met else 'MISSED'}  {text}")
    return met
