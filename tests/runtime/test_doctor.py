import json
import sys
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import pytest

from gridmend.cli import main
from gridmend.runtime.journal.store import open_journal
from gridmend.runtime.protocols.sparkplug.payload import require_protobuf
from gridmend_sim.broker import free_port
from support.edge import MAPPING, Gateway
from support.live import PREFIX


@pytest.fixture
def doctor(broker, tmp_path, capsys):
    def run(*flags):
        words = ["doctor", "--network", "baran-wu-33", "--site", "t", "--broker", broker.url]
        words += ["--state-dir", tmp_path / "state", "--listen", "0.5", "--json", *flags]
        code, (out, err) = main([*map(str, words)]), capsys.readouterr()
        if code == 2:
            return code, err
        findings = json.loads(out)["findings"]
        assert all(finding["advice"] for finding in findings if finding["level"] != "ok")
        return code, {f["text"].partition(":")[0]: f for f in findings if f["level"] != "ok"}

    return run


@contextmanager
def repeating(action):
    def repeat():
        while not done.wait(0.1):
            action()

    done, thread = threading.Event(), threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def test_a_sound_site_passes_and_is_left_as_it_was(mosquitto, doctor, field, tmp_path):
    heard = []
    for switch in field.closed:
        field.send(f"controller/{switch}/status", online=True).wait_for_publish()
    field.client.on_message = lambda _client, _data, message: heard.append(message)
    field.client.subscribe("#")
    with repeating(lambda: field.report("1-2")):
        code, found = doctor()
    assert code == 0 and {finding["check"] for finding in found.values()} <= {"broker"}
    assert {m.topic for m in heard if not m.retain} == {
        PREFIX + "reply",
        PREFIX + "switch/gridmend-probe/command",
        PREFIX + "switch/1-2/state",
    }
    assert not (tmp_path / "state").exists()


def test_a_misspelt_tag_fails(mosquitto, doctor, field):
    field.send("switch/7-8/state", position="closed", hotline=True, rssi=-70).wait_for_publish()
    code, found = doctor()
    topic = PREFIX + "switch/7-8/state"
    assert code == 1
    assert found["fields that look misspelt"]["items"] == [f"{topic}: 'hotline', for 'hot_line'?"]
    assert found["fields that the service ignores"]["items"] == [f"{topic}: 'rssi'"]


def test_what_is_wrong_in_the_field_is_listed(mosquitto, doctor, field):
    def report_late():
        ts = (datetime.now(UTC) - timedelta(seconds=30)).isoformat()
        field.send("switch/2-3/state", ts=ts, position="closed")

    field.client.publish(PREFIX + "switch/7-8/state", b"", qos=1, retain=True)
    field.send("switch/8-9/state", position="ajar")
    field.send("switch/SW99/state", position="open")
    field.send("controller/1-2/status", online=False)
    field.send("switch/1-2/command", action="open").wait_for_publish()
    with repeating(report_late):
        code, found = doctor()
    assert code == 1
    assert found["switches that have not reported"]["items"] == ["switch:7-8", "switch:8-9"]
    assert found["controllers that are offline"]["items"] == ["1-2"]
    for text, item in {
        "heard, but not in the model": "switch/SW99/state",
        "messages that the service would reject": "switch/8-9/state (position: ",
        "retained messages that do not belong": "switch/1-2/command",
        "clocks that are wrong": "s behind",
    }.items():
        [said] = found[text]["items"]
        assert item in said
    assert found["clocks that are wrong"]["level"] == "fail"


def test_sparkplug_is_overheard(mosquitto, doctor, field, feeder, tmp_path):
    (tmp_path / "m.toml").write_text(MAPPING)
    node = Gateway(feeder().network, field.client.publish, lambda: time.time() + 3)
    node.will()
    node.values["spare"] = node.values.pop("7-8")
    del node.values["8-9"]["Lockout"]
    with repeating(node.birth):
        code, found = doctor("--sparkplug-file", tmp_path / "m.toml")
    assert code == 1
    for text, item in {
        "heard, but not in the model": "Sparkplug yard/gateway/spare",
        "Sparkplug nodes and devices that were not heard": "yard/gateway/7-8",
        "births that do not fit the mapping": "switch:8-9: metric 'Lockout' is not in the birth",
        "clocks that are wrong": "s ahead",
    }.items():
        [said] = found[text]["items"]
        assert item in said


def test_the_broker_the_folder_and_the_extras_are_checked(doctor, tmp_path, monkeypatch):
    (tmp_path / "m.toml").write_text(MAPPING)
    (tmp_path / "state").mkdir()
    open_journal(tmp_path / "state", 1e6).write([], {"site": "other"})
    require_protobuf.cache_clear()
    monkeypatch.setitem(sys.modules, "google.protobuf.descriptor_pb2", None)
    nowhere = f"mqtt://127.0.0.1:{free_port()}"
    code, found = doctor("--broker", nowhere, "--sparkplug-file", tmp_path / "m.toml")
    assert code == 1
    assert [finding["check"] for finding in found.values()] == ["extras", "state", "broker"]


def test_bad_input_exits_2(doctor, tmp_path):
    code, said = doctor("--sparkplug-file", tmp_path / "none.toml")
    assert code == 2 and "none.toml: No such file" in said
