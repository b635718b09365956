"""Simulates the field crews in a storm. Crews see the plant's true state, and so do no harm."""

from gridmend_contracts import scenario as events
from gridmend_contracts.plan import Action
from gridmend_sim.dark_areas import stray_voltages_pu
from gridmend_sim.field import Field
from gridmend_sim.hazards import foresee
from gridmend_sim.storm.draw import control_event
from gridmend_sim.storm.model import HandMove


def move_by_hand(field: Field, move: HandMove) -> None:
    """Operates the first of `move`'s switches that is safe to operate, if any."""
    if field.protection.busy:
        return
    for switch in move.switches:
        close = not field.plant.is_closed(switch)
        device = field.devices[switch]
        if device.hot_line or device.broken_linkage or switch in field.plant.open_pole:
            continue
        if not close or _safe_to_close(field, switch):
            action: Action = "close" if close else "open"
            field.play(events.Operate(at_s=move.at_s, switch=switch, action=action))
            return


def _safe_to_close(field: Field, switch: str) -> bool:
    """Whether a crew can close a switch without harm, now or later.

    A close between two dead areas is checked too, because the two would later be energised
    together.
    """
    plant, topology = field.plant, field.plant.topology
    sides = [topology.reach(plant.open_switches, bus) for bus in topology.buses_beside(switch)]
    roots = [topology.sources[source].bus for source in (*plant.grids, *plant.forming())]
    fed_sides = [not side.isdisjoint(roots) for side in sides]
    if len(sides) == 2 and (sides[0] == sides[1] or all(fed_sides)):
        return False
    joined = set().union(*sides)
    if any(joined.intersection(topology.buses_of(fault)) for fault in plant.faults):
        return False
    if joined & {*stray_voltages_pu(plant)}.union(*plant.shed.values()) or switch in plant.shed:
        return False
    hot = (name for name, device in field.devices.items() if device.hot_line)
    if any(joined.intersection(topology.buses_beside(name)) for name in hot):
        return False
    narrow = any(
        branch == topology.switches[switch].branch for branch, _ in plant.conductors.partial
    )
    if narrow and not topology.switches[switch].closed and not any(map(plant.is_live, joined)):
        return False  # This tie lacks a phase, and it is not yet known which side will feed it.
    field.update_loads()
    hazards = foresee(plant, switch, True, restoring=False)
    return not (hazards.violations or hazards.missing_phase or hazards.protection)


def mend_equipment(field: Field, small_skew_s: float) -> None:
    """Repairs stuck devices, sensors and controllers, and sets their clocks right.

    Tags, controls in manual and failed generators stay as they are. So does a clock that is fast by
    no more than `small_skew_s`.
    """
    at_s = field.agenda.now_s
    for switch, device in field.devices.items():
        if device.stuck:
            field.play(events.Stuck(at_s=at_s, switch=switch, stuck=False))
        if not device.position_known or device.indicator != "working":
            mended = events.Sensor(
                at_s=at_s, switch=switch, position_known=True, indicator="working"
            )
            field.play(mended)
        if device.ignores_groups:
            field.play(events.Relay(at_s=at_s, switch=switch, ignores=False))
    for source, panel in field.panels.items():
        if panel.stuck:
            field.play(events.Generator(at_s=at_s, source=source, stuck=False))
    for name in sorted(field.plant.stuck):
        field.play(control_event(at_s, name, stuck=False))
    for controller, station in field.stations.items():
        station.alive, station.dies_on_close = True, False
        # If a slightly fast clock were set back, its next reports would be dropped as old.
        if not 0 < station.offset_s <= small_skew_s:
            station.offset_s = 0.0
        field.connect(controller)
    field.operator.ask_again()


def mend_everything(field: Field) -> None:
    """Repairs every fault and every generator, and ends every tag, shed, back-feed and mode."""
    at_s = field.agenda.now_s
    for fault in field.plant.faults:
        field.play(events.Repair(at_s=at_s, element=fault))
    for switch in list(field.plant.shed):
        field.play(events.Release(at_s=at_s, switch=switch, close=False))
    for bus in list(field.plant.unknown_generators):
        field.play(events.Backfeed(at_s=at_s, bus=bus, active=False))
    for feeder in list(field.operator.modes):
        field.play(events.SetMode(at_s=at_s, feeder=feeder))
    for switch, device in field.devices.items():
        if device.controller and device.block():
            flags = events.Flags(
                at_s=at_s, switch=switch, tagged=False, hot_line=False, remote=True
            )
            field.play(flags)
    for source, panel in field.panels.items():
        if panel.controller and (panel.block() or panel.trip == "failure"):
            field.play(
                events.Generator(at_s=at_s, source=source, tagged=False, remote=True, failed=False)
            )


def patrol(field: Field) -> None:
    """Has the crews report every fault, mend each linkage, and reset every fault indicator."""
    for fault in field.plant.faults:
        if not field.telemetry.faults.get(fault):
            field.note("patrol", f"a crew finds the fault at {fault}")
            field.telemetry.fault(fault, True)
    for switch, device in field.devices.items():
        if device.broken_linkage:
            field.play(events.FalseClose(at_s=field.agenda.now_s, switch=switch, active=False))
        if device.fault_seen:
            device.fault_seen = False
            field.telemetry.switch(switch)
