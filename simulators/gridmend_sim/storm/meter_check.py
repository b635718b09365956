"""Judges whether the service has believed the voltage meters, once it has had time to act.

Two things are breaches. One is a switch that reports closed, with voltage on one side only, that
the service has not latched. The other is a metered voltage that stays past its limit.
"""

from gridmend_contracts import scenario as events
from gridmend_sim.field import Field
from gridmend_sim.storm.judge import Judge
from gridmend_sim.storm.model import Storm

_ACCURACY_PU = 0.01
"""How far past a limit a reading may stay, since the service allows for a meter's error."""


def judge_false_closes(storm: Storm, field: Field, judge: Judge) -> None:
    """Records a breach for each false close that a meter showed, and the service ignored.

    This is judged only where nothing else could have explained the dead reading.
    """
    played = storm.scenario.events
    if storm.quirks.clock_steps or any(isinstance(event, events.Supply) for event in played):
        return
    for switch, at_s in judge.knowledge.cases.contradicted_s.items():
        upsets = ("lost", "outage", "hand")
        quiet = not any(entry.kind in upsets and entry.at_s > at_s for entry in field.timeline)
        if quiet and field.devices[switch].shows_closed and f"switch:{switch}" not in judge.latched:
            judge.breach("no_voltage", f"{switch} is taken for closed, though a meter reads dead")


def judge_voltages(field: Field, judge: Judge) -> None:
    """Records a breach if a meter reads past a limit in an incident, and any switch can be used."""
    plant, devices = field.plant, field.devices.values()
    hindered = any(device.controller and device.block() for device in devices)
    if plant.impedance_factor == 1 or not plant.faults or hindered or field.operator.modes:
        return
    field.update_loads()
    for violation in plant.violations(plant.allowed(restoring=True)):
        excess_pu = (violation.limit or 0) - (violation.value or 0)
        if violation.kind == "undervoltage" and excess_pu > _ACCURACY_PU:
            judge.breach("measured_limit", f"it leaves {violation}, which a meter shows")
            return
