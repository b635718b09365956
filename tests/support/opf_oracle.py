"""Uses PYPOWER as an independent reference for optimal power flows."""

import importlib

import numpy as np
from pypower.api import ppoption, runopf, runpf

from gridmend.formats import read_network

QUIET = ppoption(VERBOSE=0, OUT_ALL=0)
# PYPOWER's optima with the taps fixed, in $/h and kW of loss.
TRUE_FRONTS = {
    "case57": [(41737.79, 16513), (41849.97, 13903), (42456.01, 12005)],
    "case118": [(129660.70, 77401), (130830.32, 47753)],
}


def pypower_case(name):
    case = getattr(importlib.import_module(f"pypower.{name}"), name)()
    return case | {table: case[table].astype(float) for table in ("bus", "gen", "branch")}


def as_network(case, folder):
    """Converts a PYPOWER case to a network by way of a MATPOWER file, as a user would."""
    lines = ["function mpc = written", f"mpc.baseMVA = {case['baseMVA']};"]
    for table in ("bus", "gen", "branch", "gencost"):
        rows = (" ".join(map(repr, row)) + ";" for row in case[table].tolist())
        lines += [f"mpc.{table} = [", *rows, "];"]
    (path := folder / "written.m").write_text("\n".join(lines))
    return read_network(path)


def optimum(case):
    result = runopf(case, QUIET)
    assert result["success"]
    return result


def flow_at(case, point):
    """Returns PYPOWER's power flow and loss in kW at an operating point's set-points.

    Each bus may have at most one generator in service.
    """
    bus, gen, branch = (case[table].copy() for table in ("bus", "gen", "branch"))
    for row in gen:
        if row[7]:
            name = str(int(row[0]))
            row[[1, 5]] = point.outputs_kva[name].real / 1e3, abs(point.voltages[name])
    for row in branch:
        row[8] = point.taps.get(f"{row[0]:.0f}-{row[1]:.0f}", row[8])
    for row in bus:
        row[5] = -point.compensators_kvar.get(f"{row[0]:.0f}", -row[5] * 1e3) / 1e3
    result, solved = runpf(case | {"bus": bus, "gen": gen, "branch": branch}, QUIET)
    assert solved
    return result, float(np.sum(result["branch"][:, [13, 15]])) * 1e3
