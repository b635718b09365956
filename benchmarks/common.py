"""What the benchmarks share. They borrow the tests' controllers, and read ../shared in place."""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
sys.path += [str(ROOT / "tests"), str(SHARED / "tools")]


def shared(name):
    if not (SHARED / name).exists():
        print(f"skipped: ../shared/{name} is absent")
        sys.exit(0)
    return SHARED / name


def verdict(text, met):
    print(f"{'met   ' if met else 'MISSED'}  {text}")
    return met
