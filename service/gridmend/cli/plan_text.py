"""Formats plans as the text that the commands print for people."""

from collections.abc import Iterator, Sequence
from shlex import quote

from gridmend_contracts import Plan, PlanStatus, Violation
from gridmend_contracts.messages import StepProgress
from gridmend_contracts.plan import (
    Dark,
    Island,
    IslandSolve,
    Iteration,
    Relaxed,
    WorstCase,
)

_MOST_FACTORS_SHOWN, _MOST_LOADS_NAMED = 4, 20
_ROUNDINGS = {
    "threshold": "rounded at the threshold",
    "down": "rounded down, as the threshold's state failed",
    "search": "the search repaired the rounded state",
}


def describe(
    plan: Plan, steps: Sequence[StepProgress], faults: Sequence[str], load_kw: float
) -> str:
    """Returns the text that `gridmend solve` prints.

    `steps` has all the plan's steps in order, and `load_kw` is the network's total load.
    """
    title = f"case {plan.id}, " if plan.id != "" else ""
    solves = plan.method.islands if plan.method else ()
    relaxed = plan.method.relaxed if plan.method else None
    return "\n".join(
        [
            f"{title}faults: {', '.join(faults) or 'none'}",
            *_describe_steps(plan, steps),
            *map(_describe_island, plan.islands),
            *(line for solve in solves for line in _describe_solve(solve)),
            *map(_describe_iteration, plan.method.iterations if plan.method else ()),
            *_describe_chance(plan),
            f"served     {plan.served_kw:,.1f} of {load_kw:,.1f} kW",
            *_describe_dark(plan.dark),
            f"operations {plan.operations}",
            *([_describe_relaxed(relaxed)] if relaxed else []),
            f"objective  {_describe_objective(plan)}",
            f"loss       {plan.loss_kw:z,.2f} kW",
            *describe_positions(plan.taps, plan.capacitors, 11),
            *(f"leans on   {leaning}" for leaning in plan.leans_on),
            *(f"remains    {violation}" for violation in _remaining_violations(plan)),
            *(_describe_worst_case(plan.worst_case) if plan.worst_case else ()),
            f"solved in  {plan.solve_ms:.1f} ms",
        ]
    )


def describe_progress(plan: PlanStatus) -> list[str]:
    """Returns lines that show a running service's plan, with the state of each step."""
    served = "" if plan.served_kw is None else f", serves {plan.served_kw:,.1f} kW"
    return [
        f"plan {plan.plan_id}: {plan.state}{served}{', proven optimal' if plan.proven else ''}",
        *([f"  faults: {', '.join(plan.faults)}"] if plan.faults else []),
        *(
            f"  {at:2}. {step.action:5} {step.device}{_detail(step)} ({step.purpose}, {step.state})"
            for at, step in enumerate(plan.steps, 1)
        ),
        *(
            f"  a crew has this order. When it is done: gridmend confirm {quote(step.device)}"
            f" {'closed' if step.action == 'close' else 'open'}"
            for step in plan.steps
            if step.manual and step.state == "sent" and plan.state == "running"
        ),
        *(f"  note: {reason}" for reason in plan.reasons),
        *(f"  leans on {leaning}" for leaning in plan.leans_on),
        *(f"  {line}" for line in _describe_dark(plan.dark)),
    ]


def _describe_steps(plan: Plan, steps: Sequence[StepProgress]) -> Iterator[str]:
    waits_s, switched = {wait.after_steps: wait.seconds for wait in plan.waits}, 0
    stage = plan.crew_stage
    if stage:
        yield f"remote stage, which serves {stage.remote_served_kw:,.1f} kW"
    # The limits of loads are summed up in lines of their own.
    for at, step in enumerate((step for step in steps if step.load is None), 1):
        if stage and switched == stage.after_steps and step.switch:
            yield f"crew stage, with {len(stage.manual)} manual switch(es)"
            stage = None
        if wait_s := waits_s.pop(switched, None):
            yield f"      wait  up to {wait_s:.0f} s, for the taps and capacitors to settle"
        yield f"{at:4}. {step.action:5} {step.switch or f'source {step.source}'}{_detail(step)}"
        switched += step.action in ("open", "close")


def describe_positions(taps: dict[str, int], capacitors: dict[str, bool], width: int) -> list[str]:
    """Returns a line of tap positions and a line of capacitor states, where there are any."""
    lists = {
        "taps": [f"{name} {tap:+d}" for name, tap in taps.items()],
        "capacitors": [f"{name} {'on' if on else 'off'}" for name, on in capacitors.items()],
    }
    return [f"{title:{width - 1}} {', '.join(some)}" for title, some in lists.items() if some]


def _remaining_violations(plan: Plan) -> list[Violation]:
    """Returns the violations to list one by one.

    A kind of violation is left out if a "leans on" line already sums it up, as an as-found
    violation or a service transformer's overload.
    """
    kinds = {each.worst.kind for each in plan.leans_on if each.allowance in ("as_found", "service")}
    return [violation for violation in plan.violations if violation.kind not in kinds]


def _describe_dark(dark: Sequence[Dark]) -> Iterator[str]:
    for each in dark:
        more = len(each.loads) - _MOST_LOADS_NAMED
        loads = ", ".join(each.loads[:_MOST_LOADS_NAMED]) + f" and {more} more" * (more > 0)
        yield f"dark       load {loads}: {each.reason}"
        yield from (f"           {note}" for note in each.notes)


def _detail(step: StepProgress) -> str:
    if step.load is not None:
        return " lifted" if step.p_kw is None else f" to {step.p_kw:,.1f} kW"
    if step.action == "set_group":
        return f" to group {step.setting_group}"
    return ", by a crew" * step.manual + ", in parallel until the next step" * step.parallel


def _describe_island(island: Island) -> str:
    outputs = ", ".join(f"{name} {out.p_kw:,.1f} kW" for name, out in island.outputs.items())
    return f"island     formed by {island.reference}: {outputs}"


def _describe_solve(solve: IslandSolve) -> Iterator[str]:
    objectives = ", ".join(f"{objective:,.2f}" for objective in solve.objectives)
    yield f"iterations {objectives} (island of {solve.reference}, {solve.solver})"
    if solve.dropped:
        yield f"dropped    {', '.join(solve.dropped)}: chosen, but refused by the AC check"
    if solve.criterion_holds is not None:
        yield f"criterion  {'holds on this tree' if solve.criterion_holds else 'does not hold'}"
    if solve.rank_ratio is not None and solve.v_range_pu is not None:
        outputs = ", ".join(f"{name} {out.p_kw:,.1f} kW" for name, out in solve.outputs.items())
        low_pu, high_pu = solve.v_range_pu
        yield f"OPF        {outputs}; {low_pu:.3f} to {high_pu:.3f} pu"
        yield f"rank ratio {solve.rank_ratio:.1e}"


def _describe_iteration(iteration: Iteration) -> str:
    lower = "none" if iteration.lower is None else f"{iteration.lower:,.1f}"
    loads = "whole loads" if iteration.whole_loads else "fractions of loads"
    return f"iteration  lower bound {lower}, upper {iteration.upper:,.1f} ({loads})"


def _describe_relaxed(relaxed: Relaxed) -> str:
    outcome = {
        "taken": "its topology passed the AC check",
        "beaten": "its topology passed the AC check, but the search had a better one",
        "repaired": "its topology failed the AC check, and the search repaired it",
        "none": "it gave no topology",
    }[relaxed.topology]
    return f"relaxation {'solved' if relaxed.finished else 'not finished'}; {outcome}"


def _describe_objective(plan: Plan) -> str:
    form = {"restore": "{:,.1f}", "loss": "{:,.2f} kW", "balance": "{:.2%} loading"}[plan.goal]
    if plan.proven:
        proof = "proven optimal"
    elif plan.goal == "restore":
        proof = f"no plan exceeds {form.format(plan.bound)}"
    elif plan.bound > 0:
        proof = f"none is below {form.format(plan.bound)}: a gap of {plan.gap:.2%}"
    else:
        proof = "the best found, with no bound"
    return f"{form.format(plan.objective)} ({proof})"


def _describe_worst_case(worst: WorstCase) -> Iterator[str]:
    kind = {"undervoltage": "lowest voltage", "overvoltage": "highest voltage"}
    kind |= {"overload": "loading", "no_solution": "no solution"}
    limit = worst.limit
    outcome = "holds" if worst.holds else "DOES NOT HOLD"
    place = f"{kind.get(limit.kind, limit.kind)} at {limit.elements[0]}"
    yield f"worst case {outcome}; {place}{limit.figures}"
    shown = [
        f"{name} at {factor:.0%}"
        for name, factor in list(worst.factors.items())[:_MOST_FACTORS_SHOWN]
    ]
    if more := worst.deviating - len(shown):
        shown.append(f"and {more} more")
    if shown:
        yield f"           with {', '.join(shown)}"


def _describe_chance(plan: Plan) -> Iterator[str]:
    if plan.pickup_kw:
        yield f"pick up at {_listed(plan.pickup_kw)}; then raise in {len(plan.raises)} moves"
    if plan.curtailed:
        yield f"curtail    {_listed(plan.curtailed)}"
    if plan.method is None or (solve := plan.method.chance) is None:
        return
    if solve.samples:
        yield f"samples    {solve.samples:,}, for a chance of imbalance below {solve.epsilon:.2g}"
    else:
        yield "samples    none, as no load or source is uncertain"
    if solve.margin_kw is not None:
        yield f"margin     {solve.margin_kw:,.2f} kW; {solve.ac_margin_kw:,.2f} in AC"
    bound = "" if solve.relaxed_bound is None else f"at most {solve.relaxed_bound:,.2f}, "
    yield f"relaxation {bound}{solve.fractions} fraction(s); {_ROUNDINGS[solve.rounding]}"
    cases = f" and {solve.ac_samples:,} fresh samples" if solve.ac_samples else ""
    repairs = f", after {solve.repairs} round(s) of further curtailment" if solve.repairs else ""
    yield f"AC check   passed at the forecast{cases}{repairs}"


def _listed(set_points_kw: dict[str, float]) -> str:
    return ", ".join(f"load {load}: {kw:,.2f} kW" for load, kw in set_points_kw.items())
