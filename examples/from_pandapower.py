"""Restores a pandapower net, and checks the plan with pandapower's own power flow."""

import pandapower
import pandapower.networks

import gridmend

net = pandapower.networks.mv_oberrhein()
net.switch["name"] = [f"s{index}" for index in net.switch.index]  # A name becomes the id.

plan = gridmend.solve(net, faults=["branch:Line 20"])
print(", ".join(f"{step.action} {step.switch}" for step in plan.steps))

net.switch["closed"] = ~net.switch["name"].isin(plan.open)
pandapower.runpp(net)
print(f"gridmend:   {plan.served_kw:,.0f} kW have supply")
print(f"pandapower: {1000 * net.res_load.p_mw.sum():,.0f} kW have supply")
