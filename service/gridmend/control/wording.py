"""Puts reasons into words, for the status, the plan, the log and the page."""

from collections.abc import Sequence

from gridmend.control.reasons import Cause, Reason

# {0} is the first thing that a reason is about, and {all} lists all of them.
_WORDS = {
    Cause.OPENED_BY_HAND: "it was opened by hand",
    Cause.CLOSED_BY_HAND: "it was closed by hand",
    Cause.STOPPED_BY_HAND: "it was switched off by hand",
    Cause.DID_NOT_OPERATE: "it did not {0}",
    Cause.IGNORED_SET_POINTS: "it did not take its set-points",
    Cause.IGNORED_LIMIT: "it did not take its set-point",
    Cause.IGNORED_GROUP: "it did not change its setting group",
    Cause.KEEPS_TRIPPING: "it has tripped {0} times",
    Cause.NO_VOLTAGE: "it reports closed, but the meters beyond it read dead",
    Cause.OFFLINE: "its controller is offline",
    Cause.DISTRUSTED: "its reports cannot be relied on",
    Cause.NOT_REPORTED: "it has not reported",
    Cause.POSITION_UNKNOWN: "its position is unknown",
    Cause.UNANSWERED: "it has not answered a command",
    Cause.BARRED: "the broker does not pass on its commands",
    Cause.NO_CONTROLLER: "it has no controller",
    Cause.HOT_LINE: "it has a hot-line tag",
    Cause.TAGGED: "it is tagged",
    Cause.LOCAL_CONTROL: "it is under local control",
    Cause.SOURCE_FAILED: "it has failed",
    Cause.SHED: "it has shed load, and has not been released",
    Cause.ORDER_WITHDRAWN: "a crew may have operated it",
    Cause.INDICATORS: "by the indicators below {0}",
    Cause.NO_INDICATORS: "{0} locked out and no indicator says where the fault is",
    Cause.TRIPPED_ON_CLOSING: "{0} tripped when {1} was closed",
    Cause.TRIPPED_ON_LOOP: "{0} locked out, and both of its sides have supply",
    Cause.FAULT_MOVED: "fault {0} moved away from it with no repair",
    Cause.SWITCHED_OFF: "switched off by hand at {0}",
    Cause.REPAIRED: "repaired",
    Cause.RESET: "reset",
    Cause.RELEASED: "released",
    Cause.JOURNAL_FAILED: "the journal cannot be written",
    Cause.AWAITING_REPORTS: "waiting for the controllers to report after the link came up",
    Cause.VOLTAGE_DOWN: "the voltage at {0} is down",
    Cause.LOCATING: "locating the fault below {0}",
    Cause.MAY_RECLOSE: "{0} may yet reclose",
    Cause.MANUAL_LOOP: "there is a {0}",
    Cause.AWAITING_VOLTAGE: "no voltage has appeared beyond {0}",
    Cause.NOT_AUTO: "the mode is {0}",
    Cause.EARLIER_ABORT: "an earlier plan was aborted",
    Cause.WINDOW_CLOSED: "the restoration window has closed",
    Cause.USES_ADVISED_FEEDER: "it uses a feeder whose mode is advise",
    Cause.USES_CREWS: "it sends crews to manual switches",
    Cause.RETURNING: "the faults are repaired and the supply is steady",
    Cause.RELIEVING: "the load has grown past a limit",
    Cause.PICKING_UP: "there is room for more load",
    Cause.NO_WAY_BACK: "the normal state cannot be reached: {because}",
    Cause.NO_PLAN: "no plan: {because}",
    Cause.NO_ANSWER: "the solver gave no answer",
    Cause.LEAVES_LOAD_DARK: "load would be left dark",
    Cause.NO_OPERABLE_PATH: "a switch on the way may not be operated",
    Cause.NO_GAIN: "nothing is gained",
    Cause.CAP_REACHED: "the cap of {0} operations is reached",
    Cause.REFUSED: "the checker stopped the plan: {0}",
    Cause.NOT_USED: "{0} is not used: {because}",
    Cause.MORE_NOT_USED: "nor are {all}",
    Cause.TEXT: "{0}",
}


def in_words(reason: Reason | None) -> str:
    """Returns the reason as the operator reads it. No reason gives an empty string."""
    if reason is None:
        return ""
    because = "; ".join(map(in_words, reason.because))
    return _WORDS[reason.cause].format(*reason.about, all=listing(reason.about), because=because)


def listing(names: Sequence[str], most: int = 8) -> str:
    """Joins names with commas. A long list ends as in "and 12 more"."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
