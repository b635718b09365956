"""Words the notes that both readers of forecasts give."""

_SHOWN = 4


def some(names: list[str], count: int | None = None) -> str:
    """Lists the first few names, and says how many more of `count` there are."""
    more = (count or len(names)) - _SHOWN
    return ", ".join(names[:_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


def cut_short(used_h: float, whole_h: float) -> str:
    return f"only {used_h:g} of its {whole_h:g} hours are used; see --start and --hours"
