"""A Sparkplug edge node for tests, which fits the mapping in docs/sparkplug.md.

Eclipse Tahu's client makes its payloads and sequence numbers, so it shares no code with gridmend.
"""

import re
import time
from itertools import count
from pathlib import Path

from tahutils.tahu import sparkplug_b as tahu
from tahutils.tahu.sparkplug_b_pb2 import Payload

Type = tahu.MetricDataType
MANUAL = (Path(__file__).parents[2] / "docs/sparkplug.md").read_text()
MAPPING = re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1]
OPEN, CLOSED = 1, 2
_TYPES = {bool: Type.Boolean, int: Type.Int64, float: Type.Double, str: Type.String}


def value_of(metric):
    return getattr(metric, metric.WhichOneof("value"))


class Gateway:
    def __init__(self, network, publish, clock=time.time):
        self.publish, self.clock = publish, clock
        flags = dict.fromkeys(("Lockout", "Tagged", "Open", "Close"), False)
        self.values = {None: {f"Faults/{bus.id}": False for bus in network.buses}}
        self.values[None]["Feeder/Watts"] = 0
        for switch in network.switches:
            position = CLOSED if switch.closed else OPEN
            self.values[switch.id] = {"Position": position, "Epoch": 0, "Expires": 0, **flags}
        self.types = {"Position": Type.UInt8, "Feeder/Watts": Type.Int32, "Expires": Type.DateTime}
        self.operations, self._numbers = [], count()
        # A birth gives each value's time of capture from here, and otherwise the present time.
        self.captured_s = {}

    def report_by_exception(self, age_s=3600):
        self.captured_s = {
            (d, n): self.clock() - age_s for d in self.values for n in self.values[d]
        }

    def add(self, payload, device, name, value, captured_s):
        kind, alias = self.types.get(name, _TYPES[type(value)]), self.aliases[device, name]
        tahu.addMetric(payload, name, alias, kind, value, int(captured_s * 1000))
        return payload.metrics[-1]

    def topic(self, verb, device=None):
        return f"spBv1.0/yard/{'D' if device else 'N'}{verb}/gateway" + f"/{device}" * bool(device)

    def will(self):
        """Starts a session, and returns the topic and payload of its death message."""
        return self.topic("DEATH"), tahu.getNodeDeathPayload().SerializeToString()

    def send(self, verb, device, payload):
        payload.timestamp = int(self.clock() * 1000)
        self.publish(self.topic(verb, device), payload.SerializeToString())

    def birth(self):
        # Each birth has new aliases, as the specification allows.
        self.aliases = {(d, n): next(self._numbers) for d in self.values for n in self.values[d]}
        for device, values in self.values.items():
            payload = tahu.getDeviceBirthPayload() if device else tahu.getNodeBirthPayload()
            if not device:
                tahu.addMetric(payload, "Node Control/Rebirth", None, Type.Boolean, False)
            for name, value in values.items():
                captured_s = self.captured_s.get((device, name), self.clock())
                self.add(payload, device, name, value, captured_s)
            self.send("BIRTH", device, payload)

    def old_data(self, device, age_s, *values):
        """Returns a payload of values that the gateway captured earlier, and no longer holds."""
        payload = tahu.getDdataPayload()
        for name, value in values:
            metric = self.add(payload, device, name, value, self.clock() - age_s)
            metric.ClearField("name")
            metric.ClearField("datatype")
        return payload

    def data(self, device, *changes, age_s=0):
        for name, value in changes:
            self.values[device][name] = value
            if (device, name) in self.captured_s:
                self.captured_s[device, name] = self.clock() - age_s
        return self.old_data(device, age_s, *changes)

    def set(self, device, *changes, age_s=0):
        self.send("DATA", device, self.data(device, *changes, age_s=age_s))

    def trip(self, breaker, bus):
        self.set(breaker, ("Position", OPEN), ("Lockout", True))
        self.set(None, (f"Faults/{bus}", True))

    def read(self, topic, data):
        """Returns the device that a command is for, and the values that it writes."""
        device = topic.split("/")[4] if "/DCMD/" in topic else None
        names = {
            alias: name for (d, name), alias in getattr(self, "aliases", {}).items() if d == device
        }
        payload = Payload.FromString(data)
        assert payload.HasField("timestamp") and not payload.HasField("seq")
        return device, {m.name or names[m.alias]: value_of(m) for m in payload.metrics}

    def obey(self, device, writes):
        if writes == {"Node Control/Rebirth": True}:
            return self.birth()
        assert writes["Expires"] > self.clock() * 1000 and writes["Epoch"] > 0
        if not writes.keys() & {"Open", "Close"}:
            return self.set(device, *writes.items())
        close = "Close" in writes
        self.operations.append(f"{'close' if close else 'open'} {device}")
        self.set(device, ("Position", 0))
        return self.set(device, ("Position", CLOSED if close else OPEN), ("Lockout", False))
