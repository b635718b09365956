"""The README and the manual: their commands run as written, and their tables and links hold."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from gridmend.cli import main
from gridmend_sim.broker import Broker, free_port
from support.live import until

ROOT = Path(__file__).parents[1]
MANUAL = ROOT / "docs/quick-start.md"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def written(*commands):
    """Returns the arguments of each use of these subcommands in the pages' `sh` blocks."""
    blocks = (re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL) for page in PAGES)
    lines = (line for page in blocks for block in page for line in block.splitlines())
    found = (shlex.split(line, comments=True) for line in lines if line.startswith("gridmend "))
    return sorted({shlex.join(words[1:]) for words in found if words[1] in commands})


@pytest.mark.parametrize("line", written("check", "solve", "study", "pareto", "storm", "convert"))
def test_offline_commands(line, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(line)) == 0 and capsys.readouterr().out


@pytest.mark.parametrize("line", written("serve"))
def test_each_way_to_start_the_service(line, tmp_path):
    shutil.copytree(ROOT / "deploy", tmp_path / "deploy")
    (tmp_path / "token").write_text("0123456789abcdef" * 2)
    command, log = [sys.executable, "-m", "gridmend", *shlex.split(line)], tmp_path / "log"
    with Broker() as broker, log.open("w") as errors:
        places = {"GRIDMEND_BROKER": broker.url, "GRIDMEND_HTTP": f"127.0.0.1:{free_port()}"}
        with subprocess.Popen(command, cwd=tmp_path, stderr=errors, env=os.environ | places) as run:
            until(lambda: '"ready"' in log.read_text() or run.poll() is not None)
            run.terminate()
    assert run.returncode == 0, log.read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings}


def test_reference_tables_match_the_models():
    expected = runpy.run_path(str(ROOT / "docs/generate.py"))["generated_pages"]()
    found = {page.name: page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md")}
    stale = [name for name in expected | found if expected.get(name) != found.get(name)]
    assert not stale, "run `make schemas`"


@pytest.mark.skipif(not shutil.which("mosquitto_pub"), reason="this needs Mosquitto's clients")
def test_playing_a_controller_by_hand(tmp_path):
    def shell(block):
        """Returns a command that runs the block on free ports, with this Python's gridmend."""
        block = re.sub(r"(mosquitto_[ps]ub)", rf"\1 -h 127.0.0.1 -p {broker.port}", block)
        block = re.sub(r"(?m)^(exec )?gridmend ", rf"\1{sys.executable} -m gridmend ", block)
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
            afterwards = [f"gridmend {line}\n" for line in written("report", "replay", "doctor")]
            script = shell("sleep 1\n".join(typed) + "".join(afterwards))
            said = subprocess.run(script, cwd=tmp_path, capture_output=True, text=True, check=True)
        finally:
            service.terminate()
            watcher.terminate()
    assert re.findall(r"switch/([\d-]+)/command", heard.read_text()) == [
        "7-8",
        "8-9",
        "1-2",
        "12-22",
    ]
    assert "done, serves 3,515.0 kW" in said.stdout
    assert "4 operations" in said.stdout
