"""Builds each incident's report from the journal: its timeline, its plans and its figures."""

from collections.abc import Iterable
from datetime import UTC, datetime

from pydantic import BaseModel

from gridmend.control.events import Note
from gridmend.control.state.flisr import UNFINISHED
from gridmend.runtime.journal import codec
from gridmend.runtime.journal.impact import FIGURES, Impact
from gridmend.runtime.journal.store import Entry
from gridmend_contracts import PlanStatus


class Line(BaseModel):
    after_s: float
    kind: str
    text: str


class Story(BaseModel):
    event_id: str
    began: datetime
    duration_s: float = 0.0  # To the end, or to the last entry while the incident is open.
    ended: bool = False
    operations: int = 0
    first_command_s: float | None = None
    unserved_kwh: float = 0.0
    unserved_kw: float = 0.0  # At the last entry.
    # These are null if the journal has no counts of customers, as one from release 0.1.0 has not.
    with_scheme: Impact | None = None
    without_scheme: Impact | None = None  # Had only protection acted, up to the incident's end.
    timeline: list[Line] = []
    plans: list[PlanStatus] = []  # Each as it last stood.


def tell(entries: Iterable[Entry], earlier: Iterable[Story] = ()) -> list[Story]:
    """Returns a story for each incident in the entries, going on from any `earlier` stories."""
    stories = {story.event_id: story for story in earlier}
    for entry in entries:
        assert entry.event_id is not None
        if entry.event_id not in stories:
            began = datetime.fromtimestamp(entry.unix_s, UTC)
            stories[entry.event_id] = Story(event_id=entry.event_id, began=began)
        _add(stories[entry.event_id], entry)
    return list(stories.values())


def extend(story: Story, unix_s: float) -> None:
    """Extends a story to a later time, and adds what went unserved meanwhile."""
    after_s = max(unix_s - story.began.timestamp(), story.duration_s)
    story.unserved_kwh += story.unserved_kw * (after_s - story.duration_s) / 3600
    for impact in filter(None, (story.with_scheme, story.without_scheme)):
        impact.extend(after_s - story.duration_s)
    story.duration_s = after_s


def _ended(plan: PlanStatus) -> PlanStatus:
    """Marks an unfinished plan as overtaken. A replaced plan is not published again."""
    cut_off = plan.state in UNFINISHED
    return plan.model_copy(update={"state": "overtaken"}) if cut_off else plan


def _add(story: Story, entry: Entry) -> None:
    if not story.ended:
        extend(story, entry.unix_s)
    item = codec.load(entry.kind, entry.body)
    if isinstance(item, PlanStatus):
        earlier = (_ended(plan) for plan in story.plans if plan.plan_id != item.plan_id)
        story.plans = [*earlier, item]
    elif isinstance(item, Note):
        story.timeline.append(Line(after_s=story.duration_s, kind=item.kind, text=item.text))
        story.ended |= item.kind == "end"
        story.operations += item.kind == "confirmed"
        if item.kind == "unserved":
            story.unserved_kw = item.figures["kw"]
            _count_customers(story, item)
        if item.kind == "command" and story.first_command_s is None:
            story.first_command_s = story.duration_s


def _count_customers(story: Story, note: Note) -> None:
    for case, figure in FIGURES.items():
        if figure in note.figures:
            setattr(story, case, impact := getattr(story, case) or Impact())
            impact.take(int(note.figures[figure]))
