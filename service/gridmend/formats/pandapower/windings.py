"""Splits a three-winding transformer into three two-winding ones that meet at a star bus.

pandapower models it the same way.
"""

import math

from gridmend.formats.pandapower.pi_sections import leakage_pu
from gridmend.formats.pandapower.tables import Row

SIDES = ("hv", "mv", "lv")
_LEAST_PU = 1e-7  # Replaces an arm's impedance of zero, which a transformer cannot have.


def star_arms(row: Row) -> dict[str, Row]:
    """Returns the three two-winding transformers by side, as rows with the columns of `trafo`.

    The star bus is at the voltage of the high side.
    """
    mva = [row.positive(f"sn_{side}_mva") for side in SIDES]
    # pandapower gives the impedance from each side to the next, on the smaller of their two
    # ratings. Here they are converted to a base of 1 MVA.
    pairs = [
        leakage_pu(row, f"_{side}") / min(mva[at], mva[at - 2]) for at, side in enumerate(SIDES)
    ]
    loss_side = row.text("loss_side") if row.text("loss_side") in SIDES else "hv"
    arms = {}
    for at, side in enumerate(SIDES):
        z_pu = (sum(pairs) / 2 - pairs[at - 2]) * mva[at] or 1j * _LEAST_PU
        cells = {
            "sn_mva": mva[at],
            "vn_hv_kv": row.positive("vn_hv_kv"),
            "vn_lv_kv": row.positive(f"vn_{side}_kv"),
            "vk_percent": 100 * math.copysign(abs(z_pu), z_pu.imag),
            "vkr_percent": 100 * z_pu.real,
            "shift_degree": row.number(f"shift_{side}_degree", 0),
        }
        kept = ["name", "in_service", "max_loading_percent"]
        if loss_side == side:
            kept += ["pfe_kw", "i0_percent"]
        own = {column: row.cells[column] for column in kept if row.has(column)}
        if row.text("tap_side") == side:
            own |= {c: v for c, v in row.cells.items() if c.startswith(("tap_", "id_char"))}
            own["tap_side"] = "hv" if side == "hv" else "lv"
        arms[side] = Row(row.table, row.index, own | cells)
    return arms
