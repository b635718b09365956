"""The cost and emission of generators' outputs, and the errors that dispatch reports.

This module imports no solver, so the daemon can use it.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

from gridmend_contracts import Source

CurveName = Literal["cost", "emission"]
_LISTED = 12


class DispatchError(Exception):
    """No dispatch was found. The message says why, and names the limits or sources at fault."""


class Rates(NamedTuple):
    """The cost and the emission for one hour. Each is None if a source lacks a curve it needs."""

    cost: float | None
    emission: float | None


def hourly(sources: Iterable[Source], p_kw: Mapping[str, float]) -> Rates:
    """Returns the total cost and emission of the sources whose ids are in `p_kw`."""
    running = [source for source in sources if source.id in p_kw]

    def total(name: CurveName) -> float | None:
        if _lacking(running, name):
            return None
        return sum((c.at(p_kw[s.id]) for s in running if (c := getattr(s, name))), 0.0)

    return Rates(total("cost"), total("emission"))


def require_curves(sources: Iterable[Source], name: CurveName) -> None:
    """Raises `DispatchError` if a source that needs the named curve has none."""
    if lacking := _lacking(sources, name):
        named = listed(f"source:{source}" for source in lacking)
        raise DispatchError(f"no {name} data for generator {named}; give `{name}` in an overlay")


def conflicting(names: Sequence[str], weights: Iterable[float]) -> str:
    """Returns a message that names the limits which together make a problem infeasible.

    `weights` are the limits' dual values. The largest comes first, and tiny ones are left out.
    """
    ranked = sorted(zip(weights, names, strict=True), reverse=True)
    named = [name for weight, name in ranked if weight > 1e-3 * ranked[0][0]]
    return f"these limits conflict at this load: {listed(named)}"


def listed(names: Iterable[str]) -> str:
    """Joins distinct names for a message, and cuts a long list short."""
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - _LISTED} more" if len(distinct) > _LISTED else ""
    return ", ".join(distinct[:_LISTED]) + more


def dispatchable(source: Source) -> bool:
    """Whether dispatch may choose this source's active power.

    Any other source, such as PV or a generator with no range, rating or cost, gives its `p_kw`.
    """
    if source.kind == "grid" or source.grid_forming:
        return True
    given = source.p_min_kw, source.p_max_kw, source.rating_kw, source.rating_kva, source.cost
    return source.technology != "pv" and any(field is not None for field in given)


def _lacking(sources: Iterable[Source], name: CurveName) -> tuple[str, ...]:
    """Returns the ids of the sources that need the named curve and have none.

    Storage and PV need none, because they burn no fuel. Nor does a unit whose output is fixed.
    """
    return tuple(
        source.id
        for source in sources
        if getattr(source, name) is None
        and dispatchable(source)
        and source.technology not in ("pv", "storage")
        and (source.p_max_kw is None or source.p_max_kw != (source.p_min_kw or 0))
    )
