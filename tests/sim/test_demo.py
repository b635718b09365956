"""The demo as a user runs it, with the real service."""

import signal
import subprocess
import sys

import psutil
import pytest

from support.balanced_networks import TIED

DEMO = [sys.executable, "-m", "gridmend", "demo"]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ([], "Restored: 3,515 of 3,715 kW"),
        (["unreported"], "Restored: 3,595 of 3,715 kW"),
        (["stuck-switch"], "Restored: 3,315 of 3,715 kW"),
        (["repair"], "Restored: 3,715 of 3,715 kW"),
        (["several-faults"], "Restored: "),
        (["unbalanced"], "Restored: 1,835 of 3,490 kW"),
        (["cable-fault"], "Restored: 2,453 of 3,466 kW"),
    ],
)
def test_bundled_scenarios_are_restored(arguments, said):
    done = subprocess.run([*DEMO, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "trips and locks out" in done.stdout and said in done.stdout


def test_the_service_waits_for_a_tap_before_it_brings_the_load_back():
    done = subprocess.run([*DEMO, "regulated"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.index("creg1a moves to tap +5") < done.stdout.index("sw1 closes")
    assert "Restored: 3,130 of 3,490 kW" in done.stdout


def test_islands_carry_a_blackout_and_rejoin_the_grid():
    done = subprocess.run([*DEMO, "blackout"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    for said in ("starts an island", "rejoined with synchronism check", "3,490 of 3,490 kW, "):
        assert said in done.stdout
    assert len(done.stdout.splitlines()) < 120


def test_clouds_break_the_deterministic_plan_and_not_the_robust_one():
    done = subprocess.run([*DEMO, "clouds"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    deterministic, robust = done.stdout.split("The robust plan")
    assert "a limit was broken: undervoltage" in deterministic and "no limit was broken" in robust


def test_a_run_curtails_a_load_whatever_the_users_own_site_is_set_to(tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDMEND_CA_FILE", "ca.pem")
    (tmp_path / "tied.json").write_text(TIED.model_dump_json())
    (path := tmp_path / "played.toml").write_text(
        'network = "tied.json"\n'
        'events = [{at_s = 0.5, kind = "fault", element = "bus:a"}]\n'
        'runs = [{description = "By chance", method = "chance"}]'
    )
    done = subprocess.run([*DEMO, path], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Curtailed: load c to 29" in done.stdout and "no limit was broken" in done.stdout


def test_a_critical_load_that_stays_dark_fails_the_demo(tmp_path):
    (weak := tmp_path / "weak.toml").write_text("reserve = 0.6")
    done = subprocess.run([*DEMO, "microgrids", "--overlay", weak], capture_output=True, text=True)
    assert done.returncode == 1 and "islands left critical load 675 dark" in done.stderr


def test_a_fault_that_stays_fed_fails_the_demo(tmp_path):
    path = tmp_path / "busbar.toml"
    path.write_text('network = "baran-wu-33"\nevents = [{at_s=0, kind="fault", element="bus:1"}]')
    done = subprocess.run([*DEMO, path], capture_output=True, text=True)
    assert done.returncode == 1 and "The demo failed" in done.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_no_process_behind(number):
    with subprocess.Popen([*DEMO, "--stay"], stdout=subprocess.PIPE, text=True) as demo:
        try:
            assert any("locks out" in line for line in demo.stdout)
            children = psutil.Process(demo.pid).children()
        finally:
            demo.send_signal(number)
            demo.communicate()
    assert (demo.returncode, len(children)) == (128 + number, 2)
    assert not any(child.is_running() for child in children)
