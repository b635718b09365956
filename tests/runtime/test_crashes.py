"""Real processes, killed at each step of a sequence."""

import pytest

from gridmend.cli import main
from support.live import Service, until

RESTORATION = ["open 7-8", "open 8-9", "close 1-2", "close 12-22"]
RETURN = ["close 7-8", "open 12-22", "close 8-9"]


def kill_service(service, _broker, _field):
    service.kill()
    return service.start


def kill_worker(service, _broker, _field):
    until(service.workers, "a worker")[0].kill()
    return lambda: None


def kill_broker(_service, broker, field):
    field.client.loop_stop()
    broker.kill()
    return lambda: (broker.start(), field.connect())


@pytest.mark.parametrize(
    ("kill", "command_is"),
    [
        (kill_service, "obeyed"),
        (kill_service, "lost"),
        (kill_worker, "obeyed"),
        (kill_broker, "obeyed"),
        (kill_broker, "lost"),
    ],
)
def test_no_event_is_lost_and_no_operation_repeated(
    mosquitto, broker, field, tmp_path, kill, command_is
):
    obeyed = command_is == "obeyed"
    with Service(tmp_path, broker.url, "--return-delay", "0", "--ack-timeout", "1") as service:
        service.await_ready()
        epoch = service.metric("gridmend_epoch")
        revive = kill(service, broker, field)
        field.trip("1-2")  # While it is down.
        field.fault("bus:8")
        revive()
        for _ in RESTORATION:
            command = field.next_command()
            revive = kill(service, broker, field)
            if not obeyed:
                revive()
                command = field.next_command()
            field.operate(*command)
            field.report(command[0])
            if obeyed:
                revive()
        service.await_ready()
        until(lambda: service.metric("gridmend_load_served_watts") == 3_515_000)
        field.fault("bus:8", active=False)
        field.obey(len(RETURN))
        until(lambda: service.metric("gridmend_event_open") == 0)
        assert field.operations == RESTORATION + RETURN
        assert field.commands.empty()
        assert service.metric("gridmend_switches_latched") == 0
        assert (service.metric("gridmend_epoch") > epoch) == (kill is kill_service)
    assert main(["replay", "--state-dir", str(service.state_dir)]) == 0
