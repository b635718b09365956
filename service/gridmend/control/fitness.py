"""Whether the settings suit the network, so that no event is the first to find out."""

from gridmend.control.policy import Policy
from gridmend.grid.model import Grid
from gridmend.planning.methods import check
from gridmend_contracts import InputError


def check_policy(grid: Grid, policy: Policy) -> None:
    check(grid, policy.method, "restore", policy.meshed)
    if policy.propose != "off":
        check(grid, policy.method, policy.propose, policy.meshed)
        if not (policy.interrupt_healthy or policy.meshed):
            raise InputError("propose needs interrupt_healthy: a radial transfer drops its load")
