"""A throwaway MQTT broker on loopback, in its own process, for the demo and for tests."""

import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections import deque
from pathlib import Path
from typing import Literal, Self

Kind = Literal["mosquitto", "embedded"]

HOST = "127.0.0.1"
START_TIMEOUT_S = 60.0


class BrokerError(RuntimeError):
    """The broker could not be started."""


_recent_ports: deque[int] = deque(maxlen=100)


def free_port() -> int:
    """Returns a TCP port that is free on loopback.

    The last 100 ports returned are skipped, because their callers may not have bound them yet.
    """
    while True:
        with socket.socket() as probe:
            probe.bind((HOST, 0))
            port = int(probe.getsockname()[1])
        if port not in _recent_ports:
            _recent_ports.append(port)
            return port


def find_mosquitto() -> str | None:
    """Returns the path of the Mosquitto program, or None if it is not installed."""
    # Debian installs it in /usr/sbin, which an ordinary user's PATH leaves out.
    return shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")


class Broker:
    """An MQTT broker in a child process.

    The broker is Mosquitto if that is installed and amqtt otherwise, unless `kind` chooses one.
    """

    def __init__(self, kind: Kind | None = None) -> None:
        self.kind: Kind = kind or ("mosquitto" if find_mosquitto() else "embedded")
        self.port = free_port()
        self.url = f"mqtt://{HOST}:{self.port}"
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start(self) -> None:
        """Starts the broker, and returns once it accepts connections.

        After `kill`, the broker starts on the same port with no retained messages.
        """
        if self._process is not None:
            raise BrokerError("the broker is already running")
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as log:
            command = self._command(Path(folder))
            self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log)
            try:
                if not _comes_up(self._process, self.port):
                    log.seek(0)
                    said = log.read().decode(errors="replace").strip()[-1000:]
                    raise BrokerError(f"the {self.kind} broker did not start: {said}")
            except BaseException:
                self.kill()
                raise

    def kill(self) -> None:
        """Ends the broker abruptly, as a crash would. Retained messages are lost."""
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
            self._process = None

    def _command(self, folder: Path) -> list[str]:
        if self.kind == "embedded":
            return [sys.executable, "-m", "gridmend_sim.embedded_broker", str(self.port)]
        program = find_mosquitto()
        if program is None:
            raise BrokerError("mosquitto is not installed")
        config = folder / "mosquitto.conf"
        config.write_text(
            f"listener {self.port} {HOST}\n"
            "allow_anonymous true\n"
            "set_tcp_nodelay true\n"
            "max_queued_messages 200000\n"
        )
        return [program, "-c", str(config)]


def _comes_up(process: subprocess.Popen[bytes], port: int) -> bool:
    deadline = time.monotonic() + START_TIMEOUT_S
    while process.poll() is None and time.monotonic() < deadline:
        try:
            socket.create_connection((HOST, port), timeout=1).close()
        except OSError:
            time.sleep(0.01)
        else:
            return True
    return False
