"""Events, effects and state as the JSON that the journal stores."""

from typing import Any, cast, get_args

from pydantic import TypeAdapter

from gridmend.control import events
from gridmend.control.state import Memory, State
from gridmend_contracts import PlanStatus, Reply, ServiceStatus

STATE, MEMORY = TypeAdapter(State), TypeAdapter(Memory)

# A solve request follows from the state, and its answer is an event, so it is not stored.
_STORED_EFFECTS = (events.Command, events.Note, PlanStatus, ServiceStatus, Reply)
_ADAPTERS: dict[str, TypeAdapter[Any]] = {
    kind.__name__: TypeAdapter(kind) for kind in (*get_args(events.Event), *_STORED_EFFECTS)
}
EVENT_KINDS = frozenset(kind.__name__ for kind in get_args(events.Event))


def is_stored(effect: events.Effect) -> bool:
    return isinstance(effect, _STORED_EFFECTS)


def dump(item: events.Event | events.Effect) -> tuple[str, str]:
    kind = type(item).__name__
    return kind, _ADAPTERS[kind].dump_json(item).decode()


def load(kind: str, body: str) -> events.Event | events.Effect:
    return cast(events.Event | events.Effect, _ADAPTERS[kind].validate_json(body))
