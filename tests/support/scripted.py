"""A service that sends fixed commands at fixed times, whatever it hears."""

from gridmend_contracts import topics
from gridmend_sim.storm import SITE
from support.simulator import clock, command


class Scripted:
    """A stand-in service for storms, which also asserts that it is called in a valid order.

    Each step is `(at_s, switch, action)`, with an optional command id at the end. To command a
    source, give its id and a role in place of the switch and the action.
    """

    def __init__(self, steps=()):
        self.steps, self.outbox, self.heard = sorted(steps), [], []
        self.state, self.now_s = "dead", 0

    def _goes(self, now_s, old, new):
        assert (self.state, now_s >= self.now_s) == (old, True)
        self.state, self.now_s = new, now_s

    def start(self, now_s, wall):
        assert wall.utcoffset() is not None
        self._goes(now_s, "dead", "running")

    def kill(self):
        assert self.state != "dead"
        self.state = "dead"

    def connect(self, now_s):
        self._goes(now_s, "running", "syncing")

    def synced(self, now_s):
        self._goes(now_s, "syncing", "connected")

    def disconnect(self, now_s):
        self._goes(now_s, "connected", "running")

    def deliver(self, now_s, topic, payload, retained):
        self._goes(now_s, "syncing" if retained else "connected", self.state)
        self.heard.append((now_s, topic, retained))

    def step_clock(self, now_s, wall):
        assert self.state != "dead"

    def due_s(self):
        return self.steps[0][0] if self.steps else None

    def advance(self, now_s):
        _, switch, action, *named = self.steps.pop(0)
        payload = command(action, named[0] if named else f"c{len(self.steps)}", clock(now_s + 2))
        channel = topics.SWITCH_COMMAND if action in ("open", "close") else topics.SOURCE_COMMAND
        self.outbox.append((channel.topic(SITE, switch), payload, False))

    def take(self):
        taken, self.outbox = self.outbox, []
        return taken
