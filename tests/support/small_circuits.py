"""Pieces of OpenDSS script for small test feeders, and a comparison of their voltages."""

import math

from gridmend.checks.report import check_network

HEAD = """
new circuit.small bus1=s basekv=12.47 pu=1.02 angle=10 mvasc3=200 mvasc1=180
new line.head bus1=s bus2=a length=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=10 c0=5
new load.uneven bus1=a.2 phases=1 kv=7.2 kw=400 kvar=100
"""
TAIL = "\nset voltagebases=[12.47 4.16 0.48 0.208]\ncalcv\n"
BANK = "new transformer.t buses=[a b] kvs=[12.47 4.16] kvas=[1000 1000] xhl=5 %imag=1"
ON_B = "\nnew load.b bus1=b.1.2 phases=1 conn=delta kv=4.16 kw=300"
THREE_ON_B = "\nnew load.b bus1=b kv=12.47 kw=900"
UNIT = "phases=1 kvas=[500 500] xhl=1"
OPEN_DELTA = f"""new transformer.r1 {UNIT} buses=[a.1.2 b.1.2] kvs=[12.47 12.47] taps=[1 1.04]
new transformer.r3 like=r1 buses=[a.3.2 b.3.2] taps=[1 1.02]
new line.jumper bus1=a.2 bus2=b.2 phases=1 r1=1e-3 r0=1e-3 x1=0 x0=0
new load.b bus1=b conn=delta kv=12.47 kw=500"""
THREE_WINDINGS = """new load.b bus1=b kv=4.16 kw=500
new load.c bus1=c.1.2 phases=1 conn=delta kv=.48 kw=90
new transformer.t windings=3 buses=[a b c] kvs=[12.47 4.16 .48] kvas=[1000 800 300]
~ xhl=6 xht=9 xlt=4 %imag=1 %noloadloss=.3"""


def node_volts(oracle):
    return dict(
        zip(oracle.circuit.AllNodeNames, oracle.circuit.AllBusVolts.view(complex), strict=True)
    )


def worst_pu(oracle, network):
    """Returns the largest difference in voltage between `gridmend check` and OpenDSS.

    The internal buses of transformers are left out.
    """
    volts, errors = node_volts(oracle), oracle.errors_pu(network)
    for bus in (bus for bus in network.buses if bus.neutral):
        found = check_network(network).voltages
        (neutral,) = (f"{bus.id}.{n}" for n in range(4, 10) if f"{bus.id}.{n}" in volts)
        for node in (f"{bus.id}.{phase}" for phase in bus.phases):
            across_kv = abs(volts[node] - volts[neutral]) / 1000
            errors[node] = abs(found[node] - across_kv * math.sqrt(3) / bus.base_kv)
    return max(errors[node] for node in errors if node.count(".") == 1)


def with_controls(network, auto):
    regulators = tuple(r.model_copy(update={"auto": auto}) for r in network.regulators)
    shunts = tuple(
        s.model_copy(update={"control": s.control and s.control.model_copy(update={"auto": auto})})
        for s in network.shunts
    )
    return network.model_copy(update={"regulators": regulators, "shunts": shunts})
