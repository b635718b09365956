"""Starts the real service for the demo, in a process of its own and with short timers."""

import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from gridmend_contracts.scenario import Run
from gridmend_sim.field import Field

SITE = "demo"
# Far shorter than a utility would set, so that there is little to wait for.
CLOSE_HOLD_S, SETTLE_S, RETURN_DELAY_S, ACK_TIMEOUT_S = 0.3, 0.5, 1.5, 2.0
BRIEF_HOLD_S = 0.1
"""The `close_hold` for a network with load switches, where each load needs its own close."""
STOP_TIMEOUT_S = 10.0
OVERLOAD_DELAY_S = 5.0
_BRISK_S = 0.5  # For the waits that are minutes long in compressed time.
_GRIDMEND = (sys.executable, "-m", "gridmend")


def settings_for(
    field: Field, network: Path, overlay: Path | None, run: Run | None
) -> dict[str, object]:
    """Returns the `gridmend serve` settings for one run of the field's scenario."""
    settings: dict[str, object] = {
        "site": SITE,
        "network": network.resolve(),
        "mode": "auto",
        "close_hold": BRIEF_HOLD_S if field.plant.topology.load_switch else CLOSE_HOLD_S,
        "settle": SETTLE_S,
        "return_delay": RETURN_DELAY_S,
        "ack_timeout": ACK_TIMEOUT_S,
        "overload_delay": OVERLOAD_DELAY_S,
    }
    if overlay:
        settings["overlay"] = overlay.resolve()
    if field.scenario.brief_v_max:
        settings["brief_v_max"] = field.scenario.brief_v_max
    if field.scenario.forecast:
        settings |= {"schedule": "true", "time_scale": field.scenario.time_scale}
        settings |= {"schedule_period": 60 * field.scenario.forecast.period_min}
        settings |= dict.fromkeys(("schedule_budget", "overload_delay", "pickup_delay"), _BRISK_S)
    return settings | (run.settings() if run else {})


class Service:
    """The process of `gridmend serve`, with its output in `log`. It runs in a `with` block."""

    def __init__(
        self,
        given: Mapping[str, object],
        url: str,
        http: str,
        log: Path,
        variables: Mapping[str, str],
    ) -> None:
        self._log, self._state_dir = log, log.parent / "state"
        settings = {**given, "broker": url, "http": http, "state_dir": self._state_dir}
        self._flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
        # The user's own variables are for a real site: its overlay, its certificates, its token.
        own = {name: text for name, text in os.environ.items() if not name.startswith("GRIDMEND_")}
        self._env = own | dict(variables)

    def __enter__(self) -> Self:
        self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self.process.terminate()
        try:
            self.process.wait(STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()

    def crash(self) -> None:
        """Kills the service, and starts it again as a supervisor would."""
        self.process.kill()
        self.process.wait()
        self._start()

    def customer_figures(self) -> list[str]:
        """Returns the lines of `gridmend report` on the customers of the last incident."""
        command = [*_GRIDMEND, "report", f"--state-dir={self._state_dir}"]
        told = subprocess.run(command, capture_output=True, text=True, env=self._env, check=False)
        return [
            line.capitalize()[0] + line[1:] for line in told.stdout.splitlines() if "(CMI)" in line
        ]

    def _start(self) -> None:
        command = [*_GRIDMEND, "serve", *self._flags]
        with self._log.open("ab") as file:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=self._env
            )
