"""A plan's steps as the state machine holds them. A source's start is the switch `source:ID`."""

from typing import Literal

from gridmend.checks.checker import Operation
from gridmend.control.state import Progress, Purpose
from gridmend.network.model import Grid
from gridmend_contracts.messages import StepProgress
from gridmend_contracts.plan import SourceStep, Step


def closes(step: StepProgress) -> bool:
    return step.action in ("close", "start")


def mark(plan: Progress | None, name: str, outcome: Literal["sent", "done", "failed"]) -> None:
    """Records what became of a device's step in hand, if the plan still has it."""
    steps, was = plan.steps if plan else [], "waiting" if outcome == "sent" else "sent"
    for at, step in enumerate(steps):
        if (step.device, step.state) == (name, was):
            steps[at] = step.model_copy(update={"state": outcome})
            return


def operation(grid: Grid, step: StepProgress) -> Operation:
    return Operation(grid.switch_edge(step.device), closes(step))


def planned(step: Step | SourceStep, purpose: Purpose) -> StepProgress:
    shown = purpose if purpose == "return" or purpose == "improve" else "restore"
    return StepProgress(**step.model_dump(), purpose=shown)


def isolating(grid: Grid, edge: int) -> StepProgress:
    """The only start that must open at once is that of a reference left in parallel."""
    if grid.starts[edge]:
        return StepProgress(source=grid.source_at(edge), action="follow", purpose="isolate")
    return StepProgress(switch=grid.switch_at[edge], action="open", purpose="isolate")
