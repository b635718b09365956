"""Tests the readers and the power flow together, against pandapower's Newton-Raphson.

pandapower is given MATPOWER tables that have not passed through gridmend's reader.
"""

import math
import re

import numpy as np
import pandapower
import pytest
from pandapower.converter.pypower import from_ppc

from gridmend.checks.report import check_network
from gridmend.formats import read_network

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

IN_OHM_AND_KW = ("case33bw", "case69", "case70da", "case118zh", "case136ma")
IN_PER_UNIT = ("case533mt_hi", "reds94", "reds880", "reds10560")


def lift_tables(path):
    """Extracts a published case's tables with regular expressions, apart from gridmend's reader.

    The case's name says which units its tables use.
    """
    text = re.sub("%.*", "", path.read_text(encoding="utf-8"))

    def number(cell):
        top, _, bottom = cell.replace("sqrt(3)", repr(math.sqrt(3))).partition("/")
        return float(top) / float(bottom or 1)

    def table(name):
        body = re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.DOTALL)[1]
        rows = (row.split() for row in re.split("[;\n]", body))
        return np.array([[number(cell) for cell in row] for row in rows if row])

    base_mva = number(re.search(r"mpc\.baseMVA = (.*);", text)[1])
    bus, branch = table("bus"), table("branch")[:, :13]
    if path.stem in IN_OHM_AND_KW:
        bus[:, 2:4] /= 1e3
        branch[:, 2:4] /= bus[0, 9] ** 2 / base_mva
    return {"baseMVA": base_mva, "bus": bus, "gen": table("gen"), "branch": branch}


def solve_tables(tables):
    """Solves MATPOWER tables in pandapower, and returns the loss in kW and the voltages by bus.

    All buses get one base voltage, which does not change a per-unit result.
    """
    bus, branch = tables["bus"].copy(), tables["branch"].copy()
    bus[:, 9] = 10
    # pandapower takes a transformer's charging for magnetising, so it goes on the buses instead.
    for row in branch[branch[:, 8] != 0]:
        half_mvar = row[10] * row[4] / 2 * tables["baseMVA"]
        bus[bus[:, 0] == row[0], 5] += half_mvar / row[8] ** 2
        bus[bus[:, 0] == row[1], 5] += half_mvar
    branch[branch[:, 8] != 0, 4] = 0
    net = from_ppc(tables | {"bus": bus, "branch": branch})
    pandapower.runpp(net, numba=False, init="dc", tolerance_mva=1e-9)
    loss_mw = sum(net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "impedance"))
    return loss_mw * 1e3, {str(int(n)): v for n, v in net.res_bus.vm_pu.items()}


def solve_network(network):
    """Rebuilds a gridmend network in pandapower, and returns its loss in kW and bus voltages."""
    net = pandapower.create_empty_network()
    at = {bus.id: pandapower.create_bus(net, bus.base_kv) for bus in network.buses}
    closed = {switch.branch for switch in network.switches if switch.closed}
    lines = [branch for branch in network.branches if branch.id in closed]
    pandapower.create_lines_from_parameters(
        net,
        [at[line.from_bus] for line in lines],
        [at[line.to_bus] for line in lines],
        length_km=1,
        r_ohm_per_km=[line.r_ohm[0][0] for line in lines],
        x_ohm_per_km=[line.x_ohm[0][0] for line in lines],
        c_nf_per_km=0,
        max_i_ka=1,
    )
    mva = np.array([load.total_kva for load in network.loads]) / 1e3
    pandapower.create_loads(net, [at[load.bus] for load in network.loads], mva.real, mva.imag)
    for source in network.sources:
        pandapower.create_ext_grid(net, at[source.bus], source.v_pu)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
    return net.res_line.pl_mw.sum() * 1e3, {name: net.res_bus.vm_pu[i] for name, i in at.items()}


def assert_matches(network, loss_kw, voltages):
    report = check_network(network)
    assert report.loss_kw == pytest.approx(loss_kw, rel=1e-6)
    assert report.voltages == pytest.approx(voltages, abs=1e-7)


def test_the_published_result_on_33_buses(bundled):
    report = check_network(bundled("baran-wu-33"))
    assert report.load_kw == pytest.approx(3715)
    assert report.loss_kw == pytest.approx(202.68, abs=0.005)
    assert min(report.voltages.values()) == pytest.approx(0.9131, abs=0.00005)
    assert report.violations == ()


@pytest.mark.parametrize("name", ["baran-wu-33", "das-70", "mantovani-136"])
def test_bundled_feeders(bundled, name):
    network = bundled(name)
    assert_matches(network, *solve_network(network))


@pytest.mark.parametrize("name", IN_OHM_AND_KW + IN_PER_UNIT)
def test_published_feeders(published, name):
    path = published(name)
    assert_matches(read_network(path), *solve_tables(lift_tables(path)))


def random_tables(seed):
    """Returns random MATPOWER tables of one to three feeders with open ties.

    The tables use every feature of the branch and bus models.
    """
    rng = np.random.default_rng(seed)
    count, feeds = int(rng.integers(12, 30)), 1 + seed % 3
    numbers = rng.permutation(200)[:count] + 1
    bus, gen, branch = [], [], []
    for i, number in enumerate(numbers):
        load = rng.uniform(-0.1, 0.4), rng.uniform(-0.05, 0.2)
        shunt = (rng.uniform(0, 0.05), rng.uniform(-0.1, 0.3)) if i % 4 == 0 else (0, 0)
        base_kv = rng.choice([0.4, 11, 33])
        bus.append([number, 3 if i < feeds else 1, *load, *shunt, 1, 1, 0, base_kv, 1, 1.1, 0.9])
        if i < feeds or i % 5 == 0:
            power = rng.uniform(0, 0.5), rng.uniform(-0.1, 0.1)
            gen.append([number, *power, 9, -9, rng.uniform(0.98, 1.04), 10, 1, 9, 0])
        if i >= feeds:
            ends = rng.permutation([number, numbers[rng.integers(i)]])
            pi_section = rng.uniform(0.002, 0.02, 3)
            ratio = (rng.uniform(0.96, 1.04), rng.choice([0, -30, 5])) if i % 3 == 0 else (0, 0)
            branch.append([*ends, *pi_section, 0, 0, 0, *ratio, 1, -360, 360])
    for _ in range(3):
        ends = rng.choice(numbers, 2, replace=False)
        branch.append([*ends, 0.01, 0.01, 0.01, 0, 0, 0, 0, 0, 0, -360, 360])
    tables = {"bus": bus, "gen": gen, "branch": branch}
    return {"baseMVA": 10.0} | {name: np.array(rows, float) for name, rows in tables.items()}


def as_case(tables):
    text = f"mpc.baseMVA = {tables['baseMVA']};\n"
    for name in ("bus", "gen", "branch"):
        rows = "\n".join(" ".join(map(repr, row)) for row in tables[name].tolist())
        text += f"mpc.{name} = [\n{rows}\n];\n"
    return text


@pytest.mark.parametrize("seed", range(24))
def test_random_radial_networks(read, seed):
    tables = random_tables(seed)
    assert_matches(read(as_case(tables)), *solve_tables(tables))
