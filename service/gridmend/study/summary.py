"""Adds up the results of a study, and presents them as text and as a chart."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from gridmend.study.scan import Result
from gridmend.study.trials import Trials

_CHARTED_ZONES = 30
_LISTED_ZONES = 5


@dataclass
class Summary:
    """Running totals over the cases of a study."""

    cases: int = 0
    whole: int = 0  # Cases in which all load outside the faulted zones is restored.
    no_plan: int = 0
    served_kw: float = 0.0  # Summed over the cases.
    samples: int = 0
    successes: int = 0
    failing: int = 0  # Plans that break a limit in some sample.
    restored_kw: float = 0.0  # Each case's mean over its samples, summed over the cases.
    # For each zone, the number of cases that leave it dark: for lack of a path (`cut_off`), or
    # because of a limit (`limited`).
    cut_off: Counter[str] = field(default_factory=Counter)
    limited: Counter[str] = field(default_factory=Counter)

    def add(self, result: Result) -> None:
        self.cases += 1
        self.no_plan += bool(result.error)
        self.whole += not (result.error or result.cut_off_kw or result.limited_kw)
        self.served_kw += result.served_kw
        if trials := result.trials:
            self.samples += trials.samples
            self.successes += trials.successes
            self.failing += trials.successes < trials.samples
            self.restored_kw += trials.restored_kw
        self.cut_off.update(result.cut_off.keys())
        self.limited.update(result.limited.keys())

    def worst_zones(self, count: int) -> list[tuple[str, int]]:
        """Returns the healthy zones that stay dark in the most cases, with those counts."""
        return (self.cut_off + self.limited).most_common(count)


def describe(summary: Summary, load_kw: float) -> list[str]:
    planned = max(summary.cases - summary.no_plan, 1)
    worst = ", ".join(f"{zone} ({count})" for zone, count in summary.worst_zones(_LISTED_ZONES))
    return [
        f"cases      {summary.cases:,}",
        f"restored   all but the faulted zones in {summary.whole:,}",
        *([f"no plan    in {summary.no_plan:,}"] if summary.no_plan else []),
        f"served     a mean {summary.served_kw / planned:,.1f} of {load_kw:,.1f} kW",
        *(_describe_trials(summary, planned) if summary.samples else []),
        *([f"most often left dark: {worst}"] if worst else []),
    ]


def _describe_trials(summary: Summary, planned: int) -> list[str]:
    low, high = Trials(samples=summary.samples, successes=summary.successes, restored_kw=0).interval
    rate = summary.successes / summary.samples
    return [
        f"trials     {rate:.2%} of {summary.samples:,} hold (95%: {low:.2%} to {high:.2%}); "
        f"{summary.failing} plans fail in some",
        f"           a mean {summary.restored_kw / planned:,.1f} kW is restored",
    ]


def draw_chart(summary: Summary, title: str, path: Path) -> None:
    """Saves a bar chart of the healthy zones that most often stay dark."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    zones = [zone for zone, _ in summary.worst_zones(_CHARTED_ZONES)]
    figure = Figure(figsize=(8, 2 + 0.22 * len(zones)), layout="constrained")
    axes, rows = figure.subplots(), range(len(zones))
    cut_off, limited = (
        [part[zone] for zone in zones] for part in (summary.cut_off, summary.limited)
    )
    axes.barh(rows, cut_off, color="#30507a", label="no sound path to a source")
    axes.barh(rows, limited, left=cut_off, color="#f0b860", hatch="///", label="a limit binds")
    axes.set_yticks(rows, zones, parse_math=False)
    axes.set_ylim(len(zones) - 0.4, -0.6)
    axes.set_xlim(0, 1.05 * max([1, *dict(summary.worst_zones(1)).values()]))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel(f"cases, of {summary.cases:,}, in which it is healthy and stays dark")
    count = len(summary.cut_off + summary.limited)
    axes.set_ylabel("zone" + (f": the worst {len(zones)} of {count}" if count > len(zones) else ""))
    axes.set_title(f"Zones that cannot be restored: {title}", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    if zones:
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    else:
        axes.text(0.5, 0.5, "none", transform=axes.transAxes, ha="center", va="center")
    figure.savefig(path, dpi=120)
