import json
import signal
import subprocess
import sys

import pytest

from gridmend.cli import main
from support.live import PREFIX, Service, until

RESTORATION = ["open 7-8", "open 8-9", "close 1-2", "close 12-22"]


@pytest.mark.parametrize("version", ["3.1.1", "5"])
def test_a_fault_is_isolated_and_supply_restored(broker, field, tmp_path, version):
    if version == "5" and broker.kind != "mosquitto":
        pytest.skip("the embedded broker has no MQTT 5")
    with Service(tmp_path, broker.url, "--mqtt-version", version) as service:
        service.await_ready()
        for _ in range(50):
            field.client.publish(PREFIX + "switch/7-8/state", b"{", qos=1)
        field.send("load/5/measurement", retain=False, p_kw=10)
        field.trip("1-2")
        field.fault("bus:8")
        field.obey(4)
        plan = field.await_plan("done")
        assert (field.operations, plan["served_kw"], plan["proven"]) == (RESTORATION, 3515, True)

        assert service.get("/healthz")[0] == 200
        assert service.metric("gridmend_load_served_watts") == 3_515_000
        assert service.metric('gridmend_commands_total{action="close"}') == 2
        assert service.metric('gridmend_messages_total{kind="measurement"}') == 1
        assert service.metric('gridmend_messages_rejected_total{reason="malformed"}') == 50

        [worker] = service.workers()
        service.process.send_signal(signal.SIGTERM)
        assert service.process.wait() == 0
        until(lambda: field.last["status"]["state"] == "offline")
        assert not worker.is_running()
    events = [json.loads(line)["event"] for line in service.log().splitlines()]
    assert events.count("message ignored") == 1
    assert main(["replay", "--state-dir", str(service.state_dir)]) == 0


@pytest.mark.parametrize(("flag", "asked"), [("advise", "auto"), ("auto", "advise")])
def test_a_restart_takes_the_more_cautious_of_the_flag_and_the_operator(
    broker, field, tmp_path, flag, asked
):
    with Service(tmp_path, broker.url, "--mode", flag) as service:
        service.await_ready()
        assert main(["mode", asked, "--site", "t", "--broker", broker.url]) == 0
        service.process.terminate()
        service.process.wait()
    with Service(tmp_path, broker.url, "--mode", flag) as service:
        service.await_ready()
        assert service.metric('gridmend_mode{mode="advise"}') == 1


def test_an_operator_approves_from_the_command_line(broker, field, tmp_path, capsys):
    def run(*words):
        code = main([*words, "--site", "t", "--broker", broker.url])
        return code, capsys.readouterr().out

    field.send("request", request_id="left", action="mode", mode="auto")
    field.send("switch/7-8/command", command_id="left", action="open").wait_for_publish()
    field.commands.get()
    with Service(tmp_path, broker.url, "--mode", "advise") as service:
        service.await_ready()
        field.trip("1-2")
        field.fault("bus:8")
        plan_id = field.await_plan("proposed")["plan_id"]
        assert field.commands.empty()
        assert f"plan {plan_id}: proposed, serves 3,515.0 kW" in run("status")[1]
        assert run("approve", "1.1")[0] == 1
        assert run("approve", plan_id) == (0, f"plan {plan_id} is approved\n")
        field.obey(4)
        assert field.operations == RESTORATION
        assert run("reset", "switch:1-2") == (1, "refused: nothing is latched at switch:1-2\n")
        assert run("mode", "off")[0] == 0
        until(lambda: field.last["status"]["mode"] == "off")


def test_a_second_instance_cannot_also_command(broker, field, tmp_path):
    with Service(tmp_path / "first", broker.url) as first:
        first.await_ready()
        status = until(lambda: field.last["status"]["state"] == "ready" and field.last["status"])
        with Service(tmp_path / "first", broker.url, "--site", "other") as same_folder:
            assert same_folder.process.wait() == 2
            assert "another gridmend is using this state folder" in same_folder.log()
        with Service(tmp_path / "second", broker.url) as same_site:
            assert same_site.process.wait() == 1
            assert "another instance commands this site" in same_site.log()
        field.trip("1-2")
        field.fault("bus:8")
        field.obey(4)
        field.await_plan("done")
        assert field.commands.empty()
        assert field.last["status"] == status


def test_an_instance_that_was_frozen_gives_way_to_its_successor(mosquitto, broker, field, tmp_path):
    with Service(tmp_path / "old", broker.url) as old:
        old.await_ready()
        old.process.send_signal(signal.SIGSTOP)
        with Service(tmp_path / "new", broker.url) as new:
            new.await_ready()
            old.process.send_signal(signal.SIGCONT)
            assert old.process.wait() == 1
            epoch = new.metric("gridmend_epoch")
            until(lambda: [field.last["status"][k] for k in ("state", "epoch")] == ["ready", epoch])


def test_a_late_status_from_an_earlier_instance_does_not_stand(broker, field, tmp_path):
    with Service(tmp_path, broker.url) as service:
        service.await_ready()
        until(lambda: field.last.get("status", {}).get("state") == "ready")
        own = field.last.pop("status")
        field.send("status", **own | {"epoch": own["epoch"] - 1, "instance": "earlier"})
        until(lambda: field.last.get("status") == own)


def test_the_daemon_imports_no_simulator_and_no_heavy_library():
    code = "import sys, gridmend.cli.serve, gridmend.runtime.daemon; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "aiomqtt" in loaded.split()
    assert not {"gridmend_sim", "opendssdirect", "cvxpy", "amqtt"} & set(loaded.split())


def test_the_simulator_keeps_off_a_site_whose_controllers_are_online(broker, field, capsys):
    field.send("controller/1-2/status", online=True).wait_for_publish()
    assert main(["simulate", "one-fault", "--site", "t", "--broker", broker.url]) == 2
    assert "controller/1-2/status: a controller is online" in capsys.readouterr().err
