"""A plan's steps. One type, `StepProgress`, serves switches, sources and loads alike."""

from gridmend.checks.checker import Operation
from gridmend.control.execution import commands, set_points
from gridmend.control.site import Site
from gridmend.control.state.flisr import Purpose
from gridmend.network.model import Grid
from gridmend_contracts import Plan, SwitchCommand
from gridmend_contracts.messages import StepProgress


def steps_of(result: Plan, purpose: Purpose) -> list[StepProgress]:
    """Returns the switching steps of a solver's answer, none of them sent yet."""
    shown = purpose if purpose == "return" or purpose == "improve" else "restore"
    return [StepProgress(**step.model_dump(), purpose=shown) for step in result.sequence]


def isolating_step(grid: Grid, edge: int) -> StepProgress:
    """Returns the step that opens an edge. A source that was left in parallel is made to follow."""
    if grid.starts[edge]:
        return StepProgress(source=grid.source_at(edge), action="follow", purpose="isolate")
    return StepProgress(switch=grid.switch_at[edge], action="open", purpose="isolate")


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
    body = (
        set_points.source_command(site, step)
        if step.source
        else SwitchCommand(**commands.new_header(site), action="close" if closes(step) else "open")
    )
    commands.send(site, step.device, body, "switching", closes(step), picks_up)
    site.note("command", f"{step.action} {step.device} commanded")
