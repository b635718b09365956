"""Faults each line in turn, and lists those that leave the most load without supply."""

import gridmend

network = gridmend.read_network("baran-wu-33")
load_kw = gridmend.check(network).load_kw

dark_kw = {}
for branch in network.branches:
    plan = gridmend.solve(network, faults=[f"branch:{branch.id}"], v_min=0.92, budget=0.1)
    dark_kw[branch.id] = load_kw - plan.served_kw

for line in sorted(dark_kw, key=dark_kw.get, reverse=True)[:3]:
    print(f"a fault on {line} leaves {dark_kw[line]:,.0f} kW without supply")
