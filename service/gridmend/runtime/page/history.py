"""Past events, read from the journal a little at a time, in a thread."""

from pathlib import Path

from pydantic_core import to_json

from gridmend.runtime.journal.store import read_journal
from gridmend.runtime.journal.story import Story, tell

MOST_EVENTS, MOST_LINES = 30, 200
_BATCH = 50  # While a thread runs Python, the event loop waits for it. This many take under 1 ms.


class History:
    def __init__(self, folder: Path) -> None:
        self._folder, self._read_to = folder, (0, 0)
        self._stories: list[Story] = []
        self.told: dict[str, bytes] = {}  # Each story as JSON, by its event.

    def read_on(self) -> bool:
        """Returns whether there was anything new. Raises `InputError` if it cannot be read."""
        with read_journal(self._folder) as journal:
            entries, self._read_to = journal.notes_after(self._read_to, _BATCH)
        touched = {entry.event_id for entry in entries}
        self._stories = tell(entries, self._stories)[-MOST_EVENTS:]
        told = {}
        for story in self._stories:
            del story.timeline[:-MOST_LINES]
            name = story.event_id
            told[name] = to_json(story) if name in touched else self.told[name]
        self.told = told
        return bool(entries)

    def summary(self) -> dict[str, object]:
        """The newest first, and only that one with its timeline."""
        newest = self._stories[::-1]
        older = (story.model_copy(update={"timeline": []}) for story in newest[1:])
        return {"events": [*newest[:1], *older]}
