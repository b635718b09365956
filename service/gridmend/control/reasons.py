"""Why a device is not used, an area is kept dead, or a plan waits.

Decisions compare these values. `gridmend.control.wording` puts them into words for the operator.
"""

from dataclasses import dataclass
from enum import Enum, unique


@unique
class Cause(Enum):
    """The kinds of reason. The journal stores each by its value, so a value must never change."""

    # Why a device is latched.
    OPENED_BY_HAND = "opened_by_hand"
    CLOSED_BY_HAND = "closed_by_hand"
    STOPPED_BY_HAND = "stopped_by_hand"
    DID_NOT_OPERATE = "did_not_operate"
    IGNORED_SET_POINTS = "ignored_set_points"
    IGNORED_LIMIT = "ignored_limit"
    IGNORED_GROUP = "ignored_group"
    KEEPS_TRIPPING = "keeps_tripping"
    NO_VOLTAGE = "no_voltage"

    # Why else a device may not be commanded.
    OFFLINE = "offline"
    DISTRUSTED = "distrusted"
    NOT_REPORTED = "not_reported"
    POSITION_UNKNOWN = "position_unknown"
    UNANSWERED = "unanswered"
    BARRED = "barred"
    NO_CONTROLLER = "no_controller"
    HOT_LINE = "hot_line"
    TAGGED = "tagged"
    LOCAL_CONTROL = "local_control"
    SOURCE_FAILED = "source_failed"
    SHED = "shed"
    ORDER_WITHDRAWN = "order_withdrawn"

    # Why an area is kept dead.
    INDICATORS = "indicators"
    NO_INDICATORS = "no_indicators"
    TRIPPED_ON_CLOSING = "tripped_on_closing"
    TRIPPED_ON_LOOP = "tripped_on_loop"
    FAULT_MOVED = "fault_moved"
    SWITCHED_OFF = "switched_off"
    REPAIRED = "repaired"
    RESET = "reset"
    RELEASED = "released"

    # Why the switching waits.
    JOURNAL_FAILED = "journal_failed"
    AWAITING_REPORTS = "awaiting_reports"
    VOLTAGE_DOWN = "voltage_down"
    LOCATING = "locating"
    MAY_RECLOSE = "may_reclose"
    MANUAL_LOOP = "manual_loop"
    AWAITING_VOLTAGE = "awaiting_voltage"

    # Why a plan needs approval.
    NOT_AUTO = "not_auto"
    EARLIER_ABORT = "earlier_abort"
    WINDOW_CLOSED = "window_closed"
    USES_ADVISED_FEEDER = "uses_advised_feeder"
    USES_CREWS = "uses_crews"

    # Why a plan was made, or why it can do no more.
    RETURNING = "returning"
    RELIEVING = "relieving"
    PICKING_UP = "picking_up"
    NO_WAY_BACK = "no_way_back"
    NO_PLAN = "no_plan"
    NO_ANSWER = "no_answer"
    LEAVES_LOAD_DARK = "leaves_load_dark"
    NO_OPERABLE_PATH = "no_operable_path"
    NO_GAIN = "no_gain"
    CAP_REACHED = "cap_reached"
    REFUSED = "refused"
    NOT_USED = "not_used"
    MORE_NOT_USED = "more_not_used"

    TEXT = "text"  # A message that is already in words, such as a solver's warning.


@dataclass(frozen=True)
class Reason:
    """A cause, with the names or figures that it is about, and any reasons that lie behind it."""

    cause: Cause
    about: tuple[str, ...] = ()
    because: tuple["Reason", ...] = ()


def reason(cause: Cause, *about: object) -> Reason:
    return Reason(cause, tuple(map(str, about)))
