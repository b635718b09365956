from pathlib import Path

import pytest

from gridmend.cli import main
from gridmend.runtime.config import Config, gather
from gridmend_contracts import InputError

ROOT = Path(__file__).parents[2]
TEXT = 'version = 1\nsite = "Müller"\nnetwork = "feeder.m"\nbudget = 2\nsettle = 3\nmode = "off"\n'


def test_flags_outrank_variables_which_outrank_the_file(tmp_path):
    (tmp_path / "g.toml").write_text(TEXT, encoding="utf-8")
    environ = {"GRIDMEND_CONFIG": str(tmp_path / "g.toml"), "GRIDMEND_BUDGET": "4"}
    config = gather(Config, {"mode": "AUTO"}, environ | {"GRIDMEND_MODE": "advise"})
    assert (config.mode, config.budget, config.settle) == ("auto", 4, 3)
    assert config.network == str(tmp_path / "feeder.m")


def test_a_misspelt_variable_is_refused_and_one_from_kubernetes_is_not():
    flags = {"site": "s", "network": "n"}
    assert gather(Config, flags, {"GRIDMEND_PORT": "tcp://x", "GRIDMEND_SERVICE_HOST": "x"})
    with pytest.raises(InputError, match="did you mean GRIDMEND_ACK_TIMEOUT"):
        gather(Config, flags, {"GRIDMEND_ACK_TIMOUT": "3"})


def test_the_defaults_are_advise_loopback_and_no_cold_load():
    config = gather(Config, {"site": "s", "network": "n"}, {})
    assert (config.mode, config.budget_s, config.cold_load_factor) == ("advise", 1, 1)
    assert config.http.startswith("127.0.0.1:")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_reads_the_same_however_it_is_saved(tmp_path, encoding):
    text = TEXT.replace("budget", "Budget")
    (tmp_path / "g.TOML").write_text(text, encoding=encoding, newline="\r\n")
    config = gather(Config, {"config": tmp_path / "g.TOML"}, {})
    assert (config.site, config.budget) == ("Müller", 2)


def test_the_shipped_configuration_reads_and_turns_cold_load_on():
    assert gather(Config, {"config": ROOT / "deploy/gridmend.toml"}, {}).cold_load_factor > 1


def test_the_manual_has_every_setting():
    manual = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
    assert [name for name in Config.model_fields if f"`{name}`" not in manual] == []


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("budgett = 1", [], "g.toml: budgett: unknown setting"),
        ("budget = -1", [], "g.toml: budget: Input should be greater than 0"),
        ("budget = ", [], "g.toml: Invalid value"),
        ("version = 2", [], "g.toml: version: 2 is not one that this release reads"),
        ('password = "x"', [], "g.toml: password: unknown setting"),
        ("", ["--budget", "nan"], "--budget: Input should be a finite number"),
        ("", ["--broker", "localhost:1883"], "--broker: expected mqtt://HOST:PORT"),
        ("", ["--http", "127.0.0.1:99999"], "--http: expected HOST:PORT"),
        ("", ["--v-min", "1.2"], "is above the highest"),
        ("", ["--ca-file", "ca.pem"], "the broker's URL is not mqtts://"),
    ],
)
def test_a_bad_setting_gets_one_message(tmp_path, capsys, text, flags, message):
    (tmp_path / "g.toml").write_text(text)
    needed = ["--site", "s", "--network", "baran-wu-33", "--state-dir", str(tmp_path / "state")]
    assert main(["serve", "--config", str(tmp_path / "g.toml"), *needed, *flags]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
