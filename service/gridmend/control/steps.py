"""A plan's steps as the state machine holds them. A source's start is the switch `source:ID`."""

from gridmend.control.state import Purpose
from gridmend.grid.checker import Operation
from gridmend.grid.model import Grid
from gridmend_contracts.messages import StepProgress
from gridmend_contracts.plan import SourceStep, Step


def device(step: StepProgress) -> str:
    return step.switch or (f"source:{step.source}" if step.source else f"load:{step.load}")


def closes(step: StepProgress) -> bool:
    return step.action in ("close", "start")


def operation(grid: Grid, step: StepProgress) -> Operation:
    return Operation(grid.switch_edge(device(step)), closes(step))


def planned(step: Step | SourceStep, purpose: Purpose) -> StepProgress:
    shown = purpose if purpose == "return" or purpose == "improve" else "restore"
    return StepProgress(**step.model_dump(), purpose=shown)


def isolating(grid: Grid, edge: int) -> StepProgress:
    """The only start that must open at once is that of a reference left in parallel."""
    if grid.starts[edge]:
        return StepProgress(source=grid.source_at(edge), action="follow", purpose="isolate")
    return StepProgress(switch=grid.switch_at[edge], action="open", purpose="isolate")
