"""Writes the service's log lines and keeps its Prometheus metrics.

A metric's labels come from fixed sets and never from the field, so the number of series is bounded.
"""

import logging
import sys
import time
from collections import deque
from collections.abc import Iterable
from importlib.metadata import version
from itertools import product
from typing import get_args

import structlog
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from gridmend.control import events
from gridmend.control.policy import deadline_s
from gridmend.runtime.clock import steady_now
from gridmend.runtime.core import Core
from gridmend.runtime.messages import Notice, Rejected
from gridmend.runtime.monitoring.customers import CustomerMetrics
from gridmend.runtime.monitoring.gauges import GAUGES
from gridmend_contracts import PlanStatus, ServiceStatus
from gridmend_contracts.messages import Mode, Role
from gridmend_contracts.plan import Action

log = structlog.get_logger()

_LOG_INTERVAL_S = 5.0
_LOGGED_CHARACTERS = 300
_WARNINGS = {
    "failed",
    "unanswered",
    "refused",
    "blocked",
    "journal",
    "link",
    "ramp",
    "manual",
    "trip",
    "fault",
    "dispatch_failed",
    "problem",
    "backfeed",
    "parallel",
    "shed",
    "withdrawn",
}
_NOTICES = {"begin", "command", "confirmed", "done", "end", "evidence", "outdated", "proposed"}
_NOTICES |= {"repair", "request", "set_points", "solved", "supply", "unserved", "waiting", "crew"}
_REJECTIONS = {"malformed", "oversized", "out_of_order", "too_many_faults"}
_REJECTIONS |= {"unknown_device", "unknown_topic", "bad_field"}
# A metric has one unit, so each goal has its own metric. These are its suffix and scale factor.
_GOAL_UNITS = {"restore": ("", 1.0), "loss": ("_watts", 1e3), "balance": ("_ratio", 1.0)}
_SECONDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)


def configure_logging() -> None:
    """Sends the log, and libraries' warnings, to standard error as JSON lines."""
    stamps: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        structlog.processors.format_exc_info,
    ]
    structlog.configure(
        processors=[*stamps, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
    )
    # Unlike a plain print, a handler survives a full disk under the log.
    logging.raiseExceptions = False
    handler = logging.StreamHandler(sys.stderr)
    renderer = structlog.processors.JSONRenderer()
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(renderer, foreign_pre_chain=stamps))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("gridmend").setLevel(logging.INFO)


class Observer:
    """Turns the core's effects and the adapters' warnings into log lines and metrics."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        disable_created_metrics()  # type: ignore[no-untyped-call]

        def counter(name: str, meaning: str, **labels: Iterable[str]) -> Counter:
            """Makes a counter whose series start at 0, or `increase` would miss a first count."""
            metric = Counter(f"gridmend_{name}", meaning, list(labels), registry=registry)
            for values in product(*labels.values()) if labels else ():
                metric.labels(*values)
            return metric

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"gridmend_{name}", meaning, labels, registry=registry)

        def seconds(name: str, meaning: str) -> Histogram:
            name = f"gridmend_{name}_seconds"
            return Histogram(name, meaning, registry=registry, buckets=_SECONDS)

        gauge("build_info", "Always 1", "version").labels(version("gridmend")).set(1)
        messages = counter("messages", "Messages received", kind=("report", "measurement"))
        self.reports, self.measurements = messages.labels("report"), messages.labels("measurement")
        self._rejected = counter("messages_rejected", "Messages ignored", reason=_REJECTIONS)
        actions = (*get_args(Action), *get_args(Role), "limit", "set_group")
        self._commands = counter("commands", "Commands published", action=actions)
        kinds = _WARNINGS | _NOTICES
        self._notes = counter("happenings", "Trips, faults, failures and the like", kind=kinds)
        causes, starts = ("overran", "died"), ("cold", "last", "ahead")
        self.solver_restarts = counter("solver_restarts", "Solver processes replaced", cause=causes)
        self.solves = counter("solves", "Solves, by the plan that they started from", start=starts)
        self._late = counter("solves_late", "Solves that answered, but after their budget")
        self.plans_ahead = gauge("plans_ahead", "Single faults that have a plan ready")
        self._gap = gauge(
            "plan_gap_ratio", "The gap between the last plan's objective and its bound"
        )
        self._plan = {
            goal: (
                gauge(f"plan_{goal}_objective{unit}", f"The objective of the last {goal} plan"),
                gauge(f"plan_{goal}_bound{unit}", f"The bound that no {goal} plan can beat"),
            )
            for goal, (unit, _) in _GOAL_UNITS.items()
        }
        self.connected = gauge("broker_connected", "1 while connected to the broker")
        self.broker_problems = gauge("broker_problems", "What the broker denies or drops")
        self.ready = gauge("ready", "1 while /readyz answers 200")
        self._mode = gauge("mode", "1 for the present mode", "mode")
        self._feeders = gauge("feeder_modes", "Feeders that have this mode as their own", "mode")
        self._customers = CustomerMetrics(registry)
        self._blocked = gauge("plan_blocked", "1 while the present plan is blocked")
        self._stale = gauge("measurements_stale", "Loads and generators with a stale reading")
        self._gauges = {name: gauge(name, meaning) for name, (meaning, _) in GAUGES.items()}
        self._durations = {
            "solved": seconds("solve", "Time taken by a solve"),
            "confirmed": seconds("confirmation", "Time from a command to its confirmation"),
        }
        for mode in get_args(Mode):
            self._mode.labels(mode)
            self._feeders.labels(mode)
        for name in ("journal_ok", "dispatch_ok", "schedule_ok"):  # Nothing has failed yet.
            self._gauges[name].set(1)
        # The times of the solves that have not yet been compared with the budget.
        self._solves_s: deque[float] = deque(maxlen=1000)
        self._logged_at: dict[str, float] = {}
        self._unlogged: dict[str, int] = {}

    def sample(self, core: Core, now: float) -> None:
        """Updates the metrics that are read from the live state. It is called at each scrape."""
        self._stale.set(core.meters.stale_count(now))
        for name, (_, read) in GAUGES.items():
            self._gauges[name].set(float(read(core)))
        own_modes = [*core.site.state.feeders.modes.values()]
        for mode in get_args(Mode):
            self._mode.labels(mode).set(mode == core.mode)
            self._feeders.labels(mode).set(own_modes.count(mode))
        self._customers.advance(steady_now())
        allowed_s = deadline_s(core.site.policy.budget_s)
        self._late.inc(sum(taken_s > allowed_s for taken_s in self._solves_s))
        self._solves_s.clear()

    def see(self, item: events.Effect | Rejected | Notice) -> None:
        """Counts and logs one effect of the core, one rejected message or one warning."""
        match item:
            case Notice():
                self.warn(item.text, item.text, cause=item.cause)
            case Rejected():
                self._rejected.labels(item.reason).inc()
                topic, detail = item.topic[:_LOGGED_CHARACTERS], item.detail[:_LOGGED_CHARACTERS]
                self.warn(
                    item.reason, "message ignored", reason=item.reason, topic=topic, cause=detail
                )
            case events.Command():
                body = item.body
                action = getattr(body, "action", None) or getattr(body, "role", "limit")
                self._commands.labels(action).inc()
            case PlanStatus():
                self._see_plan(item)
            case ServiceStatus(violations=[worst, *_]):
                self.warn("violations", "a limit is exceeded in the live state", worst=str(worst))
            case events.Note():
                self._notes.labels(item.kind).inc()
                self._customers.see(item, steady_now())
                if item.kind in self._durations:
                    self._durations[item.kind].observe(item.figures["seconds"])
                if item.kind == "solved":
                    self._solves_s.append(item.figures["seconds"])
                write = log.warning if item.kind in _WARNINGS else log.info
                write(item.text, kind=item.kind, event_id=item.event_id, **item.figures)

    def _see_plan(self, plan: PlanStatus) -> None:
        self._blocked.set(plan.state == "blocked")
        if plan.goal:
            (objective, bound), (_, factor) = self._plan[plan.goal], _GOAL_UNITS[plan.goal]
            objective.set((plan.objective or 0) * factor)
            bound.set((plan.bound or 0) * factor)
            self._gap.set(plan.gap or 0)

    def warn_disconnected(self, cause: BaseException) -> None:
        self.warn("broker", "no link to the broker", cause=str(cause))

    def warn(self, key: str, text: str, **fields: object) -> None:
        """Logs a warning, at a limited rate for each `key`, with a count of the lines left out."""
        now = time.monotonic()
        if key in self._logged_at and now < self._logged_at[key] + _LOG_INTERVAL_S:
            self._unlogged[key] = self._unlogged.get(key, 0) + 1
            return
        self._logged_at[key] = now
        log.warning(text, **fields, left_out=self._unlogged.pop(key, 0))
