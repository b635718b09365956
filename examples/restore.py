"""Plans the restoration after one fault, and prints the switching order."""

import gridmend

network = gridmend.read_network("baran-wu-33")
report = gridmend.check(network)
plan = gridmend.solve(network, faults=["bus:8"], budget=1)

for number, step in enumerate(plan.steps, 1):
    print(f"{number}. {step.action} {step.switch}")
print(f"{plan.served_kw:,.0f} of {report.load_kw:,.0f} kW have supply")
