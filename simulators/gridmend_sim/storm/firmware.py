"""Rewrites controllers' messages with the quirks that a storm gives their firmware."""

import json
from collections import Counter
from collections.abc import Iterator, Set
from random import Random
from typing import Any

from gridmend_contracts import ControllerStatus, Measurement, topics
from gridmend_contracts.messages import Report
from gridmend_contracts.plan import Message
from gridmend_sim.devices.telemetry import Publication
from gridmend_sim.field import Field
from gridmend_sim.storm.model import Storm
from gridmend_sim.storm.quirks import Noise, Spelling

_JUNK = (b"\xff\xfe\x00", b"{", b"[]", b"null", b'{"ts": "soon", "position": 7}', b"ERR 31")
_USUAL_FLAGS = {"lockout": False, "fault_seen": False, "tagged": False, "hot_line": False}
_USUAL_FLAGS |= {"remote": True, "auto": True}
_READINGS = ("p_kw", "q_kvar", "v_pu", "i_a", "soc", "available_kw")


class Unreadable(Message):
    """The body of a message whose payload is junk."""


class Firmware:
    """The firmware of all a storm's controllers, through which each outgoing message passes."""

    def __init__(self, storm: Storm, field: Field, counts: Counter[str]) -> None:
        self._quirks, self._field, self._counts = storm.quirks, field, counts
        self._random = Random(f"firmware {storm.seed}")
        self._boots: Counter[str] = Counter()
        self._sent: Counter[str] = Counter()

    def write(self, publication: Publication) -> Publication:
        """Returns a message as its sender's firmware sends it: numbered, truncated or oddly
        written.
        """
        sender, body = publication.sender, publication.body
        if isinstance(body, ControllerStatus) and not body.online:
            self._boots[sender] += 1
            del self._sent[sender]
        if not isinstance(body, Report):
            return publication
        if sender in self._quirks.numbered:
            self._sent[sender] += 1
            place = {"boot": f"boot-{self._boots[sender]}", "seq": self._sent[sender]}
            body = body.model_copy(update=place)
            publication = publication._replace(body=body)
        if not isinstance(body, Measurement) and self._is_garbling(sender):
            self._counts["unreadable reports"] += 1
            return publication._replace(body=Unreadable(), written=publication.payload()[:-9])
        if spellings := self._quirks.spellings.get(sender):
            self._counts["sloppy messages"] += 1
            return publication._replace(written=_misspell(body, spellings))
        return publication

    def noise(self, noise: Noise) -> Iterator[Publication]:
        """Yields a burst of junk messages on the topics of one switch and its controller."""
        self._counts["bursts of noise"] += 1
        self._field.note("noise", f"on the topics of {noise.switch}")
        controller = str(self._field.devices[noise.switch].controller)
        places = (topics.SWITCH_STATE, noise.switch), (topics.CONTROLLER_STATUS, controller)
        for channel, name in places:
            for junk in self._random.sample(_JUNK, 4):
                yield Publication(0, controller, channel, name, Unreadable(), junk)

    def _is_garbling(self, sender: str) -> bool:
        now_s, garblings = self._field.agenda.now_s, self._quirks.garblings
        return any(g.controller == sender and g.at_s <= now_s < g.until_s for g in garblings)


def _misspell(report: Report, spellings: Set[Spelling]) -> bytes:
    """Returns a report's JSON in a nonstandard form, such as with Unix times or quoted numbers.

    Each form is unambiguous, so the judge counts the report as delivered.
    """
    fields: dict[str, Any] = report.model_dump(mode="json", exclude_none="nulls" not in spellings)
    if "seconds" in spellings:
        fields["ts"] = report.ts.timestamp()
    elif "milliseconds" in spellings:
        fields["ts"] = report.ts.timestamp() * 1000
    for name, value in fields.items():
        if "capitals" in spellings and name in ("position", "role", "trip") and value:
            fields[name] = value.upper()
        elif "nulls" in spellings and _USUAL_FLAGS.get(name) is value:
            fields[name] = None
        elif "quotes" in spellings and name in _READINGS and value is not None:
            fields[name] = [*map(str, value)] if isinstance(value, list) else str(value)
    if "nan" in spellings and isinstance(report, Measurement) and report.i_a is None:
        fields["i_a"] = float("nan")  # A channel that is not wired.
    return json.dumps(fields).encode()
