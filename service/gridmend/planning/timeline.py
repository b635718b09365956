"""Lays out all that happens in a plan: switching, sources, setting groups and loads' limits."""

from gridmend.checks.parallel import paralleling_steps
from gridmend.network.model import Grid
from gridmend.network.setting_groups import all_fixed_groups, group_changes, normal_groups
from gridmend.network.situation import Situation
from gridmend.planning.crews import operations_of
from gridmend_contracts import Plan, Step
from gridmend_contracts.messages import StepProgress
from gridmend_contracts.plan import SettingStep


def with_setting_steps(grid: Grid, situation: Situation, plan: Plan) -> Plan:
    """Returns the plan with its `setting_steps`, starting from the normal state's groups."""
    if not grid.setting_groups:
        return plan
    fixed = all_fixed_groups(grid, situation.fixed_groups)
    in_force = {k: g for k, g in normal_groups(grid).items() if k not in fixed}
    steps = operations_of(grid, plan)
    found = tuple(
        SettingStep(
            switch=grid.switch_at[edge],
            setting_group=group,
            after_steps=sum(not grid.starts[step.edge] for step in steps[:at]),
        )
        for at, changes in enumerate(group_changes(grid, situation.closed, steps, in_force))
        for edge, group in changes.items()
    )
    return plan.model_copy(update={"setting_steps": found})


def all_steps(grid: Grid, situation: Situation, plan: Plan) -> list[StepProgress]:
    """Returns every step of an offline plan in order, in the form that the service publishes."""
    operations, groups = operations_of(grid, plan), [*plan.setting_steps]
    parallels = paralleling_steps(grid, situation.closed, () if situation.meshed else operations)
    steps: list[dict[str, object]] = [
        {"load": load, "action": "limit", "p_kw": kw}
        for load, kw in (plan.pickup_kw or plan.curtailed).items()
    ]
    switched = 0
    for at, step in enumerate([*plan.sequence, None]):
        while groups and groups[0].after_steps <= switched:
            steps.append(
                groups.pop(0).model_dump(exclude={"after_steps"}) | {"action": "set_group"}
            )
        if step is not None:
            manual, parallel = grid.manual[operations[at].edge], any(parallels[at : at + 1])
            steps.append(step.model_dump() | {"manual": bool(manual), "parallel": parallel})
            switched += isinstance(step, Step)
    steps += (each.model_dump() | {"action": "limit"} for each in plan.raises)
    purpose = "restore" if plan.goal == "restore" else "improve"
    return [StepProgress.model_validate(step | {"purpose": purpose}) for step in steps]
