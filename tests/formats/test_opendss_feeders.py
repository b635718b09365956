"""Tests published OpenDSS feeders, against OpenDSS's own solution."""

from functools import cache

import pytest

from gridmend.checks.report import check_network
from gridmend.formats import read_network
from gridmend.formats.native import dump_native
from gridmend_contracts import InputError
from support.dss_oracle import Oracle, published, switched
from support.small_circuits import with_controls, worst_pu

IEEE13, IEEE37 = "ieee13/IEEE13Nodeckt.dss", "ieee37/ieee37.dss"
IEEE123, IOWA = "ieee123/IEEE123Switches.dss", "iowa240/network.iowa240.dss"
IEEE9500 = "ieee9500/Master-unbal-initial-config.dss"

network_of = cache(lambda name: read_network(published(name)))


@pytest.mark.parametrize(
    ("name", "nodes"),
    [
        (IEEE13, 41),
        ("ieee34/ieee34Mod1.dss", 95),
        (IEEE37, 117),
        ("ieee123/IEEE123Master.dss", 274),
        (IEEE123, 274),
        ("ieee8500/Master.dss", 8531),
        (IEEE9500, 9493),
        ("onm_ieee13/ieee13_feeder.opendss.dss", 65),
    ],
)
def test_voltages_and_loss(name, nodes):
    network, oracle = network_of(name), Oracle(published(name))
    report = check_network(network)
    assert len(report.voltages) == nodes
    assert worst_pu(oracle, network) < 1e-5
    assert report.loss_kw == pytest.approx(oracle.loss_kw, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "opened", "closed"),
    [
        (IEEE13, ["671692"], []),
        (IEEE123, ["sw3"], ["sw7"]),
        (IEEE123, ["sw4"], ["sw7"]),
        (IEEE123, ["sw2"], ["sw7"]),  # Backwards through the regulators at bus 160.
        (IEEE9500, ["2002200004868472_sw"], ["a8645_48332_sw"]),
    ],
)
def test_after_switching(name, opened, closed):
    oracle = Oracle(published(name))
    oracle.switch(opened, closed)
    held = with_controls(network_of(name), auto=False)
    assert worst_pu(oracle, switched(held, opened, closed)) < 1e-4


@pytest.mark.parametrize(
    ("edit", "within_pu"),
    [("", 0.002), ("generator.gen3.conn=delta\nbatchedit pvsystem..* balanced=no", 1e-5)],
)
def test_iowa(tmp_path, edit, within_pu):
    """The Iowa feeder agrees with OpenDSS, apart from two known differences.

    As published, it has a wye generator on an ungrounded delta, for which OpenDSS never settles.
    Its PV injects balanced current, while gridmend's injects balanced power.
    """
    (path := tmp_path / "iowa.dss").write_text(f'redirect "{published(IOWA)}"\n{edit}\n')
    network, oracle = read_network(path), Oracle(path)
    assert worst_pu(oracle, network) < within_pu
    oracle.switch(["cb_101"], ["cb_102"])
    assert (
        worst_pu(oracle, switched(with_controls(network, auto=False), ["cb_101"], ["cb_102"]))
        < within_pu
    )


def test_ieee37_is_judged_line_to_line():
    report = check_network(network_of(IEEE37))
    assert len(report.line_to_line) == report.buses - 1
    assert "sourcebus" not in report.line_to_line


def test_both_ways_of_marking_ieee123s_ties_give_one_network():
    stubs, opened = network_of("ieee123/IEEE123Master.dss"), network_of(IEEE123)
    assert stubs.switches == opened.switches
    assert {bus.id for bus in stubs.buses} == {bus.id for bus in opened.buses}
    assert [switch.id for switch in stubs.switches] == [f"sw{n}" for n in range(1, 9)]
    assert check_network(stubs).open == ("sw7", "sw8")


@pytest.mark.parametrize(("name", "source"), [("ieee13", IEEE13), ("ieee123", IEEE123)])
def test_bundled_feeders_hold_the_published_figures(bundled, name, source):
    assert worst_pu(Oracle(published(source)), bundled(name)) < 1e-5


def test_conversion_loses_nothing(read):
    assert read(dump_native(network_of(IOWA)), "iowa.json") == network_of(IOWA)


def test_a_feeder_that_opendss_rejects():
    with pytest.raises(InputError, match=r'ieee13\.dss: line 167: .*Inversion Error .* "801675"'):
        read_network(published("onm_ieee13/network.ieee13.dss"))
