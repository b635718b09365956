"""The names under which the journal stores events, effects and the control state.

These names are the journal's format, and are apart from the names in the code. To rename a field,
leave its stored name here and add the field's new name, as in `"stored_name=new_name"`. If a class
and this table do not match, the import fails, so no field can drop out of the journal unnoticed.

A new field with a default needs only its name here. Any other change to what is stored needs a new
`VERSION` and a step in `migration`. Messages from `gridmend_contracts` are stored as they are on
the wire.
"""

from gridmend.control import events, reasons, state
from gridmend.control.state import execution, flisr, schedule, telemetry
from gridmend_contracts import PlanStatus, Reply, ServiceStatus
from gridmend_contracts.schedule import Schedule

VERSION = 2

EVENTS: dict[str, type] = {
    "Tick": events.Tick,
    "Link": events.BrokerConnection,
    "ClockSet": events.ClockSet,
    "Concern": events.WireProblem,
    "Undelivered": events.Undelivered,
    "AccessGranted": events.AccessGranted,
    "JournalHealth": events.JournalHealth,
    "SwitchReported": events.SwitchReported,
    "SourceReported": events.SourceReported,
    "LoadReported": events.LoadReported,
    "ControlReported": events.ControlReported,
    "Spread": events.ExtremesMeasured,
    "Stock": events.CapacityMeasured,
    "FaultReported": events.FaultReported,
    "ControllerReported": events.ControllerReported,
    "SupplyReported": events.SupplyReported,
    "Demand": events.LoadsEstimated,
    "BackfeedMeasured": events.BackfeedMeasured,
    "PickupMeasured": events.PickupMeasured,
    "LimitsMeasured": events.LimitsMeasured,
    "Requested": events.Requested,
    "Solved": events.Solved,
    "Proved": events.Proved,
    "Dispatched": events.Dispatched,
    "ForecastReceived": events.ForecastReceived,
    "Scheduled": events.Scheduled,
}
"""The classes of the events, by the kind that an entry is stored under."""

EFFECTS: dict[str, type] = {
    "Command": events.Command,
    "Note": events.Note,
    "PlanStatus": PlanStatus,
    "ServiceStatus": ServiceStatus,
    "Schedule": Schedule,
    "Reply": Reply,
}
"""The effects that are stored. A request for a solve is not, since it follows from the state."""

FIELDS: dict[type, str] = {
    events.Tick: "",
    events.BrokerConnection: "state",
    events.ClockSet: "offset_s system_offset_s",
    events.WireProblem: "subject text distrust",
    events.Undelivered: "element",
    events.AccessGranted: "",
    events.JournalHealth: "problem",
    events.SwitchReported: "switch report retained held_s",
    events.SourceReported: "source report retained held_s",
    events.LoadReported: "load report",
    events.ControlReported: "control report",
    events.ExtremesMeasured: "changes",
    events.CapacityMeasured: "source available_kw soc",
    events.FaultReported: "name report retained held_s",
    events.ControllerReported: "controller online",
    events.SupplyReported: "source available",
    events.LoadsEstimated: "changes",
    events.BackfeedMeasured: "element live",
    events.PickupMeasured: "switch element live",
    events.LimitsMeasured: "excess moved_at disowned",
    events.Requested: "request retained",
    events.Solved: "token plan error cut_short",
    events.Proved: "token bound better",
    events.Dispatched: "token set_points failures outran_ramps",
    events.ForecastReceived: "start_s repairs_s",
    events.Scheduled: "token schedule error",
    events.Command: "device body",
    events.Note: "kind text event_id figures",
    reasons.Reason: "cause about because",
    state.State: (
        "run connection senders out_of_touch switches sources loads taps tap_timer faults supply "
        "protection uncommanded holds incidents as_found authority planning proposals commands "
        "latches taken_over dispatch requests published relays measured shedding model_errors "
        "feeders parallels forecast horizon period"
    ),
    state.Run: "epoch instance serial switches_digest limits_digest resumed",
    state.Dispatch: "token awaited is_due layout asked_at solved_at moved_at targets failures",
    state.Requests: "seen_at",
    state.Published: "plan status schedule_token unserved_kw customers unserved_in",
    telemetry.Connection: "broker synced_at offset_s system_offset_s journal_problem",
    telemetry.LastHeard: "unix_s boot seq at happened_at past_boots abandoned_unix_s",
    telemetry.Senders: "heard problems lagging with_wills",
    telemetry.OutOfTouch: "offline distrusted",
    telemetry.SwitchReports: (
        "current remembered dropped closed locked_out lit_at indicators_work unheard any_reported "
        "moved_at"
    ),
    telemetry.Relays: "shed open_shares groups",
    telemetry.Measured: "backfed overruled dead_since excess excess_after disowned",
    telemetry.SourceReports: "current available_kw firm_kw soc",
    telemetry.LoadReports: "current estimates extremes",
    telemetry.Taps: "reports positions reversed stalled",
    telemetry.TapTimer: "started_at",
    telemetry.FaultReports: "by_name",
    telemetry.Supply: "low_at lost back_at",
    execution.PendingCommand: (
        "command_id device kind sent_at expires_unix_s close picks_up limit_kw disturbed "
        "locked_out_again group unsure"
    ),
    execution.Closing: "at switch picks_up",
    execution.Commands: "pending unanswered undelivered mishaps operations closings hold_until",
    execution.Latches: "reasons barred",
    execution.CommandedSource: "own_role last trips",
    execution.TakenOver: "sources loads islanded_at",
    flisr.Trip: "at happened_at began_at was_closed open_then is_dated",
    flisr.Protection: "trips reclosing reclosed",
    flisr.Uncommanded: "operations",
    flisr.Shedding: "breakers",
    flisr.ModelErrors: "by_limit as_found",
    flisr.Feeders: "modes configured",
    flisr.Parallel: "opening loop ended_at",
    flisr.Parallels: "by_closing",
    flisr.Hold: "kind elements reason until reading places",
    flisr.FaultCurrent: "breaker fault_a open_then",
    flisr.Holds: "by_key",
    flisr.Incident: "id normal_open dark_before repaired overloads cold_until",
    flisr.Incidents: "current",
    flisr.AsFoundViolations: "excess calm_open",
    flisr.Authority: "mode configured_mode window_from aborted renewals",
    flisr.ActivePlan: (
        "id premises purpose state steps reasons result token hint dark has_room approved vetted "
        "taps_due_at stage to_try"
    ),
    flisr.AwaitedSolve: "token purpose premises seals=round_buffers stage resting",
    flisr.Planning: (
        "plan plans awaited solves solved_at worth_retrying refusals refused_premises overloaded_at"
    ),
    flisr.Proposals: "offered sought_at declined",
    schedule.ForecastNews: "received start_s repairs_s",
    schedule.Duty: "is_on since_s earlier_h starts_s",
    schedule.AwaitedSchedule: "asked_at start_kwh is_ahead",
    schedule.Horizon: (
        "schedule start_kwh critical_until_s failure token awaited layout asked_s rolled_to_s "
        "duties"
    ),
    schedule.PeriodInForce: "start_s resting stopped",
}
"""The stored names of each class's fields."""
