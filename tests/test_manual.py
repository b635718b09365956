"""The walk-through in docs/controllers.md, run as it is written."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from gridmend_sim.broker import Broker, free_port
from live import until

MANUAL = Path(__file__).parents[1] / "docs/controllers.md"


@pytest.mark.skipif(not shutil.which("mosquitto_pub"), reason="this needs Mosquitto's clients")
def test_playing_a_controller_by_hand(tmp_path):
    def shell(block):
        """Only the places differ: free ports, and this environment's gridmend."""
        block = re.sub(r"(mosquitto_[ps]ub)", rf"\1 -h 127.0.0.1 -p {broker.port}", block)
        block = block.replace(".venv/bin/gridmend", f"{sys.executable} -m gridmend")
        settings = f"GRIDMEND_BROKER={broker.url} GRIDMEND_HTTP=127.0.0.1:{free_port()}"
        return ["bash", "-ec", f"export {settings}\n{block}"]

    serve, watch, *typed = re.findall(r"```sh\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    log, heard = tmp_path / "log", tmp_path / "heard"
    with (
        Broker() as broker,
        log.open("w") as errors,
        heard.open("w") as output,
        subprocess.Popen(shell(f"exec {serve}"), cwd=tmp_path, stderr=errors) as service,
        subprocess.Popen(shell(f"exec {watch}"), stdout=output) as watcher,
    ):
        try:
            until(lambda: '"ready"' in log.read_text())
            script = shell("sleep 1\n".join(typed))
            said = subprocess.run(script, cwd=tmp_path, capture_output=True, text=True, check=True)
        finally:
            service.terminate()
            watcher.terminate()
    assert re.findall(r"switch/(.*?)/command", heard.read_text()) == ["7-8", "8-9", "1-2", "12-22"]
    assert "done, serves 3,515.0 kW" in said.stdout
    assert "4 operations" in said.stdout
