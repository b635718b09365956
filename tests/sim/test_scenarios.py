"""Tests the bundled scenarios, and how `gridmend simulate` reads scenarios and settings."""

import pytest

from gridmend.cli import main
from gridmend.cli.simulate import load_field
from gridmend_contracts import InputError
from gridmend_sim.broker import Broker
from gridmend_sim.scenarios import bundled_scenarios
from gridmend_sim.wire import Wire
from support.simulator import site

NETWORK = 'network = "baran-wu-33"\n'
# The grid is lost or absent in the first three, and the others end with a shed's release.
NO_LOCKOUT = {"blackout", "long-outage", "microgrids"}
NO_LOCKOUT |= {"load-shed", "underfrequency", "undervoltage"}


@pytest.mark.parametrize("name", sorted(bundled_scenarios().keys() - NO_LOCKOUT))
def test_each_bundled_fault_ends_in_a_lockout_if_nobody_helps(name):
    field, *_ = load_field(name)
    field.advance(60)
    assert field.events_left == 0
    assert any(device.lockout for device in field.devices.values())


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('network = "nowhere"', "network: nowhere: neither a file nor a bundled network"),
        (NETWORK + "reclose = [1]", "reclose: unknown field"),
        (
            NETWORK + 'events = [{at_s = 1, kind = "fault", element = "bus:99"}]',
            "events[0].element: the network has no bus '99'",
        ),
        (
            NETWORK + 'events = [{at_s = 1, kind = "clock", controller = "x", offset_s = 1}]',
            "events[0].controller: the network has no controller 'x'",
        ),
        (
            NETWORK + 'events = [{at_s = 1, kind = "sensor", switch = "7-8"}]',
            "events[0].sensor: give at least one of",
        ),
        (
            NETWORK + 'events = [{at_s = -1, kind = "stuck", switch = "7-8"}]',
            "events[0].stuck.at_s: Input should be greater than or equal to 0",
        ),
    ],
)
def test_a_bad_scenario_gets_one_message_with_file_place_and_cause(tmp_path, text, said):
    path = tmp_path / "bad.toml"
    path.write_text(text)
    with pytest.raises(InputError) as caught:
        load_field(str(path))
    assert str(caught.value).startswith(f"{path}: {said}")


def test_an_unknown_name_lists_the_bundled_ones():
    with pytest.raises(InputError, match=r"neither a file nor a bundled scenario \(backfeed, "):
        load_field("storm")


def test_simulate_takes_the_network_overlay_and_limits_of_the_services_configuration(
    tmp_path, monkeypatch
):
    fields = []

    async def run(wire):
        fields.append(wire._field)

    monkeypatch.setattr(Wire, "run", run)
    (tmp_path / "mine.json").write_text(site().model_dump_json())
    (tmp_path / "more.toml").write_text("loads.c.min_kw = 20")
    (config := tmp_path / "site.toml").write_text(
        'site = "x"\nnetwork = "mine.json"\noverlay = "more.toml"\nv_min = 0.8\nmode = "auto"'
    )
    (path := tmp_path / "played.toml").write_text(
        NETWORK + 'events = [{at_s = 1, kind = "controller", controller = "c", online = false}]'
    )
    flags = ["--config", str(config), "--v-max", "1.2", "--force"]  # It looks for no broker.
    assert main(["simulate", str(path), *flags]) == 0
    (field,) = fields
    assert field.stations["c"].loads == ["c"]
    assert {(-low, high) for low, high, _ in field.plant.allowed(True).buses} == {(0.8, 1.2)}


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--network", "nowhere"], "network: nowhere: neither a file nor a bundled network"),
        (["--network", "ieee13"], "events[0].element: the network has no bus '8'"),
        (["--v-min", "1.5"], "v_min_pu is above v_max_pu"),
    ],
)
def test_settings_that_do_not_fit_the_scenario_are_refused(flags, said, capsys):
    with Broker() as broker:
        assert main(["simulate", "one-fault", "--site", "x", "--broker", broker.url, *flags]) == 2
    assert said in capsys.readouterr().err
