"""Ends each brief parallel that we make, whatever becomes of its plan.

The plan's next step opens the loop at once. If that switch fails, or the plan is stopped or
overtaken, or the service restarts, the switch that closed the loop is opened again. That needs no
approval, and does not wait for the solver.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from gridmend.checks.checker import Operation, UnsafeError, check_plan, check_step
from gridmend.checks.parallel import allowed_loop
from gridmend.control.execution import interlocks
from gridmend.control.execution.steps import as_operation, isolating_step, send_step
from gridmend.control.flisr import plans
from gridmend.control.site import Site
from gridmend.control.state.flisr import UNFINISHED, Parallel
from gridmend.network.topology import loop_of
from gridmend_contracts.messages import StepProgress


def note_close(site: Site, steps: Sequence[StepProgress]) -> None:
    """Records the parallel that the first of these checked steps makes, if it makes one."""
    grid, model, close = site.grid, site.model, steps[0]
    site.state.parallels.by_closing.pop(close.device, None)
    if close.action != "close" or site.policy.meshed or len(steps) < 2:
        return
    loop = allowed_loop(grid, model.situation, model.tree, as_operation(grid, close).edge)
    switches = tuple(grid.switch_at[k] for k in loop if grid.switched[k])
    if steps[1].action == "open" and steps[1].device in switches:
        site.state.parallels.by_closing[close.device] = Parallel(steps[1].device, switches)


def end(site: Site) -> None:
    """Sends the open that ends a parallel, if there is one and no other switching is in flight."""
    parallels, commands = site.state.parallels.by_closing, site.state.commands
    for closing, parallel in list(parallels.items()):
        if parallel.ended_at is not None or commands.in_flight("switching"):
            continue
        if not is_closed(site, closing):
            if closing not in commands.unanswered:  # Otherwise the close may yet be reported.
                parallels[closing] = replace(parallel, ended_at=site.now)
        elif site.state.authority.mode != "off" and not _go_on(site, parallel):
            _back_out(site, closing, parallel)


def is_closed(site: Site, closing: str) -> bool:
    """Whether this switch is on a live loop."""
    grid, tree = site.grid, site.model.tree
    loops = (loop_of(tree, grid.ends, chord) for chord in tree.chords.tolist())
    return any(grid.switch_edge(closing) in loop and not grid.looped[loop].all() for loop in loops)


def _go_on(site: Site, parallel: Parallel) -> bool:
    """Sends the plan's own open, and returns whether it could."""
    plan = plans.current(site)
    steps = plan.waiting_steps if plan and plan.state == "running" else []
    if plan is None or not steps or steps[0].device != parallel.opening:
        return False
    try:
        interlocks.check_next_step(site, steps, plan.purpose == "relieve")
    except UnsafeError as error:
        plans.refuse(site, str(error))
        return False
    send_step(site, steps[0], ())
    plans.mark_step(site, parallel.opening, "sent")
    return True


def _back_out(site: Site, closing: str, parallel: Parallel) -> None:
    """Opens the first switch on the loop that will do.

    The states on either side of the parallel have both passed the checker. Any other switch makes a
    new state, which must be within limits.
    """
    model = site.model_at("advise")
    for switch in (closing, parallel.opening, *parallel.loop):
        step = Operation(site.grid.switch_edge(switch), False)
        with suppress(UnsafeError):
            check_step(model.live_grid, model.situation.nominal, model.verdict, step)
            if switch not in (closing, parallel.opening):
                check_plan(model.live_grid, model.situation.nominal, [step])
            site.note("parallel", f"the transfer cannot go on, so {switch} ends the parallel")
            send_step(site, isolating_step(site.grid, step.edge), ())
            if (plan := plans.current(site)) and plan.state in UNFINISHED:
                plans.discard(site)
            return


def problems(site: Site) -> list[str]:
    """Describes each parallel that the service cannot end, and each tie that it cannot use."""
    state, grid, found = site.state, site.grid, []
    for closing, parallel in state.parallels.by_closing.items():
        if parallel.ended_at is not None or state.commands.in_flight("switching"):
            continue
        unsure = any(command.device == closing for command in state.commands.unsure)
        if (is_sure := is_closed(site, closing)) or unsure:
            found.append(
                f"two feeds {'are' if is_sure else 'may be'} in parallel through {closing}: open it"
                f" or {parallel.opening} by hand"
            )
    least_s = site.policy.least_parallel_s
    for tie in grid.switch_names((grid.parallel_s > 0) & (grid.parallel_s < least_s)):
        found.append(f"{tie} is not paralleled: ack_timeout needs a parallel_s of {least_s:g} s")
    return found


def forget_incident(site: Site) -> None:
    site.state.parallels.by_closing = {}
