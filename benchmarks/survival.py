"""Times the study of survival over a year, and compares sample starts with an exact MILP.

Run it as `python benchmarks/survival.py [CAMPUSES]`. Each campus's line loses about 3%.
"""

import sys
import time
from pathlib import Path

import numpy as np

from gridmend.network.islands import build_island_grid
from gridmend.study.survival import study_survival

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.survival import campus, can_last


def main(campuses: int) -> None:
    found, exact, wrong, undecided = [], [], 0, 0
    for seed in range(campuses):
        network, profile = campus(seed, ohm=3)
        began = time.process_time()
        hours = study_survival(build_island_grid(network), profile).hours.astype(int)
        study_s, milp_s, pairs = time.process_time() - began, 0.0, []
        for start in (hours.argmin(), *np.random.default_rng(seed).integers(8760, size=4)):
            best, began = hours[start], time.process_time()
            wrong += best > 0 and can_last(network, profile, start, best) is False
            milp_s += (time.process_time() - began) / 5
            while best < 336 and (answer := can_last(network, profile, start, best + 1)):
                best += 1
            undecided += answer is None
            found.append(hours[start])
            exact.append(best)
            pairs.append(f"{hours[start]}/{best}")
        ratio = milp_s * len(hours) / study_s
        print(
            f"campus {seed}: {study_s:.1f} s, {ratio:.0f} times as fast as one MILP a start;",
            *pairs,
        )
    short = np.subtract(exact, found)
    print(
        f"{len(short)} starts: {wrong} too long, {(short == 0).sum()} exact, {(short <= 1).sum()}"
        f" within an hour, at most {short.max()} h short; {sum(found) / sum(exact):.1%} of the"
        f" MILP's hours. The MILP left the next hour of {undecided} undecided."
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 12)
