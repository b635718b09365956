import pytest

from gridmend_contracts import InputError, Network
from gridmend_contracts.files import validate

LINE = {"id": "m", "from_bus": "a", "to_bus": "b", "r_ohm": [[1]], "x_ohm": [[1]]}
NETWORK = {
    "buses": [{"id": "a", "base_kv": 11}, {"id": "b", "base_kv": 11}],
    "branches": [LINE | {"id": "l"}],
    "switches": [{"id": "s", "branch": "l"}],
    "loads": [{"id": "b", "bus": "b", "p_kw": [10]}],
    "sources": [{"id": "grid", "bus": "a"}],
}


def adding(group, part):
    return validate(Network, NETWORK | {group: [*NETWORK[group], part]}, "net.json")


def test_elements_are_known_by_kind():
    network = adding("switches", {"id": "t", "load": "b"})
    assert all(map(network.has, ["bus:b", "load:b", "branch:l", "switch:t", "source:grid"]))
    assert not network.has("load:a")


def test_one_three_phase_bus_makes_a_network_unbalanced():
    assert adding("buses", {"id": "c", "base_kv": 11}).balanced
    assert not adding("buses", {"id": "c", "base_kv": 11, "phases": [1, 2, 3]}).balanced


@pytest.mark.parametrize(
    ("group", "part", "message"),
    [
        ("buses", {"id": "a", "base_kv": 11}, "bus 'a': the id is used twice"),
        ("buses", {"id": "c", "base_kv": 0}, "buses[2] (id 'c').base_kv: Input should be greater"),
        ("buses", {"id": "c", "base_kv": 1, "v_min_pu": 2}, "v_min_pu is above v_max_pu"),
        ("buses", {"id": "c", "base_kv": 1, "phases": [1, 1]}, "a phase is listed twice"),
        ("buses", "c", "buses[2]: expected an object"),
        ("branches", LINE | {"to_bus": "z"}, "branch 'm': there is no bus 'z'"),
        ("branches", LINE | {"to_bus": "a"}, "branch 'm': both ends are at bus 'a'"),
        ("branches", LINE | {"r_ohm": [[1, 2]]}, "r_ohm must have one entry for each of 1"),
        ("branches", LINE | {"x_ohm": [[float("inf")]]}, "x_ohm[0][0]: Input should be a finite"),
        ("switches", {"id": "t"}, "give exactly one of branch and load"),
        ("switches", {"id": "t", "branch": "l"}, "branch 'l' has two switches"),
        ("switches", {"id": "t", "load": "z"}, "switch 't': there is no load 'z'"),
        ("loads", {"id": "c", "bus": "b", "p_kw": [1], "phases": [2]}, "bus 'b' lacks its phases"),
        ("loads", {"id": "c", "bus": "b", "p_kw": [1, 2]}, "p_kw must have one entry"),
        ("sources", {"id": "other", "bus": "a"}, "bus 'a' has two grid sources"),
    ],
)
def test_bad_networks(group, part, message):
    with pytest.raises(InputError, match=r"^net\.json: ") as caught:
        adding(group, part)
    assert message in str(caught.value)
