"""Judges a schedule without the scheduler: each period in OpenDSS, and the books from its flows."""

import math

from gridmend_sim.dispatch import Setting
from gridmend_sim.plant import Plant

SLACK_KW = 0.5


def replay(network, forecast, faults, schedule):
    """Yields each way in which a schedule fails on the simulator's plant.

    Every source but the references is held at its scheduled power, so any error in the scheduler's
    power flow shows in a reference's output.
    """
    plant, hours = Plant(network), forecast.period_min / 60
    limits = plant.allowed(restoring=True)
    units = {unit.id: unit for unit in network.generators}
    left_kwh = {name: u.energy_kwh for name, u in units.items() if u.energy_kwh is not None}
    for t, period in enumerate(schedule.periods):
        kw = {name: series[t] for name, series in forecast.p_kw.items()}
        for fault in faults:
            back = forecast.repairs.get(fault)
            plant.set_fault(fault, back is None or period.start < back)
        for switch in network.switches:
            plant.set_switch(switch.id, switch.id not in period.open)
        nominal_kw = {load.id: load.total_kva.real for load in network.loads}
        plant.set_load_factors(
            {name: kw.get(f"load:{name}", own) / own for name, own in nominal_kw.items() if own}
        )
        for name, unit in units.items():
            given = period.p_kw.get(name, 0), period.q_kvar.get(name, 0)
            # With a droop that is all but zero, the plant does not curtail a source by itself.
            setting = Setting("following", *given, droop_kw=1e-9 if given[0] > 0 else None)
            forming = Setting("forming", *given, droop_kw=1)
            plant.set_source(name, forming if name in period.references else setting)
            if unit.technology == "pv" and unit.total_kva.real:
                plant.set_source_factors({name: math.inf})  # The sun is checked below.
        plant.settle()
        found = [f"feeds {feed.fault}" for feed in plant.feeds()]
        # The sources are judged below, because the plant takes charging for an overload.
        sources = {(f"source:{name}",) for name in units}
        found += [str(each) for each in plant.violations(limits) if each.elements not in sources]
        if {*filter(plant.is_served, nominal_kw)} != {*period.served}:
            found.append("serves other loads than it says")
        for name, kva in plant.outputs_kva().items():
            unit = units[name]
            most_kw = min(kw.get(f"source:{name}", math.inf), unit.rating_kw or math.inf)
            least_kw = -(unit.charge_kw or most_kw) if unit.technology == "storage" else 0
            if abs(kva.real - period.p_kw.get(name, 0)) > SLACK_KW:
                found.append(f"{name} gives {kva.real:.2f} kW, and not {period.p_kw.get(name)}")
            if not least_kw - SLACK_KW <= kva.real <= most_kw + SLACK_KW:
                found.append(f"{name} is past its kW")
            if abs(kva) > (unit.rating_kva or math.inf) + SLACK_KW:
                found.append(f"{name} is past its kVA")
            if name in left_kwh and name in period.p_kw:
                drawn_kw = kva.real * unit.efficiency ** (-1 if kva.real > 0 else 1)
                left_kwh[name] -= (drawn_kw + unit.idle_kw) * hours
                if not -SLACK_KW <= left_kwh[name] <= (unit.capacity_kwh or math.inf) + SLACK_KW:
                    found.append(f"{name} has {left_kwh[name]:.1f} kWh left")
        yield from (f"period {t + 1}: {each}" for each in found)
