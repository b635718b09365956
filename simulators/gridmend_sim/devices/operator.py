"""Simulates the operator, who sets modes and approves crew plans, and the crews who carry them out.

A crew sets out when a manual step is `sent`. On arrival it operates the switch if the order still
stands. Either way it then calls in, and the operator confirms the switch's true position.
"""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from itertools import count

from gridmend_contracts import PlanStatus, Reply, Request, SwitchCommand
from gridmend_contracts.messages import Mode
from gridmend_contracts.scenario import Scenario, SetMode
from gridmend_sim.devices.agenda import Agenda
from gridmend_sim.devices.telemetry import Telemetry
from gridmend_sim.plant import Plant

APPROVAL_S = 1.0
"""How long the operator reads a plan before approving it."""
REPEAT_S = 5.0
"""How long the operator waits for a reply before asking again."""


class Operator:
    """The people in the control room and on the road.

    The callbacks `ordered` and `operate` get a crew's order when it is given, and when it is to be
    carried out.
    """

    def __init__(
        self,
        plant: Plant,
        telemetry: Telemetry,
        agenda: Agenda,
        scenario: Scenario,
        clock: Callable[[float], datetime],
        note: Callable[[str, str], None],
        ordered: Callable[[str, SwitchCommand], None],
        operate: Callable[[str, SwitchCommand], None],
    ) -> None:
        self._plant, self._telemetry, self._agenda = plant, telemetry, agenda
        self._scenario, self._clock, self._note = scenario, clock, note
        self._ordered, self._operate = ordered, operate
        self.modes: dict[str, Mode] = {}
        """The feeders' own modes, as the service has accepted them."""
        self.approved: set[str] = set()
        self.visited: dict[str, None] = {}
        """The switches to which a crew has been sent."""
        self._read: set[str] = set()
        self._standing: set[tuple[str, str, str]] = set()
        self._attended: set[str] = set()
        self._unanswered: dict[str, Request] = {}  # By subject: only the latest is repeated.
        self._refused: dict[str, dict[str, object]] = {}
        # A service refuses an id that an earlier run of the simulator has used.
        self._ids = map(f"{clock(0).timestamp():.3f}-{{}}".format, count())
        self._orders = count(1)

    @property
    def on_duty(self) -> bool:
        """Whether the scenario has anything for an operator to do."""
        sets_modes = any(isinstance(event, SetMode) for event in self._scenario.events)
        return sets_modes or self._scenario.crew_travel_s is not None

    @property
    def busy(self) -> bool:
        """Whether a crew is out, or a request has not been answered."""
        return bool(self._attended or self._unanswered)

    def hear(self, message: PlanStatus | Reply) -> None:
        if isinstance(message, Reply):
            self._take_reply(message)
        elif self._scenario.crew_travel_s is not None:
            self._read_plan(message)

    def set_mode(self, feeder: str, mode: Mode | None) -> None:
        self._ask(f"mode {feeder}", action="mode", feeder=feeder, mode=mode)

    def confirm(self, switch: str) -> None:
        position = "closed" if self._plant.is_closed(switch) else "open"
        self._note("operator", f"confirms that {switch} is {position}")
        self._ask(f"at {switch}", action="confirm", element=f"switch:{switch}", position=position)

    def ask_again(self) -> None:
        """Repeats the latest request on each subject that the service refused."""
        for subject, fields in list(self._refused.items()):
            self._ask(subject, **fields)

    def _read_plan(self, plan: PlanStatus) -> None:
        manual = [step for step in plan.steps if step.manual]
        if plan.state == "proposed" and manual and plan.plan_id not in self._read:
            self._read.add(plan.plan_id)
            self._agenda.after(APPROVAL_S, partial(self.approve, plan.plan_id))
        out = (step for step in manual if step.state == "sent" and plan.state == "running")
        self._standing = {(plan.plan_id, step.device, step.action) for step in out}
        self._send_crews()

    def approve(self, plan_id: str) -> None:
        self._note("operator", f"approves plan {plan_id}")
        self.approved.add(plan_id)
        self._ask("approve", action="approve", plan_id=plan_id)

    def _send_crews(self) -> None:
        for plan_id, switch, action in sorted(self._standing):
            if switch not in self._attended and f"at {switch}" not in self._unanswered:
                self._attended.add(switch)
                self.visited[switch] = None
                order = SwitchCommand(
                    command_id=f"crew order {next(self._orders)}",
                    plan_id=plan_id,
                    epoch=0,
                    expires_at=self._clock(self._agenda.now_s),
                    action="close" if action == "close" else "open",
                )
                self._note("crew", f"sets out to {action} {switch}")
                self._ordered(switch, order)
                travel_s = self._scenario.crew_travel_s or 0.0
                self._agenda.after(travel_s, partial(self._arrive, switch, order))

    def _arrive(self, switch: str, order: SwitchCommand) -> None:
        if (order.plan_id, switch, order.action) in self._standing:
            self._standing.remove((order.plan_id, switch, order.action))
            self._operate(switch, order)
        else:
            self._note("crew", f"leaves {switch} alone, since its order is withdrawn")
        self._agenda.after(self._scenario.crew_call_s, partial(self._call_in, switch))

    def _call_in(self, switch: str) -> None:
        self._attended.remove(switch)
        self.confirm(switch)

    def _ask(self, subject: str, **fields: object) -> None:
        head = {"ts": self._clock(self._agenda.now_s), "request_id": next(self._ids)}
        request = Request.model_validate(fields | head | {"operator": "simulator"})
        self._unanswered[subject] = request
        self._refused.pop(subject, None)
        self._telemetry.request(request)
        self._agenda.after(REPEAT_S, partial(self._repeat, subject, request, fields))

    def _repeat(self, subject: str, request: Request, fields: dict[str, object]) -> None:
        if self._unanswered.get(subject) is request:
            self._ask(subject, **fields)

    def _take_reply(self, reply: Reply) -> None:
        for subject, request in list(self._unanswered.items()):
            if request.request_id != reply.request_id:
                continue
            del self._unanswered[subject]
            # An order for this switch may have come while its crew was still out.
            self._agenda.after(APPROVAL_S, self._send_crews)
            if not reply.accepted:
                self._note("refused", f"{request.action}: {reply.reason}")
                self._refused[subject] = request.model_dump(exclude={"ts", "request_id"})
                self._read.discard(request.plan_id or "")
            elif request.feeder and request.mode:
                self.modes[request.feeder] = request.mode
            elif request.feeder:
                self.modes.pop(request.feeder, None)
