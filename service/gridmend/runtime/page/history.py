"""Reads past incidents from the journal for the page, a little at a time and in a thread."""

from pathlib import Path

from pydantic_core import to_json

from gridmend.runtime.journal.store import read_journal
from gridmend.runtime.journal.story import Story, tell

MOST_EVENTS, MOST_LINES = 30, 200
# The event loop waits while a thread runs Python. A batch of this many entries takes under 1 ms.
_BATCH = 50


class History:
    """The timelines of the latest incidents."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._read_to = folder, (0, 0)
        self._stories: list[Story] = []
        self.told: dict[str, bytes] = {}  # Each incident's story as JSON, by its `event_id`.

    def read_on(self) -> bool:
        """Reads the next batch of the journal, and returns whether there was anything new.

        Raises `InputError` if the journal cannot be read.
        """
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
        """Returns the incidents, newest first. Only the newest has its timeline."""
        newest = self._stories[::-1]
        older = (story.model_copy(update={"timeline": []}) for story in newest[1:])
        return {"events": [*newest[:1], *older]}
