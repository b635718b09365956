"""Responds to a close after which the meters show no voltage.

The switch may report a position that it has not reached, or a conductor beyond it may be broken.
Either way it is latched and put in doubt. The zone beside it then stays dark as a buffer, and the
rest is restored another way.
"""

from gridmend.control.execution import latches
from gridmend.control.reasons import Cause, Reason, reason
from gridmend.control.site import Site
from gridmend.control.telemetry import measured
from gridmend.network.topology import path_up


def review(site: Site) -> list[Reason]:
    """Latches each switch whose voltage has had its time. Returns the reasons to wait."""
    waits = []
    for switch, since in list(site.state.measured.dead_since.items()):
        if _has_another_cause(site, switch):
            measured.forget_pickup(site, switch)
        elif site.run_timer(since + site.policy.ack_timeout):
            measured.forget_pickup(site, switch)
            latches.latch_as_failed(site, switch, Reason(Cause.NO_VOLTAGE))
        else:
            waits.append(reason(Cause.AWAITING_VOLTAGE, switch))
    return waits


def _has_another_cause(site: Site, switch: str) -> bool:
    """Whether the switch is no longer fed, or may have lost its supply without our knowing."""
    tree, edge = site.model.tree, site.grid.switch_edge(switch)
    fed = (tree.via == edge).nonzero()[0]
    if not len(fed) or site.state.supply.low_at:
        return True
    return bool(site.switches.states.doubtful[path_up(tree, int(fed[0]))].any())
