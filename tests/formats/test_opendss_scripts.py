"""Tests OpenDSS scripts with untidy encodings and paths, and scripts with unsafe commands."""

import json
import os
from pathlib import Path

import pytest

from gridmend.cli import main
from gridmend.formats import read_network
from gridmend_contracts import InputError

SCRIPT = """\
New Circuit.Café bus1=s basekv=12.47  ! Größe
New Line.L1 bus1=s bus2=Malmö // a comment
/* New Line.hidden bus1=s bus2=x
*/
New Load.Shop bus1=Malmö
~ kv=12.47, kw = (50 2 *)
"""
EFFECTS = """
New Monitor.m element=line.l1
New EnergyMeter.e line.l1 1 save
New LoadShape.s npts=2 mult=[1 2] act=dblsave
LoadShape.s.action=sngsave
New Generator.g bus1=s kv=12.47 kw=0 debugtrace=yes
BatchEdit Generator..* debug=yes
Set DataPath=reports
Set Editor="touch ran" TraceControl=yes DemandInterval=yes Log=yes Recorder=yes QueryLog=yes
Solve
Edit EnergyMeter.e action=zonedump
~ action=save
Show Voltages
sh currents
Export Voltages out.csv
Plot Circuit
Save Circuit dir=saved
Dump Line.L1
? Line.L1.bus1
DOScmd touch ran
FileEdit master.dss
AlignFile master.dss
CD ..
Quit
"""


@pytest.mark.parametrize("mode", [0o755, 0o555], ids=["writable", "read-only"])
def test_reading_has_no_outside_effect(tmp_path, monkeypatch, capfd, mode):
    model, work = tmp_path / "model", tmp_path / "work"
    model.mkdir()
    work.mkdir()
    (model / "master.dss").write_text(SCRIPT + EFFECTS, encoding="utf-8")
    monkeypatch.chdir(work)
    # OpenDSS writes to the folder where the process started, so that folder is watched too.
    before = sorted(tmp_path.rglob("*")), sorted(Path(__file__).parents[2].iterdir())
    model.chmod(mode)
    try:
        network = read_network(Path("../model/master.dss"))
    finally:
        model.chmod(0o755)
    assert (sorted(tmp_path.rglob("*")), sorted(Path(__file__).parents[2].iterdir())) == before
    assert (Path.cwd(), capfd.readouterr()) == (work, ("", ""))
    assert network.loads[0].total_kva.real == pytest.approx(100)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(read, encoding):
    network = read(SCRIPT.replace("\n", "\r\n").encode(encoding), "saved.DSS")
    assert [bus.id for bus in network.buses] == ["s", "malmö"]
    assert network == read(SCRIPT, "plain.dss")


def test_stray_nul_bytes(read, refusal):
    padded = SCRIPT.replace("Größe", "\0").replace("kv=12.47,", "kv=12.47\0") + "\0" * 500
    assert read(padded, "a.dss") == read(SCRIPT, "plain.dss")
    assert refusal(b"PK\3\4" + b"\0\1" * 50, "a.dss") == "not a text file"


def test_files_are_found_as_on_windows(read, tmp_path):
    (parts := tmp_path / "Sub Folder").mkdir()
    (parts / "Lines.DSS").write_text(SCRIPT + "Buscoords XY.csv", encoding="utf-16")
    (parts / "xy.CSV").write_text("bus,x,y\nMALMÖ, 3, 4\n", encoding="utf-8-sig")
    (parts / "Day.csv").write_text("70\n80\n")
    master = r"""var @kvar=30
        Redirect "sub folder\lines"
        New LoadShape.day npts=2 useactual=yes mult=(file="SUB FOLDER\day.csv")
        Load.shop.daily=day kvar=@kvar"""
    network = read(master, "master.dss")
    assert network.buses[1].xy == (3, 4)
    assert network.loads[0].total_kva == pytest.approx(80 + 30j)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("New Line.x bus1=s bus2=b colour=red", 'line 7: OpenDSS: Unknown parameter "colour"'),
        ("New Line.x bus1=s bus2=b linecode=none2", "line 7: OpenDSS: Line.x.LineCode"),
        ("New Lyne.x", "line 7: OpenDSS has no class 'lyne'"),
        ("New Line.x bus1=s bus2=b ph=111", "line 7: phases is 111, and the limit is 24"),
        ("New Transformer.x 3 5000", "line 7: windings is 5,000, and the limit is 24"),
        ("New LoadShape.x npts=2e9 mult=(1 2)", "line 7: npts is 2,000,000,000, and the limit"),
        ("Frobnicate", "line 7: OpenDSS has no command 'Frobnicate'"),
        ("Set colour=red", "line 7: OpenDSS has no option 'colour'"),
        ("Redirect absent.dss", "line 7: there is no file 'absent.dss'"),
        ("Redirect A.dss", "line 7: a.dss redirects to itself"),
        (
            "New Line.x bus1=s.1.2.3 bus2=b.4.5.6\nNew Line.y bus1=b.4.5.6 bus2=c",
            "line.x: node 4 of bus 'b' is live, and only nodes 1, 2 and 3 can be phases",
        ),
        ("Clear", "it defines no circuit"),
    ],
)
def test_a_mistake_is_named_by_its_line(refusal, text, message):
    assert refusal(SCRIPT + text, "a.dss").startswith(message)


def test_a_mistake_is_named_by_its_own_file(read, tmp_path):
    (tmp_path / "loads.dss").write_text("\nNew Load.x kw=many")
    with pytest.raises(InputError) as caught:
        read(SCRIPT + "Redirect loads.dss", "a.dss")
    assert str(caught.value).startswith(f"{tmp_path}{os.sep}loads.dss: line 2: OpenDSS: ")


def test_redirects_that_multiply_are_refused(read, tmp_path):
    for n in range(25):
        (tmp_path / f"{n}.dss").write_text(f"Redirect {n + 1}.dss\n" * 9)
    (tmp_path / "25.dss").write_text("")
    with pytest.raises(InputError, match="is read more than 100 times"):
        read(SCRIPT + "Redirect 0.dss", "a.dss")


def test_convert_and_check_print_the_notes(tmp_path, capsys):
    source, out = tmp_path / "a.dss", tmp_path / "a.json"
    source.write_text(SCRIPT + "New Isource.odd bus1=s", encoding="utf-8")
    assert main(["convert", str(source), str(out)]) == 0
    assert "isource.odd" in capsys.readouterr().err
    assert main(["check", str(out), "--json"]) == 0
    printed = capsys.readouterr()
    assert "isource.odd" in printed.err
    assert list(json.loads(printed.out)["voltages"])[2:4] == ["s.3", "malmö.1"]
    for bad in (source, tmp_path / "absent/a.json"):
        assert main(["convert", "ieee13", str(bad)]) == 2
        assert str(bad) in capsys.readouterr().err
