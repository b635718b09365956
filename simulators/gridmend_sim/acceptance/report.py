"""Writes the results of an acceptance test as text, as JSON and as a printable page."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from html import escape

from gridmend_sim.acceptance.bench import named
from gridmend_sim.acceptance.model import Changes, Result, Step

Facts = Mapping[str, str]

_STYLE = """
@page { margin: 14mm; }
body { max-width: 62em; margin: 1em auto; padding: 0 1em; color: #000; background: #fff;
  font: 10pt/1.35 "Liberation Sans", sans-serif; }
h1 { margin: 0 0 0.4em; font-size: 1.6em; }
h2 { margin: 1.8em 0 0.4em; font-size: 1.2em; }
h2, summary, .done { break-after: avoid; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 0.1em 1em; }
dt, summary, .fail, .done { font-weight: bold; }
dd { margin: 0; }
a { color: inherit; }
table { width: 100%; border-collapse: collapse; }
th, td { padding: 0.25em 0.5em; border: 1px solid #777; text-align: left; vertical-align: top; }
td, dd, p { overflow-wrap: anywhere; }
tr { break-inside: avoid; }
.checks th:first-child, .checks th:nth-child(2) { width: 46%; }
.verdict, .short { white-space: nowrap; }
.done { background: #eee; }
.pass { color: #075c2f; }
.fail { color: #a51208; }
.skipped, .journal { color: #555; }
.assumed { padding: 0.3em 0.5em; border: 2px dashed; }
summary { margin: 0.6em 0 0.2em; }
details td { padding: 0 0.5em; border: 0; font-size: 0.9em; }
details td:first-child { text-align: right; }
details td:last-child { width: 100%; }
footer { display: flex; gap: 3em; margin-top: 3.5em; break-inside: avoid; }
footer p { flex: 1; border-top: 1px solid; }
@media print { section:not(.brief) { break-before: page; } }
"""


def tally(results: Sequence[Result]) -> str:
    counts = Counter(result.verdict for result in results)
    assumed = sum(result.verdict == "pass" and bool(result.assumed) for result in results)
    passed = f"{counts['pass']} passed" + f" ({assumed} with assumed data)" * bool(assumed)
    return f"{passed}, {counts['fail']} failed, {counts['skipped']} skipped"


def as_text(result: Result, in_full: bool) -> Iterator[str]:
    """Yields one case's lines: its verdict, and the checks that failed, or else everything."""
    yield f"{result.verdict.upper():8}{result.name:18}{result.title}"
    if result.assumed:
        yield f"{'':8}Assumed: {_assumptions(result.assumed)}"
    if result.needs:
        yield f"{'':8}It needs {result.needs}."
    for step in result.steps:
        if checks := [check for check in step.checks if in_full or not check.passed]:
            yield f"{'':8}At {step.at_s:.0f} s: {step.done}"
        for check in checks:
            yield f"{'':10}{'pass' if check.passed else 'FAIL'}  {check.expected}"
            yield f"{'':16}{check.happened}"
    if in_full:
        yield from map(str, result.timeline)


def as_json(facts: Facts, results: Sequence[Result]) -> str:
    cases = [
        {
            "name": result.name,
            "title": result.title,
            "verdict": result.verdict,
            "needs": result.needs,
            "assumed": result.assumed,
            "steps": [asdict(step) for step in result.steps],
            "timeline": [entry._asdict() for entry in result.timeline],
        }
        for result in results
    ]
    counts = {v: sum(r.verdict == v for r in results) for v in ("pass", "fail", "skipped")}
    about = {name.lower(): text for name, text in facts.items()}
    return json.dumps({**about, "counts": counts, "cases": cases})


def as_html(facts: Facts, results: Sequence[Result]) -> str:
    title = escape(f"Acceptance test of {facts['Network']}")
    about = {**facts, "Result": tally(results)}
    terms = "".join(f"<dt>{escape(name)}</dt><dd>{escape(x)}</dd>" for name, x in about.items())
    rows = "\n".join(_summary_row(number, result) for number, result in enumerate(results, 1))
    sections = "\n".join(_section(number, result) for number, result in enumerate(results, 1))
    return f"""<!doctype html>
<html lang="en">
<head><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style></head>
<body>
<h1>{title}</h1>
<dl>{terms}</dl>
<p>Each case was played in virtual time against the service's own control logic, in
<code>auto</code> mode. The plant is an OpenDSS model of the network. The test does not cover the
broker or the field devices. A skipped case has shown nothing.</p>
<table>
<thead><tr><th>No.</th><th>Case</th><th>Result</th><th>Remark</th></tr></thead>
<tbody>
{rows}
</tbody>
</table>
<footer><p>Tested by</p><p>Witnessed by</p><p>Date</p></footer>
{sections}
</body>
</html>
"""


def _assumptions(assumed: Changes) -> str:
    parts = (
        f"{group}.{name}: "
        + ", ".join(f"{key} = {json.dumps(x)}" for key, x in fields.items() if key != "unset")
        for group, entries in assumed.items()
        for name, fields in entries.items()
    )
    return f"{named(f'[{part}]' for part in parts)}."


def _marked(text: str) -> str:
    """Returns text as HTML, with the names of fields set as code."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text))


def _verdict_cell(verdict: str) -> str:
    return f'<td class="verdict {verdict}">{verdict.upper()}</td>'


def _summary_row(number: int, result: Result) -> str:
    failed = [check.expected for check in result.checks if not check.passed]
    remarks = [f"Not met: {expected}" for expected in failed[:1]]
    remarks += [f"It needs {result.needs}."] * bool(result.needs)
    remarks += ["With assumed data."] * bool(result.assumed and not result.needs)
    return (
        f'<tr><td class="short">{number}</td>'
        f'<td><a href="#{result.name}">{escape(result.title)}</a></td>'
        f"{_verdict_cell(result.verdict)}<td>{_marked(' '.join(remarks))}</td></tr>"
    )


def _section(number: int, result: Result) -> str:
    verdict = f'<span class="{result.verdict}">{result.verdict.upper()}</span>'
    parts = [f"<h2>{number}. {escape(result.title)} (<code>{result.name}</code>): {verdict}</h2>"]
    if result.assumed:
        assumed = escape(_assumptions(result.assumed))
        parts.append(f'<p class="assumed">Assumed, and not from the network: {assumed}</p>')
    if result.needs:
        parts.append(f"<p>This case was not run. It needs {_marked(result.needs)}.</p>")
    else:
        head = "<thead><tr><th>Expected</th><th>What happened</th><th>Result</th></tr></thead>"
        steps = "\n".join(_step_rows(at, step) for at, step in enumerate(result.steps, 1))
        timeline = "\n".join(
            f'<tr class="{"fail" if entry.kind == "unsafe" else escape(entry.kind)}">'
            f'<td class="short">{entry.at_s:.2f} s</td><td class="short">{escape(entry.kind)}</td>'
            f"<td>{escape(entry.text)}</td></tr>"
            for entry in result.timeline
        )
        parts.append(f'<table class="checks">{head}<tbody>\n{steps}\n</tbody></table>')
        parts.append(
            f"<details open><summary>Timeline</summary><table>{timeline}</table></details>"
        )
    kind = ' class="brief"' if result.needs else ""
    return f'<section id="{result.name}"{kind}>{"".join(parts)}</section>'


def _step_rows(number: int, step: Step) -> str:
    done = f"Step {number}, at {step.at_s:.0f} s. {_marked(step.done)}"
    checks = (
        f"<tr><td>{_marked(check.expected)}</td><td>{_marked(check.happened)}</td>"
        f"{_verdict_cell('pass' if check.passed else 'fail')}</tr>"
        for check in step.checks
    )
    return f'<tr class="done"><td colspan="3">{done}</td></tr>{"".join(checks)}'
