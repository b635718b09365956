"""Lists a study's cases. A case is one set of simultaneous faults."""

import itertools
import math
import random
from typing import Literal

from gridmend.network.model import Grid
from gridmend.network.situation import from_file
from gridmend.planning.contingency import single_faults
from gridmend_contracts import InputError

MAX_CASES = 1_000_000

Faults = tuple[str, ...]
Places = Literal["all", "zones", "branches"]


def list_cases(
    grid: Grid, most: int, places: Places, sample: int | None, seed: int
) -> list[Faults]:
    """Returns every set of 1 to `most` faults.

    If there are more than `sample` sets of one size, that many are drawn at random instead.
    """
    kinds = {"all": ("bus:", "branch:"), "zones": ("bus:",), "branches": ("branch:",)}[places]
    elements = [name for name in single_faults(grid, from_file(grid)) if name.startswith(kinds)]
    if not elements:
        raise InputError(f"nothing that has supply can be faulted with --places {places}")
    totals = {
        size: math.comb(len(elements), size) for size in range(1, min(most, len(elements)) + 1)
    }
    count = sum(min(total, sample or total) for total in totals.values())
    if count > MAX_CASES:
        raise InputError(
            f"up to {most} faults among {len(elements)} places make more than {MAX_CASES:,} cases;"
            " use a smaller --faults, or --most-cases"
        )
    draw, cases = random.Random(seed), list[Faults]()
    for size, total in totals.items():
        if sample is None or total <= sample:
            cases += itertools.combinations(elements, size)
            continue
        chosen: set[tuple[int, ...]] = set()
        while len(chosen) < sample:
            chosen.add(tuple(sorted(draw.sample(range(len(elements)), size))))
        cases += (tuple(elements[at] for at in case) for case in sorted(chosen))
    return cases
