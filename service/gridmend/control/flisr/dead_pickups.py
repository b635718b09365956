"""Responds to a close after which the meters show no voltage.

The switch may report a position that it has not reached, or a conductor beyond it may be broken.
Either way it is latched and put in doubt. The zone beside it then stays dark as a buffer, and the
rest is restored another way.
"""

from gridmend.control.execution import latches
from gridmend.control.model.stray_supply import metered_nodes
from gridmend.control.reasons import Cause, Reason, reason
from gridmend.control.site import Site
from gridmend.control.telemetry import measured
from gridmend.network.topology import path_up


def review(site: Site) -> list[Reason]:
    """Latches each switch whose voltage has had its time. Returns the reasons to wait."""
    waits = []
    for switch, (since, meter) in list(site.state.measured.dead_since.items()):
        if _has_another_cause(site, switch, meter):
            measured.forget_pickup(site, switch)
        elif site.run_timer(since + site.policy.ack_timeout):
            measured.forget_pickup(site, switch)
            latches.latch_as_failed(site, switch, Reason(Cause.NO_VOLTAGE))
        else:
            waits.append(reason(Cause.AWAITING_VOLTAGE, switch))
    return waits


def _has_another_cause(site: Site, switch: str, meter: str) -> bool:
    """Whether the switch no longer feeds the meter, or anything else on the way may have opened."""
    grid, state, tree = site.grid, site.state, site.model.tree
    paths = [path_up(tree, node) for node in metered_nodes(grid, meter)]
    if state.supply.low_at or not all(grid.switch_edge(switch) in path for path in paths):
        return True
    may_be_open = site.switches.states.doubtful.copy()
    for command in filter(None, (state.commands.operation, *state.commands.unanswered.values())):
        may_be_open[grid.switch_edge(command.device)] = True
    return any(may_be_open[path].any() for path in paths)
