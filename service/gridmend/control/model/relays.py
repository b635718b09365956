"""The setting groups that the breakers have in force, and which of them can be changed."""

from gridmend.control.state import State
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.setting_groups import normal_groups


def setting_groups(grid: Grid, state: State, usable: Mask) -> tuple[dict[int, int], dict[int, int]]:
    """Returns the groups in force by edge: those that can be commanded, and then the others.

    A breaker is left on a group that the network does not list, since someone has chosen that one.
    `usable` marks the switches that may be sent a command.
    """
    changeable, fixed = {}, {}
    for edge, normal in normal_groups(grid).items():
        group = state.relays.groups.get(grid.switch_at[edge])
        report = state.switches.current.get(grid.switch_at[edge])
        is_remote = usable[edge] and (report is None or report.group_remote)
        if group is not None and is_remote and group in _listed(grid, edge):
            changeable[edge] = group
        else:
            fixed[edge] = normal if group is None else group
    return changeable, fixed


def _listed(grid: Grid, edge: int) -> list[int]:
    return [each.group for each in grid.setting_groups[edge]]
