"""A plan's steps. One type, `StepProgress`, serves switches, sources and loads alike."""

from collections.abc import Sequence

from gridmend.checks.checker import Operation
from gridmend.checks.parallel import paralleling_steps
from gridmend.control.execution import commands, set_points
from gridmend.control.site import Site
from gridmend.control.state.flisr import Purpose
from gridmend.network.jit import Mask
from gridmend.network.model import Grid
from gridmend.network.setting_groups import group_changes
from gridmend_contracts import Plan, SwitchCommand
from gridmend_contracts.messages import StepProgress


def steps_of(
    site: Site, result: Plan, purpose: Purpose, groups: dict[int, int]
) -> list[StepProgress]:
    """Returns the steps of a solver's answer, none of them sent yet.

    `groups` has the setting groups that can be commanded. Each is changed before the close that
    needs it.
    """
    grid, shown = site.grid, purpose if purpose == "return" or purpose == "improve" else "restore"
    switching = [StepProgress(**step.model_dump(), purpose=shown) for step in result.sequence]
    operations = [as_operation(grid, step) for step in switching]
    start = _start_of(grid.end_of(result), operations)
    parallel = paralleling_steps(grid, start, operations)
    steps = []
    for at, changes in enumerate(group_changes(grid, start, operations, groups)):
        steps += [
            StepProgress(
                switch=grid.switch_at[k], action="set_group", setting_group=group, purpose=shown
            )
            for k, group in changes.items()
        ]
        if at < len(switching):
            marks = {
                "manual": bool(grid.manual[operations[at].edge]),
                "parallel": parallel[at] and not site.policy.meshed,
            }
            steps.append(switching[at].model_copy(update=marks))
    return steps


def _start_of(end: Mask, operations: Sequence[Operation]) -> Mask:
    """Returns the state that some steps start from, given the state in which they end."""
    closed = end.copy()
    for edge, close in reversed(operations):
        closed[edge] = not close
    return closed


def isolating_step(grid: Grid, edge: int) -> StepProgress:
    """Returns the step that opens an edge. A source that was left in parallel is made to follow."""
    if grid.starts[edge]:
        return StepProgress(source=grid.source_at(edge), action="follow", purpose="isolate")
    switch, manual = grid.switch_at[edge], bool(grid.manual[edge])
    return StepProgress(switch=switch, action="open", purpose="isolate", manual=manual)


def is_switching(step: StepProgress) -> bool:
    """Whether a step changes the topology, as limits and setting groups do not."""
    return step.action not in ("limit", "set_group")


def closes(step: StepProgress) -> bool:
    return step.action in ("close", "start")


def as_operation(grid: Grid, step: StepProgress) -> Operation:
    """Returns a switching step in the form that the checker takes."""
    return Operation(grid.switch_edge(step.device), closes(step))


def send_step(site: Site, step: StepProgress, picks_up: tuple[str, ...]) -> None:
    """Sends the command for a step that has passed the interlocks."""
    if step.load:
        commands.send(site, step.device, set_points.load_command(site, step), "limit")
        limit = "no limit" if step.p_kw is None else f"{step.p_kw:,.1f} kW"
        site.note("command", f"{step.device} commanded to {limit}")
        return
    if step.action == "set_group":
        header, group = commands.new_header(site), step.setting_group
        setting = SwitchCommand(**header, action="set_group", setting_group=group)
        commands.send(site, step.device, setting, "setting")
        site.note("command", f"{step.device} commanded to setting group {group}")
        return
    if step.manual:
        commands.order(site, step.device, closes(step), picks_up)
        site.note("crew", f"a crew is to {step.action} {step.device}")
        return
    body = (
        set_points.source_command(site, step)
        if step.source
        else SwitchCommand(**commands.new_header(site), action="close" if closes(step) else "open")
    )
    commands.send(site, step.device, body, "switching", closes(step), picks_up)
    site.note("command", f"{step.action} {step.device} commanded")
