import re
from pathlib import Path

import pytest

from gridmend.checks.report import check_network
from gridmend.formats import read_network
from gridmend_contracts import InputError
from support.dss_oracle import Oracle
from support.small_circuits import HEAD, TAIL

ROOT = Path(__file__).parents[2]

# Tests refer to this case's line numbers. The buses are on lines 4 to 6, the generator on 9, and
# the branches on 12 and 13. Text that a test appends starts on line 15.
CASE = """\
function mpc = three
mpc.baseMVA = 10;
mpc.bus = [
 1 3 0 0 0 0 1 1 0 20 1 1.1 0.9;
 2 1 1.5 0.5 0 0 1 1 0 20 1 1.1 0.9;
 3 1 0.25 0.1 0 0 1 1 0 20 1 1.06 0.94;
];
mpc.gen = [
 1 0 0 10 -10 1.02 100 1 10 0;
];
mpc.branch = [
 1 2 0.01 0.02 0 5 0 0 0 0 1 -360 360;
 2 3 0.03 0.04 0 0 0 0 0 0 1 -360 360;
];
"""


@pytest.fixture
def case():
    return CASE


@pytest.fixture
def read(tmp_path):
    """Gives a function that saves text or bytes to a file, and reads that file as a network."""

    def read(content, name="case.m"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_network(path)

    return read


@pytest.fixture
def refusal(read, tmp_path):
    """Gives a function that reads a bad file, and returns the error without the file's name."""

    def refusal(content, name="case.m"):
        with pytest.raises(InputError) as caught:
            read(content, name)
        origin, _, message = str(caught.value).partition(": ")
        assert origin == str(tmp_path / name)
        return message

    return refusal


@pytest.fixture
def both(read, tmp_path):
    """Gives a function that returns gridmend's network and OpenDSS's solution for one script."""
    return lambda text: (read(HEAD + text + TAIL, "a.dss"), Oracle(tmp_path / "a.dss"))


@pytest.fixture
def small(read):
    return lambda text: read(HEAD + text + TAIL, "a.dss")


@pytest.fixture
def agree(read):
    """Gives a function that asserts that gridmend and pandapower find the same bus voltages.

    The function returns the network and its report.
    """
    import pandapower as pp  # Importing takes seconds, and most tests do not need it.

    def agree(net, three_phase=False, within_pu=1e-7):
        net.bus["name"] = None
        if three_phase:
            pp.runpp_3ph(net, numba=False, tolerance_mva=1e-9)
            columns = {f".{n}": net.res_bus_3ph[f"vm_{x}_pu"] for n, x in enumerate("abc", 1)}
        else:
            pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=50)
        network = read(pp.to_json(net), "net.json")
        if not three_phase:
            columns = dict.fromkeys([""] if network.balanced else [".1", ".3"], net.res_bus.vm_pu)
        expected = {
            f"{bus}{phase}": v_pu
            for phase, column in columns.items()
            for bus, v_pu in column[net.bus.in_service].fillna(0).items()
        }
        report = check_network(network)
        found = {name: report.voltages[name] for name in expected}
        assert found == pytest.approx(expected, abs=within_pu)
        return network, report

    return agree


@pytest.fixture
def bundled():
    return lambda name: read_network(ROOT / f"simulators/gridmend_sim/feeders/{name}.json")


@pytest.fixture
def published():
    """Gives a function that finds a published MATPOWER case, or skips the test if it is absent."""

    def published(name):
        path = ROOT.parent / f"shared/data/matpower/{name}.m"
        if not path.exists():
            pytest.skip(f"{name}.m is not in ../shared/data/matpower")
        return path

    return published


@pytest.fixture
def example():
    """Returns the text of the example network file in the manual."""
    manual = (ROOT / "docs/formats.md").read_text(encoding="utf-8")
    return re.search(r"```json\n(.*?)```", manual, re.DOTALL)[1]


@pytest.fixture
def guide():
    return (ROOT / "docs/networks.md").read_text(encoding="utf-8")
