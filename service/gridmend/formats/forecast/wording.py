"""Shortens the lists in a forecast's notes."""

_SHOWN = 4


def some(names: list[str], count: int | None = None) -> str:
    """Lists the first few names, and says how many more of `count` there are."""
    more = (count or len(names)) - _SHOWN
    return ", ".join(names[:_SHOWN]) + (f" and {more:,} more" if more > 0 else "")
