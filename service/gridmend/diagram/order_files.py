"""Writes a switching order as a printable HTML page, or as CSV."""

import base64
import csv
import hashlib
import io
from collections.abc import Callable, Iterable
from html import escape

from gridmend.diagram.switching_order import Readings, Row, Side, SwitchingOrder

_STYLE = """
@page { size: landscape; margin: 12mm; }
body { margin: 1em; color: #000; background: #fff; font: 10pt/1.3 "Liberation Sans", sans-serif; }
h1 { margin: 0 0 0.4em; font-size: 1.5em; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 0.1em 1em; margin: 0 0 1em; }
dt, td:nth-child(-n + 3) { font-weight: bold; }
dd, p { margin: 0; }
table { width: 100%; border-collapse: collapse; }
th, td { padding: 0.3em 0.5em; border: 1px solid #555; text-align: left; vertical-align: top; }
td, dd { overflow-wrap: anywhere; }
td:nth-child(-n + 2) { white-space: nowrap; }
td:nth-child(3) { min-width: 9em; }
th:nth-last-child(-n + 2) { width: 5.5em; }
tr { break-inside: avoid; }
ul { margin: 0; padding-left: 1.3em; list-style: "\\2610\\a0"; }
.crew { border-left: 5px solid #000; background: #f0f0f0; }
.warning { margin-bottom: 1em; padding: 0.4em; border: 3px solid; font-weight: bold; }
footer { display: flex; gap: 3em; margin-top: 3em; break-inside: avoid; }
footer p { flex: 1; border-top: 1px solid; }
"""
STYLE_HASH = "sha256-" + base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()
"""What a Content-Security-Policy must name, to allow the page's style."""

_HEADINGS = "Step", "By", "Operation", "Check before", "Expect after", "Time", "Initials"
_SIDE_COLUMNS = "side", "kv", "v_low_pu", "v_high_pu"
_READING_COLUMNS = (
    *(f"{end}_{name}" for end in ("from", "to") for name in _SIDE_COLUMNS),
    *("current_a", "picked_up_kw", "picked_up_customers", "unserved_customers"),
)


def as_html(order: SwitchingOrder) -> str:
    facts = (_text("dt", [name]) + _text("dd", [text]) for name, text in order.facts.items())
    warning = f'<p class="warning">{escape(order.warning)}</p>' if order.warning else ""
    rows = (
        "\n".join(map(_html_row, order.rows)) or '<tr><td colspan="7">There is no step.</td></tr>'
    )
    return f"""<!doctype html>
<html lang="en">
<head><meta charset="utf-8">{_text("title", [order.title])}<style>{_STYLE}</style></head>
<body>
{_text("h1", [order.title])}{warning}
<dl>{"".join(facts)}</dl>
<table>
<thead><tr>{_text("th", _HEADINGS)}</tr></thead>
<tbody>
{rows}
</tbody>
</table>
<footer>{_text("p", ("Checked by", "Authorised by", "Completed at"))}</footer>
</body>
</html>
"""


def as_csv(order: SwitchingOrder) -> str:
    """Returns one line for each row. The byte order mark makes spreadsheets read it as UTF-8."""
    file = io.StringIO()
    file.write("\N{BYTE ORDER MARK}")
    names = "step", "by", "operation", "checks", *_READING_COLUMNS, "notes", "state"
    table = csv.DictWriter(file, (*names, "time", "initials"))
    table.writeheader()
    if order.warning:
        table.writerow({"operation": _inert(order.warning)})
    for row in order.rows:
        cells = {"step": row.number, "by": row.by, "operation": row.instruction, "state": row.state}
        cells |= {"checks": " ".join(row.checks), "notes": " ".join(row.notes)}
        figures = _figures(row.readings) if row.readings else {}
        table.writerow({name: _inert(cell) for name, cell in (cells | figures).items()})
    return file.getvalue()


WRITERS: dict[str, Callable[[SwitchingOrder], str]] = {"html": as_html, "csv": as_csv}


def _text(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _html_row(row: Row) -> str:
    expected = (*(_in_words(row.readings) if row.readings else ()), *row.notes)
    return (
        f'<tr class="{row.by}">{_text("td", (str(row.number or ""), row.by, row.instruction))}'
        f"<td><ul>{_text('li', row.checks)}</ul></td><td>{_text('p', expected)}</td>"
        f"{_text('td', (row.state, ''))}</tr>"
    )


def _in_words(readings: Readings) -> list[str]:
    lines = [f"{side.place}: {_voltage(side)}" for side in readings.sides]
    if readings.current_a is not None:
        lines.append(f"Current: {readings.current_a:,.0f} A")
    kw, customers = readings.picked_up_kw, readings.picked_up_customers
    if kw or customers:
        plural = "s" * (abs(customers) != 1)
        verb = "Drops" if min(kw, customers) < 0 else "Picks up"
        lines.append(f"{verb} {abs(kw):,.1f} kW and {abs(customers):,} customer{plural}.")
        lines.append(f"Customers without supply: {readings.unserved_customers:,}")
    return lines


def _voltage(side: Side) -> str:
    if not side.high_pu:
        return "dead"
    span = " to ".join(dict.fromkeys(f"{pu:.3f}" for pu in (side.low_pu, side.high_pu)))
    return f"{span} pu of {side.base_kv:.4g} kV"


def _figures(readings: Readings) -> dict[str, object]:
    sides = [cell for side in readings.sides for cell in side] or [None] * 2 * len(_SIDE_COLUMNS)
    cells = (round(x, 4) if isinstance(x, float) else x for x in (*sides, *readings[1:]))
    return dict(zip(_READING_COLUMNS, cells, strict=True))


def _inert(cell: object) -> object:
    """Keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
