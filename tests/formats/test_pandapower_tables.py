"""Tests ids, switches, limits and error messages, on small files in pandapower's format."""

import json
import sys

import pytest

from gridmend.checks.report import check_network
from gridmend.formats.native import dump_native

LINE = {"length_km": 2, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.1, "c_nf_per_km": 200}
TRAFO = {"hv_bus": 0, "lv_bus": 2, "sn_mva": 1, "vn_hv_kv": 20, "vn_lv_kv": 20, "vkr_percent": 1}


def frame(rows):
    columns = list(dict.fromkeys(column for row in rows for column in row))
    data = [[row.get(column) for column in columns] for row in rows]
    table = {"columns": columns, "index": list(range(len(rows))), "data": data}
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": json.dumps(table)}


def file(**changes):
    tables = {
        "f_hz": 50,
        "bus": [{"name": name, "vn_kv": 20} for name in ("A", "B", "C")],
        "line": [{"name": "L", "from_bus": 0, "to_bus": 1, **LINE}],
        "switch": [
            {"bus": 0, "element": 0, "et": "l", "type": "CB", "closed": True},
            {"bus": 1, "element": 0, "et": "l", "type": "LBS", "closed": False},
        ],
        "ext_grid": [{"bus": 0, "vm_pu": 1}],
    } | changes
    content = {key: frame(rows) if isinstance(rows, list) else rows for key, rows in tables.items()}
    net = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": content}
    return json.dumps(net)


@pytest.fixture
def network(read):
    return lambda **changes: read(file(**changes), "net.json")


def test_a_line_with_one_end_open_is_live(network):
    found = network()
    assert [(s.id, s.branch, s.kind) for s in found.switches] == [
        ("0", "switch-0", "breaker"),
        ("1", "switch-1", "load_break"),
    ]
    report = check_network(found)
    assert (report.dark, report.voltages["L@B"] > 1) == (("B", "C"), True)


def test_unique_names_else_indices(network):
    found = network(bus=[{"name": n, "vn_kv": 20} for n in ("x", "x", 0, " Malmö ", "a\tb", None)])
    assert found.ids()["bus"][:6] == ["0.2", "1", "0", "Malmö", "4", "5"]
    assert found.ids()["source"] == ["ext_grid-0"]


def test_limits_places_and_stores(network, read):
    line = {"from_bus": 0, "to_bus": 1, "max_i_ka": 0.2, "df": 0.8, "parallel": 2, **LINE}
    store = {"bus": 1, "p_mw": 0.1, "min_p_mw": -0.3, "max_e_mwh": 2, "min_e_mwh": 0.2}
    found = network(
        bus=[
            {"vn_kv": 20, "min_vm_pu": 0.95, "max_vm_pu": 1.1, "geo": '{"coordinates": [7, 48.5]}'},
            {"vn_kv": 20, "min_vm_pu": 0, "max_vm_pu": 2},
        ],
        line=[line],
        storage=[store | {"soc_percent": 50}],
    )
    limits = [(bus.v_min_pu, bus.v_max_pu, bus.xy) for bus in found.buses[:2]]
    assert limits == [(0.95, 1.1, (7, 48.5)), (0.9, 1.05, None)]
    assert found.branches[-1].rating_a == 320
    got = found.sources[-1]
    assert (got.p_kw, got.rating_kw, got.energy_kwh, got.capacity_kwh) == ((-100,), 300, 800, 1800)
    assert read(dump_native(found), "own.json") == found


def test_the_columns_of_pandapower_2(network):
    tap = {"tap_side": "hv", "tap_pos": 2, "tap_neutral": 0, "tap_step_percent": 2.5}
    trafo = [{**TRAFO, **tap, "vk_percent": 6, "tap_phase_shifter": False}]
    found = network(trafo=trafo, bus_geodata=[{"x": 1, "y": 2}])
    assert (found.branches[-1].tap, found.buses[0].xy) == (1.05, (1, 2))
    load = network(load=[{"bus": 0, "p_mw": 1, "const_z_percent": 40}]).loads[0]
    assert load.response.zip_p == load.response.zip_q == (0.4, 0, 0.6)


def test_the_characteristics_and_controllers_of_pandapower_2(network):
    def saved(kind, **attributes):
        return [{"object": {"_class": kind, "_object": json.dumps(attributes)}}]

    tap = {"tap_side": "hv", "tap_pos": 1, "tap_neutral": 0, "tap_min": -2, "tap_max": 2}
    tap |= {"tap_step_percent": 2, "tap_dependent_impedance": True, "vk_percent_characteristic": 0}
    found = network(
        format_version="2.14.0",
        trafo=[{**TRAFO, **tap, "vk_percent": 6, "vkr_percent": 0}],
        characteristic=saved("Characteristic", x_vals=[2, -2], y_vals=[8, 4]),
        controller=saved("DiscreteTapControl", tid=0, vm_lower_pu=1.0, vm_upper_pu=1.04),
    )
    assert (found.branches[-1].tap, found.branches[-1].x_ohm) == (1.02, ((28,),))
    (regulator,) = found.regulators
    assert (regulator.tap_side, regulator.v_pu, regulator.step_pu) == ("from", 1.02, 0.02)


def test_no_plan_closes_a_disconnector_or_a_switched_line_that_is_out_of_service(network):
    found = network(
        line=[{"name": "L", "from_bus": 0, "to_bus": 1, "in_service": False, **LINE}],
        switch=[{"bus": 0, "element": 0, "et": "l", "type": "DS"}],
    )
    assert [(s.id, s.closed, s.controlled) for s in found.switches] == [
        ("0", True, False),
        ("L", False, False),
    ]


def test_what_has_no_model_is_named(network):
    found = network(xward=[{"name": "W"}], dcline=[{"name": None}], res_bus=[{"vm_pu": 1}])
    assert found.notes == ("left out, as there is no model for it here: xward 0 ('W'), dcline 0",)


def test_no_module_that_the_file_names_is_imported(network, tmp_path, monkeypatch):
    (tmp_path / "site_control.py").write_text("class Control: ...")
    monkeypatch.syspath_prepend(tmp_path)
    named = {"_module": "site_control", "_class": "Control", "_object": "{}"}
    found = network(controller=[{"object": named}], extra=named)
    assert "controller 0" in found.notes[0]
    assert "site_control" not in sys.modules


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bus": []}, "bus: the network has no buses"),
        ({"f_hz": None}, "f_hz: expected a frequency, found None"),
        ({"format_version": "4.0.0"}, "format_version: the file is version 4, and this"),
        ({"version": 1.6}, "version: the file is from before pandapower 2.0, which is too old"),
        ({"bus": {"vn_kv": {"0": 20}}}, "version: the file is from before pandapower 2.0"),
        ({"load": [{"bus": 0, "p_kw": 1}]}, "p_kw: the file is from before pandapower 2.0"),
        (
            {
                "trafo": [
                    {
                        **TRAFO,
                        "tap_pos": 1,
                        "tap_dependency_table": True,
                        "id_characteristic_table": 3,
                    }
                ]
            },
            "trafo 0: id_characteristic_table: trafo_characteristic_table has no step 1 for id 3",
        ),
        ({"load": 3}, "load: expected a table"),
        ({"load": {"_class": "DataFrame", "_object": "{"}}, "load: column 2"),
        ({"load": {"_class": "DataFrame", "_object": "{}"}}, "load: expected a table with columns"),
        ({"load": [{"bus": 9, "p_mw": 1}]}, "load 0: bus: there is no bus 9"),
        ({"load": [{"name": "x", "bus": 0}]}, "load 0 ('x'): p_mw: a number is required"),
        ({"load": [{"bus": 0, "p_mw": "1,5"}]}, "load 0: p_mw: expected a number, found '1,5'"),
        ({"load": [{"bus": 0, "p_mw": 10**400}]}, "load 0: p_mw: expected a number"),
        ({"load": [{"bus": 0, "in_service": "no"}]}, "load 0: in_service: expected true or false"),
        ({"switch": [{"bus": 2, "element": 0, "et": "l"}]}, "switch 0: bus: bus 2 ('C') is not an"),
        ({"switch": [{"bus": 0, "element": 0, "et": "x"}]}, "switch 0: et: expected one of"),
        ({"trafo": [{**TRAFO, "vk_percent": 0.5}]}, "trafo 0: vk_percent: cannot be 0 or less"),
        ({"trafo": [{**TRAFO, "vk_percent": 1e200}]}, "trafo 0: a figure is too large"),
    ],
)
def test_refusals(refusal, changes, message):
    assert refusal(file(**changes), "net.json").startswith(message)


def test_one_table_is_not_a_network(refusal):
    message = refusal(json.dumps(frame([{"vn_kv": 20}])), "bus.json")
    assert message == "_class: expected 'pandapowerNet', found 'DataFrame'"
