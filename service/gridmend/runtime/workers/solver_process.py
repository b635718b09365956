"""The solver's child process. While it has no problem to solve, it makes contingency plans.

The parent first sends `(grid, policy)`. After that it sends `(token, problem)` for a solve, or
`(None, base)` with the state from which to plan contingencies. A new problem cuts all work short.

The process sends `(token, kind, body)`, with these kinds:

- `ready`, once, when it has warmed up.
- `start`, with the origin of the plan that a solve starts from.
- `plan`, for each plan that it finds.
- `settled`, when the last plan is fit to act on. More plans may follow from the proof.
- `finished`, at the end of a solve, with any error.
- `ahead`, with the number of contingency plans that it holds.
"""

import gc
from functools import partial

from gridmend.planning.contingency import ContingencyPlans
from gridmend.planning.methods.registry import load_method
from gridmend.planning.planner import improve
from gridmend.planning.warmup import warm_up_for
from gridmend.planning.zones import NoPlanError
from gridmend.runtime.workers.pipes import Send, has_input, receive, run_child


def serve(send: Send) -> None:
    grid, policy = receive()
    load_method(policy.method)
    warm_up_for(grid, "restore" if policy.propose == "off" else "balance", policy.meshed)
    gc.freeze()
    send(None, "ready", None)
    ahead, idle = ContingencyPlans(grid), False
    while True:
        if idle and ahead.waiting and not has_input():
            ahead.work(has_input)
            send(None, "ahead", len(ahead))
            continue
        token, job = receive()
        if token is None:
            if idle := job is not None:
                ahead.look(job)
            continue
        idle, problem = False, ahead.warmed(job)
        send(
            token,
            "start",
            "ahead" if problem is not job else "cold" if job.hint is None else "last",
        )
        try:
            settled = partial(send, token, "settled", None)
            for plan in improve(grid, problem, stop=has_input, settled=settled):
                send(token, "plan", plan)
        except NoPlanError as error:
            send(token, "finished", str(error))
        else:
            send(token, "finished", "")


if __name__ == "__main__":
    run_child(serve)
