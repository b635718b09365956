"""What a released version offered is still offered, and what it stored still opens, whole."""

import contextlib
import json
import sqlite3
from collections import Counter
from pathlib import Path

import pytest

from gridmend.cli import main
from gridmend.cli.serve import load_site
from gridmend.cli.simulate import load_field
from gridmend.control.policy import Policy
from gridmend.control.reasons import Cause, Reason
from gridmend.control.wording import in_words
from gridmend.runtime.config import Config, gather
from gridmend.runtime.core import Core
from gridmend.runtime.journal import codec
from gridmend.runtime.journal.store import FILE_NAME, open_journal, read_journal
from gridmend_contracts import Network
from gridmend_contracts.files import read_data
from gridmend_contracts.overlay import Overlay
from gridmend_contracts.scenario import Scenario
from gridmend_contracts.sparkplug import SparkplugMapping
from released.record import surface

MODELS = {
    "network.json": Network,
    "overlay.toml": Overlay,
    "scenario.toml": Scenario,
    "sparkplug.toml": SparkplugMapping,
}


@pytest.fixture(params=sorted(Path(__file__).parent.glob("[0-9]*")), ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def state_dir(release, tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.executescript((release / "journal.sql").read_text())
    return tmp_path


def assert_whole(stored, read):
    """Fields may have been added since."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_whole(value, read[key])
    elif isinstance(stored, list):
        for pair in zip(stored, read, strict=True):
            assert_whole(*pair)
    else:
        assert stored == read


def test_no_public_name_has_gone(release):
    assert set((release / "surface.txt").read_text().splitlines()) - surface() == set()


@pytest.mark.parametrize("name", MODELS)
def test_a_file_keeps_every_value(release, name):
    stored = read_data(release / name)
    read = MODELS[name].model_validate(stored)
    assert_whole(stored, json.loads(read.model_dump_json(exclude_unset=True)))


def test_the_files_still_make_one_site(release):
    config = gather(Config, {"config": release / "gridmend.toml"}, {})
    grid, adapters = load_site(config)
    assert (config.mode, config.cold_load_factor, config.mqtt_version) == ("auto", 1.2, "5")
    assert grid.load_kw.sum() == 470 and grid.starts.sum() == 1
    assert adapters.commanded["gridmend/v1/x/switch/ct/command"].name == "Sparkplug"
    assert len(load_field(str(release / "scenario.toml"))[0].scenario.events) == 10


def test_every_entry_of_the_journal_keeps_every_value(state_dir):
    with read_journal(state_dir) as journal:
        pairs = []
        for number, (network, policy, _) in journal.segments():
            pairs += [
                (network, Network.model_validate_json(network).model_dump_json()),
                (policy, Policy.model_validate_json(policy).model_dump_json()),
            ]
            for entry in journal.entries(number):
                pairs.append((entry.body, codec.dump(codec.load(entry.kind, entry.body))[1]))
    assert len(pairs) > 100
    for stored, read in pairs:
        assert_whole(json.loads(stored), json.loads(read))


def stored_states(state_dir):
    query = "SELECT body FROM kept WHERE key = 'memory' UNION ALL SELECT state FROM segments"
    with contextlib.closing(sqlite3.connect(state_dir / FILE_NAME)) as database:
        return [text for (text,) in database.execute(query)]


def leaves(value):
    """Yields each name, time and count in a record. A reason is yielded in words."""
    if isinstance(value, dict) and "cause" in value and "about" in value:
        yield in_words(Reason(Cause(value["cause"]), value["about"]))
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from leaves(each)
    elif value:
        yield repr(value) if value is True else value


def test_the_control_state_keeps_every_value(state_dir):
    stored = [json.loads(text) for text in stored_states(state_dir)]
    open_journal(state_dir, 1e6).close()
    for old, text in zip(stored, stored_states(state_dir), strict=True):
        old.get("memory", old).pop("version", None)
        new = json.loads(codec.dump_state(codec.load_state(text)))
        assert not Counter(leaves(old)) - Counter(leaves(new))


def test_the_journal_is_reported(state_dir, capsys):
    assert main(["report", "--list", "--json", "--state-dir", str(state_dir)]) == 0
    stories = map(json.loads, capsys.readouterr().out.splitlines())
    assert [story["ended"] for story in stories] == [True, False]


def test_the_service_takes_up_the_open_event(release, state_dir):
    config = gather(Config, {"config": release / "gridmend.toml"}, {})
    grid, _ = load_site(config)
    with contextlib.closing(open_journal(state_dir, 1e6)) as journal:
        core = Core(grid, config.policy, "x", journal, print, now=2e9, epoch=9, instance="new")
    state = core.site.state
    assert (core.mode, state.incident.normal_open) == ("advise", ("ct", "source:diesel"))
    assert state.latches.reasons["a"] == Reason(Cause.OPENED_BY_HAND)
    assert state.faults.by_name["bus:a"].active and "diesel" in state.taken_over.sources
