import asyncio
import os
import secrets
import signal
import socket

import pytest

from gridmend.runtime.monitoring.systemd import keep_informed
from support.live import PATIENCE_S, Service


@pytest.fixture
def manager():
    name = f"gridmend-test-{secrets.token_hex(8)}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"\0{name}")
        listener.settimeout(PATIENCE_S)
        yield listener, {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "200000"}


def test_the_service_says_ready_pings_without_a_broker_and_says_stopping(manager, broker, tmp_path):
    def until_told(text):
        while text not in listener.recv(999).decode().splitlines():
            pass

    listener, variables = manager
    with Service(tmp_path, broker.url, env=os.environ | variables) as service:
        until_told("READY=1")
        assert service.get("/readyz")[0] == 200
        broker.kill()
        until_told("STATUS=no link to the broker")
        until_told("WATCHDOG=1")
        service.process.send_signal(signal.SIGTERM)
        until_told("STOPPING=1")
        assert service.process.wait() == 0


@pytest.mark.parametrize("odd", [{"WATCHDOG_PID": "0"}, {"WATCHDOG_USEC": "soon"}])
def test_a_watchdog_that_is_not_ours_gets_no_ping(manager, odd):
    async def run():
        task = asyncio.create_task(keep_informed(variables | odd, lambda: "starting"))
        await asyncio.sleep(0.01)
        task.cancel()

    listener, variables = manager
    asyncio.run(run())
    assert [listener.recv(99), listener.recv(99)] == [b"STATUS=starting", b"STOPPING=1"]
