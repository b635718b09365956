"""SAIDI and SAIFI, against cases that are worked out by hand."""

import json

import pytest

from gridmend import read_network
from gridmend.cli import main
from gridmend.runtime.journal.impact import Impact
from support.small import network

# Four main sections, which end at E to H, and the laterals a to d: (faults a year, hours).
RATES = {"pE": (0.2, 4), "qF": (0.1, 4), "rG": (0.3, 4), "uH": (0.2, 4)}
RATES |= {"Ea": (0.2, 2), "Fb": (0.6, 2), "Gc": (0.4, 2), "Hd": (0.2, 2)}
CUSTOMERS = {"a": 1000, "b": 800, "c": 700, "d": 500}
FUSED = "s-p p=E E=q q=F F=r r=G G=u u=H E-a F-b G-c H-d"
SECTIONED = "s-p p=E E-q q=F F-r r=G G-u u=H E-a F-b G-c H-d"


def study(folder, capsys, lines, remote=(), *flags, **more):
    plain = network(lines, dict.fromkeys(CUSTOMERS, 100), "st" if "t" in lines else "s", **more)
    switches = {
        s.id: {"controlled": s.id in ("sp", *remote)}
        | {"kind": "fuse" if s.id in RATES else "breaker" if s.id == "sp" else "load_break"}
        for s in plain.switches
    }
    overlay = {
        "version": 1,
        "switches": switches,
        "branches": {k: {"faults_per_year": n, "repair_h": h} for k, (n, h) in RATES.items()},
        "loads": {k: {"customers": count} for k, count in CUSTOMERS.items()},
    }
    (folder / "n.json").write_text(plain.model_dump_json())
    (folder / "o.json").write_text(json.dumps(overlay))
    words = "study", folder / "n.json", "--overlay", folder / "o.json", "--csv", folder / "s.csv"
    flags = "--crew-min", "30", "--jobs", "1", "--budget", "0.02", "--json", *flags
    assert main([*map(str, words), *flags]) == 0
    return json.loads(capsys.readouterr().out)["reliability"]


@pytest.fixture(autouse=True)
def no_chart(monkeypatch):
    monkeypatch.setattr("gridmend.cli.study._chart_path", lambda _: None)


def mean(*by_load):
    return sum(x * count for x, count in zip(by_load, CUSTOMERS.values(), strict=True)) / 3000


@pytest.mark.parametrize(
    ("lines", "faults", "hours"),
    [
        (FUSED.replace("-", "=").replace("s=", "s-"), (2.2,) * 4, (6.0,) * 4),
        (FUSED, (1.0, 1.4, 1.2, 1.0), (3.6, 4.4, 4.0, 3.6)),
        # Load a waits 0.2 x 4 h for section E, 0.6 x 0.5 h for the rest, and 0.2 x 2 h for its own.
        (SECTIONED, (1.0, 1.4, 1.2, 1.0), (1.5, 2.65, 3.3, 3.6)),
        (SECTIONED + " H/t", (1.0, 1.4, 1.2, 1.0), (1.5, 1.95, 2.25, 1.5)),
    ],
)
def test_a_feeder_with_fuses_switches_and_a_tie(tmp_path, capsys, lines, faults, hours):
    found = study(tmp_path, capsys, lines)
    assert found["with_scheme"] == found["without_scheme"]
    assert found["with_scheme"]["saifi"] == pytest.approx(mean(*faults))
    assert found["with_scheme"]["saidi_min"] == pytest.approx(60 * mean(*hours))


def test_the_scheme_turns_sustained_interruptions_into_momentary_ones(tmp_path, capsys):
    found = study(tmp_path, capsys, SECTIONED + " H/t", ("Eq", "Fr", "Gu", "Ht"))
    assert found["without_scheme"]["saidi_min"] == pytest.approx(60 * mean(1.5, 1.95, 2.25, 1.5))
    assert found["with_scheme"]["saidi_min"] == pytest.approx(60 * mean(1.2, 1.6, 2.0, 1.2))
    assert found["with_scheme"]["saifi"] == pytest.approx(mean(0.4, 0.7, 0.7, 0.4))
    assert found["with_scheme"]["maifi_e"] == pytest.approx(mean(0.6, 0.7, 0.5, 0.6))
    assert found["automate"] == []


def test_the_ranking_finds_the_switch_and_the_tie_that_pay_together(tmp_path, capsys):
    found = study(tmp_path, capsys, SECTIONED + " H/t", (), "--rank", "9")["automate"]
    assert {" ".join(each["switches"]): each["cmi_saved"] for each in found} == pytest.approx(
        {
            "Fr": 30 * 0.5 * 1800,
            "Eq": 30 * 0.6 * 1000,
            "Gu": 30 * 0.2 * 2500,
            "Fr Ht": 30 * (0.5 * 1800 + 0.3 * 1200),
            "Eq Ht": 30 * (0.6 * 1000 + 0.2 * 2000),
            "Gu Ht": 30 * (0.2 * 2500 + 0.6 * 500),
        }
    )
    assert [each["switches"] for each in found[:2]] == [["Fr"], ["Fr", "Ht"]]


def test_a_tie_that_is_too_weak_saves_only_what_it_can_carry(tmp_path, capsys):
    found = study(tmp_path, capsys, SECTIONED + " H/t", ("Eq", "Gu"), ratings_kva={"Ht": 150})
    saved = {" ".join(each["switches"]): each["cmi_saved"] for each in found["automate"]}
    assert saved["Ht"] == pytest.approx(30 * 0.6 * 500)


def test_with_no_rates_the_study_says_that_it_skipped(tmp_path, capsys):
    words = "study", "baran-wu-33", "--most-cases", "1", "--budget", "0.01", "--jobs", "1"
    assert main([*words, "--csv", str(tmp_path / "s.csv")]) == 0
    assert "SAIDI and SAIFI are skipped" in capsys.readouterr().out


def test_only_those_who_stay_off_for_over_five_minutes_are_sustained():
    impact = Impact()
    for customers, seconds in (1000, 60), (200, 200), (900, 1), (300, 100), (0, 999), (400, 299):
        impact.take(customers)
        impact.extend(seconds)
    assert (impact.interrupted, impact.sustained) == (1000, 200)
    assert impact.cmi == pytest.approx((60_000 + 40_000 + 900 + 30_000 + 119_600) / 60)


def test_opendss_gives_customers_and_the_rates_that_it_sets(tmp_path):
    (tmp_path / "f.dss").write_text(
        """new circuit.f basekv=12.47 bus1=s
        new line.rated bus1=s bus2=a length=2 units=mi faultrate=0.5 pctperm=40 repair=6
        new line.unrated bus1=a bus2=b length=500 units=ft
        new load.many bus1=a kv=12.47 kw=300 numcust=120
        new load.one bus1=b kv=12.47 kw=10
        set voltagebases=[12.47]
        calcvoltagebases"""
    )
    found = read_network(tmp_path / "f.dss")
    assert {load.id: load.customers for load in found.loads} == {"many": 120, "one": 1}
    rates = {b.id: (b.faults_per_year, b.repair_h) for b in found.branches}
    assert rates == {"rated": pytest.approx((0.4, 6)), "unrated": (None, None)}
