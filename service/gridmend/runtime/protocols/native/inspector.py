"""The doctor's checks of the devices that speak the native protocol."""

import difflib
import json
from collections.abc import Callable, Collection, Iterator

from gridmend.control import events
from gridmend.control.state import State
from gridmend.network.model import Grid
from gridmend.runtime.doctor.findings import (
    UNKNOWN_DEVICE,
    UNREADABLE,
    WRONGLY_RETAINED,
    Finding,
    Notes,
    Symptom,
    if_any,
)
from gridmend.runtime.messages import Rejected
from gridmend.runtime.protocols.adapter import Inspector, controllers_of
from gridmend.runtime.protocols.native.wire import (
    STATE_CHANNELS,
    Decoder,
    Reading,
    reported_channels,
)
from gridmend_contracts import topics
from gridmend_contracts.messages import MAX_PAYLOAD_BYTES

_MISSPELT = Symptom(
    2,
    "devices",
    "fail",
    "fields that look misspelt",
    "correct them: the service ignores a field that it does not know, a tag included",
)
_EXTRA_FIELD = Symptom(
    3,
    "devices",
    "warn",
    "fields that the service ignores",
    "see that none of them is meant to hold a switch",
)


def _mapped_elsewhere(protocol: str) -> Symptom:
    text = f"native messages of devices that are mapped to {protocol}"
    advice = "the service ignores them: delete them, or take the device out of the mapping"
    return Symptom(6, "devices", "warn", text, advice)


class NativeInspector(Inspector):
    """Reads overheard native messages as the service would, and notes who has reported.

    `served` holds the native adapter's elements. `mapped_to` is `NativeAdapter.mapped_to`.
    """

    def __init__(
        self,
        site: str,
        grid: Grid,
        notes: Notes,
        served: Collection[str],
        mapped_to: Callable[[str], str | None],
    ) -> None:
        self._site, self._notes, self._served, self._mapped_to = site, notes, served, mapped_to
        self._decoder, self._controllers = Decoder(grid, site), controllers_of(grid.network)
        self._reported: dict[str, bool] = {}  # By element: whether its position is known.
        self._online: dict[str, bool] = {}  # By controller.
        needed = (
            topics.REQUEST,
            topics.CLAIM,
            *topics.MEASUREMENT.values(),
            *reported_channels(grid.network),
        )
        useful = (*STATE_CHANNELS, topics.SWITCH_COMMAND, topics.SOURCE_COMMAND)
        self.needed_topics = [channel.subscription(site) for channel in needed]
        self.useful_topics = [channel.subscription(site) for channel in useful]

    def take(self, unix_s: float, topic: str, data: bytes, retained: bool) -> None:
        channel, _ = topics.parse_topic(self._site, topic) or (None, "")
        if channel and retained and not channel.retained:
            self._notes.note(WRONGLY_RETAINED, topic)
        elif protocol := self._mapped_to(topic):
            self._notes.note(_mapped_elsewhere(protocol), topic)
        elif channel and channel.sender == "controller" and data:
            self._take_report(unix_s, topic, data, retained)
            self._take_fields(topic, data, channel)

    def _take_fields(self, topic: str, data: bytes, channel: topics.Channel) -> None:
        """Notes the fields that the contract does not know.

        The service ignores such fields, so a misspelt tag would protect nobody.
        """
        known = channel.body.model_fields
        try:
            given = json.loads(data[:MAX_PAYLOAD_BYTES])
        except (ValueError, RecursionError):
            return
        for name in given.keys() - {"ts", *known} if isinstance(given, dict) else ():
            like = difflib.get_close_matches(name.lower(), known.keys() - given, 1, 0.65)
            hint = f"{name!r}, for {like[0]!r}?" if like else repr(name)
            self._notes.note(_MISSPELT if like else _EXTRA_FIELD, f"{topic}: {hint}")

    def _take_report(self, unix_s: float, topic: str, data: bytes, retained: bool) -> None:
        item, _, _, flaw = self._decoder.decode(topic, data, retained)
        if flaw and not isinstance(item, Rejected) and "is not spelt" not in flaw.cause:
            self._notes.note(UNREADABLE, topic, flaw.cause)
        match item:
            case Rejected(reason, _, detail):
                self._notes.note(
                    UNKNOWN_DEVICE if "unknown" in reason else UNREADABLE, topic, detail
                )
                return
            case events.ControllerReported(name, online):
                self._online[name] = online
                return
            case events.SwitchReported(name, report):
                element, ts = f"switch:{name}", report.ts
                self._reported[element] = report.position != "unknown"
            case events.SourceReported(name, state):
                element, ts = f"source:{name}", state.ts
                self._reported[element] = True
            case events.FaultReported(name, fault):
                self._notes.faults[name] = fault
                return
            case Reading(element, body):
                ts = body.ts
            case _:
                return
        # A retained message may be of any age, but it cannot be from the future.
        if not retained or ts.timestamp() > unix_s:
            self._notes.note_clock(self._controllers.get(element, element), ts.timestamp() - unix_s)

    def check_devices(self, kept: State | None) -> Iterator[Finding]:
        native = {e: name for e, name in self._controllers.items() if e in self._served}
        silent = [element for element in native if element not in self._reported]
        if heard := len(native) - len(silent):
            yield Finding("devices", "ok", f"{heard} of {len(native)} have reported natively")
        advice = "have each publish its state, retained, and let this login read it"
        yield from if_any(
            (element for element in silent if element.startswith("switch:")),
            "devices",
            "fail",
            "switches that have not reported",
            f"{advice}; or mark it controlled = false",
        )
        yield from if_any(
            (element for element in silent if element.startswith("source:")),
            "devices",
            "warn",
            "generators that have not reported",
            f"if islands are to use them, {advice}",
        )
        yield from if_any(
            (element for element, known in self._reported.items() if not known),
            "devices",
            "warn",
            "switches in an unknown position",
            "look at their position contacts: they are not commanded",
        )
        yield from if_any(
            (name for name, online in self._online.items() if not online),
            "devices",
            "fail",
            "controllers that are offline",
            "bring them back: their devices are not commanded",
        )
        yield from if_any(
            sorted({native[e] for e in self._reported if e in native} - self._online.keys()),
            "devices",
            "warn",
            "controllers with no status",
            "have each publish its status and set a will, or its death goes unnoticed",
        )
