"""The service against a real Mosquitto that drops messages, or denies them."""

import asyncio
import json
import signal
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest

from gridmend.cli import main
from gridmend.control import events
from gridmend.runtime.broker.access import AccessMonitor
from gridmend.runtime.broker.client import connector
from gridmend.runtime.config import Connection
from gridmend.runtime.protocols.native.repairs import KEPT
from gridmend.runtime.protocols.routing import Adapters
from support.edge import MAPPING
from support.live import PREFIX, Controllers, Mosquitto, Service, until

pytestmark = pytest.mark.usefixtures("mosquitto")
ALL = "topic readwrite #\n"
NO_COMMANDS = f"{ALL}topic deny {PREFIX}switch/+/command\ntopic deny {PREFIX}request\n"


@pytest.fixture
def site(tmp_path, feeder):
    """Starts a broker and the controllers. `serve` starts the service."""

    def start(*options, acl=None):
        broker = stack.enter_context(Mosquitto(tmp_path, *options, acl=acl))
        field = stack.enter_context(Controllers(feeder().network, broker.port))
        return broker, field, partial(serve, broker)

    def serve(broker, *flags):
        return stack.enter_context(Service(tmp_path, broker.url, *flags))

    with ExitStack() as stack:
        yield start


@pytest.fixture
def doctor(tmp_path, capsys):
    def run(broker, listen_s=0.01):
        words = ["doctor", "--network", "baran-wu-33", "--site", "t", "--broker", broker.url]
        words += ["--state-dir", tmp_path / "none", "--listen", listen_s, "--json"]
        capsys.readouterr()
        return main([*map(str, words)]), capsys.readouterr().out

    return run


def problems(field):
    return " ".join(field.last.get("status", {}).get("problems", ()))


def restore(field):
    field.obey(4)
    assert field.await_plan("done")["served_kw"] == 3515


def test_a_fault_behind_a_heap_of_repairs_is_seen_and_the_heap_is_cleared(site, doctor):
    broker, field, serve = site()
    for n in range(1100):
        field.send(f"fault/old{n}", element="bus:30", active=False)
    field.trip("1-2")
    field.fault("bus:8").wait_for_publish()
    said = doctor(broker)[1]
    assert "bus:8, at bus:8" in said and "repaired faults that are retained: 1,100" in said
    serve()
    restore(field)
    until(lambda: len(broker.retained("fault/+")) == KEPT + 1)
    assert {f"{PREFIX}fault/bus:8", f"{PREFIX}fault/old1099"} <= {*broker.retained("fault/+")}


def test_it_is_not_ready_while_retained_messages_are_missing(site):
    _, field, serve = site("max_inflight_bytes 2000", "max_queued_bytes 2000")
    field.send("fault/long", element="bus:8", active=True, note="x" * 5000).wait_for_publish()
    service = serve()
    until(lambda: "drops some of its retained" in problems(field))
    assert field.last["status"]["state"] == "starting"
    assert "drops some of its retained" in service.get("/readyz")[1]


def test_a_fault_that_a_full_queue_drops_is_fetched(site):
    _, field, serve = site()
    service = serve()
    service.await_ready()
    service.process.send_signal(signal.SIGSTOP)
    for _ in range(1200):
        field.report("17-18")
    field.trip("1-2")
    field.fault("bus:8").wait_for_publish()
    service.process.send_signal(signal.SIGCONT)
    restore(field)


def test_denied_commands_are_named_and_no_switch_is_blamed(site, doctor, capsys):
    broker, field, serve = site(acl=NO_COMMANDS)
    service = serve("--ack-timeout", "0.5")
    until(lambda: f"denies publishing to {PREFIX}switch/+/command" in problems(field))
    assert service.metric("gridmend_broker_problems") == 1 and "denies publishing" in service.log()
    code, said = doctor(broker)
    assert code == 1 and "publishing is denied" in said
    for version, cause in (("5", "denies publishing to"), ("3.1.1", "the request was denied")):
        words = ["--site", "t", "--broker", broker.url, "--mqtt-version", version]
        if version == "3.1.1":
            field.trip("1-2")
            field.fault("bus:8")
        assert main(["mode", "auto", *words]) == 1 and cause in capsys.readouterr().err
    until(lambda: service.metric("gridmend_devices_unreached") > 1)
    assert not field.last["status"]["latched"]

    def is_restored():
        field.obey(not field.commands.empty())
        return [field.last["plan"][name] for name in ("state", "served_kw")] == ["done", 3515]

    broker.reload(ALL)
    until(is_restored)
    until(lambda: not problems(field))
    assert not field.last["status"]["latched"]


def least_list(*commands):
    """What the first release needed, and no more. It reads none of its own commands."""
    rules = ["user gridmend", *(f"topic write {PREFIX}switch/{c}/command" for c in commands)]
    rules += [f"topic write {PREFIX}{name}" for name in ("plan", "status", "reply", "claim")]
    reads = ("+/+/state", "+/+/measurement", "+/+/status", "fault/+", "request", "status", "claim")
    return ALL + "\n".join([*rules, *(f"topic read {PREFIX}{name}" for name in reads)]) + "\n"


@pytest.mark.parametrize("commands", [["+"], ["7-8", "8-9", "1-2", "12-22"]], ids=["all", "named"])
def test_an_access_list_for_the_first_release_goes_on_working(site, commands):
    _, field, serve = site(acl=least_list(*commands))
    service = serve("--username", "gridmend")
    service.await_ready()
    if len(commands) > 1:
        until(lambda: "gridmend-probe" in problems(field))
    field.trip("1-2")
    field.fault("bus:8")
    restore(field)
    until(lambda: not problems(field))
    assert len(commands) > 1 or '"kind": "problem"' not in service.log()


@pytest.mark.parametrize(
    ("name", "state"), [("load/+/measurement", "ready"), ("fault/+", "starting")]
)
def test_a_refused_subscription_is_named(site, doctor, tmp_path, name, state):
    plugins = [*Path("/usr/lib").glob("**/mosquitto_dynamic_security.so")]
    plugin = plugins[0] if plugins else pytest.skip("this needs Mosquitto's dynamic security")
    kinds = ("publishClientSend", "publishClientReceive", "subscribe", "unsubscribe")
    denial = {"acltype": "subscribeLiteral", "topic": PREFIX + name, "allow": False}
    security = {
        "defaultACLAccess": dict.fromkeys(kinds, True),
        "anonymousGroup": "all",
        "groups": [{"groupname": "all", "roles": [{"rolename": "limited"}]}],
        "roles": [{"rolename": "limited", "acls": [denial]}],
        "clients": [],
    }
    (tmp_path / "security.json").write_text(json.dumps(security))
    options = f"plugin {plugin}", f"plugin_opt_config_file {tmp_path / 'security.json'}"
    broker, field, serve = site(*options)
    serve()
    wanted = f"refuses a subscription to {PREFIX}{name}"
    until(lambda: wanted in problems(field) and field.last["status"]["state"] == state)
    code, said = doctor(broker)
    assert code == 1 and "subscriptions refused" in said


@pytest.mark.parametrize("denied", ["+", "7-8"])
def test_a_broker_with_no_mqtt_5_is_found_out_by_its_silence(tmp_path, feeder, denied):
    complaints, fed, topic = {}, [], f"{PREFIX}switch/7-8/command"

    async def watch(url):
        connect = connector(Connection(site="t", broker=url))
        probes = Adapters("t", feeder().network).probes()
        access = AccessMonitor(probes, PREFIX + "plan", complaints.__setitem__, fed.append)
        task = asyncio.create_task(access.run(lambda protocol=None, **rest: connect(**rest)))
        await asyncio.to_thread(until, lambda: len(complaints) == len(probes))
        async with connect() as client:
            access.expect_command("switch:7-8", topic, b"{}")
            await client.publish(topic, b"{}", qos=1)
        await asyncio.to_thread(until, lambda: fed)
        task.cancel()

    with Mosquitto(tmp_path, acl=f"{ALL}topic deny {PREFIX}switch/{denied}/command\n") as broker:
        asyncio.run(watch(broker.url))
    assert fed[0] == events.Undelivered("switch:7-8")
    assert sum("does not pass on" in (text or "") for text in complaints.values()) == (
        denied == "+"
    )


def test_a_denied_sparkplug_state_is_named(site, tmp_path):
    (tmp_path / "mapping.toml").write_text(MAPPING)
    _, field, serve = site(acl=f"{ALL}topic deny spBv1.0/STATE/#\n")
    serve("--sparkplug-file", tmp_path / "mapping.toml", "--ack-timeout", "1")
    until(lambda: "published to spBv1.0/STATE/gridmend-yard" in problems(field))


def test_the_doctor_times_a_will(site, doctor):
    assert "a will takes" in (said := doctor(site()[0], 8.5)[1]) and "takes over" not in said


def test_an_acknowledgement_never_hides_a_cancellation(broker):
    async def publish_for_ever(client):
        while True:
            await client.publish("t", b"", qos=1)

    async def cancel_at_every_moment():
        async with connector(Connection(site="t", broker=broker.url))() as client:
            for turns in range(200):
                task = asyncio.create_task(publish_for_ever(client))
                for _ in range(turns):
                    await asyncio.sleep(0)
                task.cancel()
                await asyncio.wait([task], timeout=10)
                assert task.cancelled()

    asyncio.run(cancel_at_every_moment())
