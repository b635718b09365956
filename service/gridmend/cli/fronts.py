"""Writes a Pareto front as a table, as JSON or as CSV, for `gridmend pareto`.

A front is a set of solutions in which one objective can improve only if another gets worse.
"""

import csv
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from gridmend.planning.pareto import Objective, compromise, satisfaction, spacing


@dataclass(frozen=True)
class FrontReport:
    """The points of one front, with the weights that choose the best compromise among them."""

    name: str
    objectives: Sequence[Objective]
    # Each point is plain JSON data, with a value under each objective's key. In CSV, a field that
    # holds values by id becomes one column for each id.
    points: Sequence[Mapping[str, Any]]
    weights: Sequence[float]
    # Extra fields of a point to show in the table, each with its number format.
    columns: Mapping[str, str] = field(default_factory=dict)
    extras: Mapping[str, Any] = field(default_factory=dict)  # Extra top-level fields for JSON.

    @cached_property
    def values(self) -> list[list[float]]:
        return [[point[objective.key] for objective in self.objectives] for point in self.points]

    @cached_property
    def best(self) -> int:
        """The index of the point that is the best compromise."""
        return compromise(self.objectives, self.values, self.weights)


def as_json(front: FrontReport) -> str:
    keys = [objective.key for objective in front.objectives]
    data = {
        "objectives": keys,
        "weights": dict(zip(keys, front.weights, strict=True)),
        "points": front.points,
        "compromise": front.points[front.best],
        "spacing": spacing(front.values),
    }
    return json.dumps(data | dict(front.extras), separators=(",", ":"))


def as_table(front: FrontReport) -> str:
    scores = satisfaction(front.objectives, front.values, front.weights)
    labels = [objective.label for objective in front.objectives]
    rows = [["", *labels, *(key.replace("_", " ") for key in front.columns), "satisfaction"]]
    for at, (point, values) in enumerate(zip(front.points, front.values, strict=True)):
        more = (_cell(point[key], form) for key, form in front.columns.items())
        number = f"{'* ' if at == front.best else ''}{at + 1}"
        rows.append([number, *(f"{value:,.2f}" for value in values), *more, f"{scores[at]:.3f}"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    weights = ", ".join(f"{weight:g}" for weight in front.weights)
    footer = f"* the best compromise for weights {weights}; spacing {spacing(front.values):.4f}"
    return "\n".join([*lines, footer])


def write_csv(front: FrontReport, path: Path) -> None:
    rows = [
        {"point": at + 1, "compromise": at == front.best, **dict(_flat(point))}
        for at, point in enumerate(front.points)
    ]
    # The byte order mark makes spreadsheets read non-ASCII names correctly.
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)


def _cell(value: object, form: str) -> str:
    return ("yes" if value else "no") if isinstance(value, bool) else format(value, form)


def _flat(fields: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Yields a point's CSV headings and values. A nested field gets a heading like `p_kw.ID`.

    A spreadsheet must not run an id as a formula. Headings are safe because they start with a
    field's name. A text value that looks like a formula gets a leading apostrophe.
    """
    for key, value in fields.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        elif isinstance(value, str | list | tuple):
            text = value if isinstance(value, str) else " ".join(map(str, value))
            yield prefix + key, f"'{text}" if text.lstrip().startswith(tuple("=+-@")) else text
        else:
            yield prefix + key, value
