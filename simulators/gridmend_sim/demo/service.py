"""Starts the real service for the demo, in a process of its own and with short timers."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

from gridmend_contracts.scenario import Run
from gridmend_sim.field import Field

SITE = "demo"
# Far shorter than a utility would set, so that there is little to wait for.
CLOSE_HOLD_S, SETTLE_S, RETURN_DELAY_S, ACK_TIMEOUT_S = 0.3, 0.5, 1.5, 2.0
BRIEF_HOLD_S = 0.1
"""The `close_hold` for a network with load switches, where each load needs its own close."""
STOP_TIMEOUT_S = 10.0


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
    }
    if overlay:
        settings["overlay"] = overlay.resolve()
    if field.scenario.brief_v_max:
        settings["brief_v_max"] = field.scenario.brief_v_max
    return settings | (run.settings() if run else {})


@contextlib.contextmanager
def started(
    given: Mapping[str, object], url: str, http: str, log: Path, variables: Mapping[str, str]
) -> Iterator[subprocess.Popen[bytes]]:
    """Runs `gridmend serve` for the length of the `with` block, with its output in `log`."""
    settings = {**given, "broker": url, "http": http, "state_dir": log.parent / "state"}
    command = [sys.executable, "-m", "gridmend", "serve"]
    command += [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    # The user's own variables are for a real site: its overlay, its certificates, its token.
    env = {name: value for name, value in os.environ.items() if not name.startswith("GRIDMEND_")}
    env.update(variables)
    with log.open("wb") as file:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=env
        )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
