"""Runs the commands in the guide to bringing a feeder, and compares the output that it shows.

In the guide, a line of three dots stands for any output.
"""

import re
import shlex

from gridmend.cli import main


def test_each_step_prints_what_the_guide_says(guide, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site.toml").write_text(re.search(r"```toml\n(.*?)```", guide, re.DOTALL)[1])
    steps = re.findall(r"```console\n\$ gridmend (.*?)\n(.*?)```", guide, re.DOTALL)
    assert [line.split()[0] for line, _ in steps] == ["check", "check", "convert", "solve"]
    for line, shown in steps:
        assert main(shlex.split(line)) == 0
        printed = capsys.readouterr().out
        assert re.fullmatch(".*".join(map(re.escape, shown.split("...\n"))), printed, re.DOTALL)
