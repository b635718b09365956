"""Plots a Pareto front for `gridmend pareto`. A third objective is shown as colour."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gridmend.cli.fronts import FrontReport


def write_plot(front: FrontReport, path: Path) -> None:
    figure = Figure(figsize=(7, 4.8), layout="constrained")
    axes = figure.subplots()
    x, y, *third = np.array(front.values).T
    if third:
        dots = axes.scatter(x, y, c=third[0], label="front")
        figure.colorbar(dots, label=front.objectives[2].label)
    else:
        axes.plot(x, y, "o-", markersize=4, label="front")
    best = x[front.best], y[front.best]
    axes.plot(*best, "o", color="crimson", fillstyle="none", markersize=15, label="best compromise")
    axes.set(xlabel=front.objectives[0].label, ylabel=front.objectives[1].label)
    axes.set_title(front.name, parse_math=False)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.grid(alpha=0.3)
    axes.legend(labelspacing=1)
    figure.savefig(path, dpi=150)
