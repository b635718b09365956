"""Decides whether a plan may run by itself, or needs an operator's approval."""

from gridmend.control.model.feeders import highest_mode
from gridmend.control.reasons import Cause, Reason, reason
from gridmend.control.site import Site
from gridmend.control.state.flisr import ActivePlan
from gridmend_contracts.messages import Mode


def why_approval_is_needed(site: Site, plan: ActivePlan) -> Reason | None:
    """Returns why the plan may not run by itself, or None if it may."""
    authority = site.state.authority
    if plan.approved:
        return None
    if plan.stage:
        return Reason(Cause.USES_CREWS if plan.stage == "crews" else Cause.USES_ADVISED_FEEDER)
    if (mode := highest_mode(site.state)) != "auto":
        return reason(Cause.NOT_AUTO, mode)
    if authority.aborted:
        return Reason(Cause.EARLIER_ABORT)
    is_late = is_past_window(site) and plan.state != "running" and plan.purpose != "relieve"
    return (
        Reason(Cause.WINDOW_CLOSED) if is_late and not _only_follows_schedule(site, plan) else None
    )


def _only_follows_schedule(site: Site, plan: ActivePlan) -> bool:
    """Whether a schedule is followed, and the plan energises no line on which a crew may be."""
    grid = site.grid
    return site.state.period.start_s is not None and all(
        step.load or grid.load_switches[grid.switch_edge(step.device)] for step in plan.steps
    )


def is_past_window(site: Site) -> bool:
    """Whether the restoration window has closed.

    Long after a fault, crews may be on the lines. So restoring then needs an operator's approval.
    """
    closes_at = site.state.authority.window_from + site.policy.window
    return site.state.incident is not None and site.now > closes_at


def reopen_window(site: Site) -> None:
    """Starts the restoration window again. Each new fault, repair and reset does this."""
    if site.state.incident:
        site.state.authority.window_from = site.now


def begin_incident(site: Site) -> None:
    site.state.authority.window_from, site.state.authority.aborted = site.now, False


def note_abort(site: Site) -> None:
    """Makes each later plan of this incident wait for approval, until an operator sets the mode."""
    site.state.authority.aborted = True


def set_mode(site: Site, mode: Mode) -> None:
    site.state.authority.mode, site.state.authority.aborted = mode, False
    renew(site)


def set_feeder_mode(site: Site, feeder: str, mode: Mode | None) -> None:
    """Gives a feeder a mode of its own, or with None has it follow the site's again."""
    if mode is None:
        site.state.feeders.modes.pop(feeder, None)
    else:
        site.state.feeders.modes[feeder] = mode
    renew(site)


def renew(site: Site) -> None:
    """Records that an operator has stepped in. That reopens the window and outdates the plan."""
    site.state.authority.renewals += 1
    reopen_window(site)
