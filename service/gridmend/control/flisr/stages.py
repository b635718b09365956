"""Looks for a later stage once a plan is done: one that uses feeders in `advise`, or crews."""

from gridmend.control.flisr import incident, plans, solving
from gridmend.control.site import Site
from gridmend.control.state.flisr import ActivePlan, LaterStage, Purpose


def try_next(site: Site, plan: ActivePlan) -> bool:
    """Starts on the next thing that a later stage might do. Returns false if none is left."""
    for at, (stage, purpose) in enumerate(plan.to_try):
        if _has_work(site, stage, purpose):
            plans.change(site, to_try=plan.to_try[at + 1 :])
            if purpose == "restore":
                plans.start(site, purpose, stage)
                site.wake(site.now)
            else:
                solving.ask(site, purpose, stage)
            return True
    plans.change(site, to_try=())
    return False


def _has_work(site: Site, stage: LaterStage, purpose: Purpose) -> bool:
    model = site.model_at(stage)
    added = model.situation.operable & ~site.model_at(None).situation.operable
    if not added.any():
        return False
    if purpose == "return":
        off_normal = incident.normal_state(site) != model.situation.closed
        return plans.may_return(site) and bool((off_normal & added).any())
    if purpose == "pick_up":
        return bool(site.grid.weighted_load[~model.tree.live & ~model.situation.forbidden].any())
    # A crew is sent only to bring load back. It is too slow to relieve an overload.
    if stage == "crews":
        return False
    return bool(model.isolating if purpose == "restore" else model.verdict.excess.any())
