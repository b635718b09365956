"""Writes the switching order for `gridmend solve --sheet`."""

from pathlib import Path

from gridmend.api.options import Case
from gridmend.api.solving import Setup, situation_of
from gridmend.cli.outputs import check_folder, writing
from gridmend.diagram.order_files import WRITERS
from gridmend.diagram.switching_order import SwitchingOrder, rows_for
from gridmend.planning.timeline import all_steps
from gridmend_contracts import InputError, Plan


def check_sheet(path: Path, cases: int) -> None:
    check_folder(path)
    if path.suffix.lower()[1:] not in WRITERS:
        raise InputError(f"{path}: a switching order's name must end in .html or .csv")
    if cases != 1:
        raise InputError(f"--sheet writes one case, and {cases} are given")


def write_sheet(path: Path, name: str, setup: Setup, case: Case, plan: Plan) -> None:
    grid, situation = setup.grid, situation_of(setup, case)
    facts = {
        "Faults": ", ".join(case.faults) or "none",
        "Tripped": ", ".join(case.tripped) or "none",
        "Result": f"{plan.served_kw:,.1f} of {grid.load_kw.sum():,.1f} kW has supply at the end",
        "Basis": "the switch positions and loads in the network file, and no measurement",
    }
    rows = rows_for(grid, situation, case.faults, all_steps(grid, situation, plan), plan.waits)
    order = SwitchingOrder(f"Switching order for {name}", facts, (*rows,))
    with writing(path):
        path.write_text(WRITERS[path.suffix.lower()[1:]](order), "utf-8", newline="")
