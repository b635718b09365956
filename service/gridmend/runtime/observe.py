"""Logs and metrics. Labels come from fixed sets, never from what the field sends."""

import logging
import math
import sys
import time
from collections.abc import Callable

import structlog
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from gridmend.control import events
from gridmend.planning.opf.costs import CurveName
from gridmend.runtime.core import Core
from gridmend.runtime.wire import Rejected
from gridmend_contracts import PlanStatus

log = structlog.get_logger()

_LOG_INTERVAL_S = 5.0
_LOGGED_CHARACTERS = 300
_WARNINGS = {
    "failed",
    "unanswered",
    "refused",
    "blocked",
    "journal",
    "manual",
    "trip",
    "fault",
    "dispatch_failed",
}
_REJECTIONS = ("malformed", "oversized", "out_of_order", "unknown_device", "unknown_topic")
_SECONDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)


def _latched(core: Core, kind: str) -> int:
    return sum(core.site.element(name).startswith(kind) for name in core.site.memory.latches)


def _loss_w(core: Core) -> float:
    flow = core.site.view.verdict.flow
    return flow.loss_kw * 1e3 if flow else 0.0


def _rate(core: Core, name: CurveName) -> float:
    """Of the sources that have such a curve."""
    flow, units = core.site.view.verdict.flow, core.site.beliefs.fleet.units
    if flow is None or flow.output_kva is None:
        return 0.0
    outputs = zip(units.values(), flow.output_kva.real.tolist(), strict=True)
    curves = ((getattr(unit, name), kw) for unit, kw in outputs if not math.isnan(kw))
    return float(sum(curve.at(kw) for curve, kw in curves if curve)) / 3600


_GAUGES: dict[str, tuple[str, Callable[[Core], float]]] = {
    "epoch": ("The epoch in this run's commands", lambda core: core.site.memory.epoch),
    "event_open": ("1 during an event", lambda core: core.site.memory.incident is not None),
    "load_watts": ("Nominal load", lambda core: core.site.grid.load_kw.sum() * 1e3),
    "load_served_watts": (
        "Nominal load with supply",
        lambda core: core.site.grid.load_kw[core.site.view.tree.live].sum() * 1e3,
    ),
    "violations": (
        "Limits exceeded, loops and fed faults in the live state",
        lambda core: (
            (core.site.view.verdict.excess > 0).sum()
            + len(core.site.view.verdict.defects)
            + len(core.site.view.fed)
        ),
    ),
    "switches_latched": ("Switches held until a reset", lambda core: _latched(core, "switch:")),
    "switches_unknown": (
        "Switches whose position is not known",
        lambda core: core.site.beliefs.doubtful.sum(),
    ),
    "islands": (
        "Islands that are running",
        lambda core: (core.site.beliefs.closed & core.site.grid.starts).sum(),
    ),
    "sources_latched": ("Sources held until a reset", lambda core: _latched(core, "source:")),
    "loss_watts": ("Loss in the live state, by the power flow", _loss_w),
    "island_cost_per_second": ("Of the islands' fuel", lambda core: _rate(core, "cost")),
    "island_emission_per_second": ("Of the islands", lambda core: _rate(core, "emission")),
    "dispatch_ok": (
        "0 while an island runs on its last good set-points",
        lambda core: not core.site.state.dispatch.failures,
    ),
    "journal_ok": (
        "0 while the journal cannot be written",
        lambda core: core.site.state.journal_problem is None,
    ),
}


def configure_logging() -> None:
    """JSON lines on standard error, for libraries' warnings too."""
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
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"gridmend_{name}", meaning, labels, registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"gridmend_{name}", meaning, labels, registry=registry)

        def seconds(name: str, meaning: str) -> Histogram:
            name = f"gridmend_{name}_seconds"
            return Histogram(name, meaning, registry=registry, buckets=_SECONDS)

        messages = counter("messages", "Messages received", "kind")
        self.reports, self.measurements = messages.labels("report"), messages.labels("measurement")
        self._rejected = counter("messages_rejected", "Messages that changed nothing", "reason")
        self._commands = counter("commands", "Commands published", "action")
        self._notes = counter("happenings", "Trips, faults, failures and the like", "kind")
        self.solver_restarts = counter("solver_restarts", "Solver processes replaced", "cause")
        self.solves = counter("solves", "Solves, by the plan that they started from", "start")
        self.plans_ahead = gauge("plans_ahead", "Single faults that have a plan ready")
        self._plan = {
            "objective": gauge("plan_objective", "Of the last plan, in its goal's unit", "goal"),
            "bound": gauge("plan_bound", "What no plan can beat", "goal"),
            "gap": gauge("plan_gap_ratio", "From the objective to the bound", "goal"),
        }
        self.connected = gauge("broker_connected", "1 while connected to the broker")
        self.ready = gauge("ready", "1 while /readyz answers 200")
        self._mode = gauge("mode", "1 for the present mode", "mode")
        self._blocked = gauge("plan_blocked", "1 while the present plan is blocked")
        self._stale = gauge("measurements_stale", "Loads and generators with a stale reading")
        self._gauges = {name: gauge(name, meaning) for name, (meaning, _) in _GAUGES.items()}
        self._durations = {
            "solved": seconds("solve", "Time taken by a solve"),
            "confirmed": seconds("confirmation", "Time from a command to its confirmation"),
        }
        for reason in _REJECTIONS:
            self._rejected.labels(reason)
        self._logged_at: dict[str, float] = {}
        self._unlogged: dict[str, int] = {}

    def sample(self, core: Core, now: float) -> None:
        self._stale.set(core.meters.stale_count(now))
        for name, (_, read) in _GAUGES.items():
            self._gauges[name].set(float(read(core)))
        for mode in ("off", "advise", "auto"):
            self._mode.labels(mode).set(mode == core.site.memory.mode)

    def see(self, item: events.Effect | Rejected) -> None:
        match item:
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
                self._blocked.set(item.state == "blocked")
                for name, metric in self._plan.items() if item.goal else ():
                    metric.labels(item.goal).set(getattr(item, name))
            case events.Note():
                self._notes.labels(item.kind).inc()
                if item.kind in self._durations:
                    self._durations[item.kind].observe(item.figures["seconds"])
                write = log.warning if item.kind in _WARNINGS else log.info
                write(item.text, kind=item.kind, event_id=item.event_id, **item.figures)

    def warn(self, key: str, text: str, **fields: object) -> None:
        """Logs at a limited rate for each key, and says how many lines were left out."""
        now = time.monotonic()
        if key in self._logged_at and now < self._logged_at[key] + _LOG_INTERVAL_S:
            self._unlogged[key] = self._unlogged.get(key, 0) + 1
            return
        self._logged_at[key] = now
        log.warning(text, **fields, left_out=self._unlogged.pop(key, 0))
