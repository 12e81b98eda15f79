"""Plots of the checks of a fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from oscr_torch._support.drawing import BESIDE, COLOURS, PALE_GREY, label_occasions, panels, style
from oscr_torch._support.words import counted
from oscr_torch.inference.results.grids import SETTLED_CHANGE
from oscr_torch.inference.results.sensitivity import JUDGED_PARAMETERS
from oscr_torch.report.units import KM2
from oscr_torch.simulation.checking.goodness import Check

_TITLES = {
    "centres": "Activity centres over cells",
    "encounters": "Counts of each animal",
    "distances": "Distances from the lines",
}
_VARIED = {"buffer_km": "Buffer (km)", "cell_km2": f"Cell area ({KM2}), finer to the right"}


def _draw_bars(axes: Axes, bottoms: ArrayLike, tops: ArrayLike, label: str) -> None:
    """Bars at 0, 1, 2 and so on. They are one collection, since `Axes.bar` is slow to make and draw hundreds."""
    bottoms, tops = np.broadcast_arrays(bottoms, tops)
    x = np.arange(len(tops))[:, None] + [-0.3, 0.3, 0.3, -0.3]
    y = np.column_stack([bottoms, bottoms, tops, tops])
    bars = PolyCollection(list(np.stack([x, y], -1)), facecolors=PALE_GREY, linewidths=0, label=label)
    bars.sticky_edges.y[:] = [0]
    axes.add_collection(bars)


def _draw_test(axes: Axes, rows: pd.DataFrame) -> None:
    """The first of the `rows` is for the whole study, and any others are by occasion."""
    overall = rows.iloc[0]
    if len(rows) > 1:
        rows = rows.iloc[1:]
    x = np.arange(len(rows))
    _draw_bars(axes, rows["lower"], rows["upper"], "95% of simulated")
    statistic = rows["statistic"].to_numpy()
    rejects = (rows["p_value"] <= 0.05).to_numpy()
    axes.scatter(x[~rejects], statistic[~rejects], 24, COLOURS[0], label="data", zorder=3)
    label = "data, p at most 0.05"
    axes.scatter(x[rejects], statistic[rejects], 34, COLOURS[5], marker="D", label=label, zorder=3)
    label_occasions(axes, list(rows["occasion"]))
    title = f"{_TITLES[overall['test']]}: overall p = {overall['p_value']:.2f}"
    axes.set(title=title, ylabel="Discrepancy", ylim=(0, None))
    axes.legend(**BESIDE)


def _draw_gaps(axes: Axes, check: Check) -> None:
    gaps = check.histories.iloc[:-1]
    once = check.histories.iloc[-1]
    p_values = check.tests[check.tests["occasion"] == ""].set_index("test")["p_value"]
    x = np.arange(len(gaps))
    _draw_bars(axes, 0, gaps["expected"], "expected")
    axes.scatter(x, gaps["observed"], 24, COLOURS[0], label="data", zorder=3, clip_on=False)
    label_occasions(axes, [str(gap + 1) for gap in x], most=25)
    axes.set(
        title=f"Gaps between sightings: p = {p_values['gaps']:.2f}. Seen in one occasion only: "
        f"{counted(round(once['observed']), 'animal')}, against {once['expected']:.0f} expected, "
        f"p = {p_values['seen_once']:.2f}",
        xlabel="Occasions from one sighting of an animal to its next",
        ylabel="Number of gaps",
    )
    axes.legend(**BESIDE)


@style()
def goodness_figure(check: Check) -> Figure:
    tests = [name for name in _TITLES if name in set(check.tests["test"])]
    has_gaps = len(check.histories) > 0
    figure, axes = panels(len(tests) + 1 if has_gaps else len(tests), 1, height=2.9)
    for panel, name in zip(axes, tests, strict=False):
        _draw_test(panel, check.tests[check.tests["test"] == name])
    if has_gaps:
        _draw_gaps(axes[-1], check)
    return figure


@style()
def sensitivity_figure(table: pd.DataFrame) -> Figure:
    tried = table[table["converged"]].groupby("varied")
    figure, axes = panels(max(len(tried), 1), 2, height=3.2)
    settled = 100 * SETTLED_CHANGE
    for panel, (key, rows) in zip(axes, tried, strict=False):
        x = np.arange(len(rows))
        panel.axhspan(-settled, settled, color="#e4e7eb", label=f"within {SETTLED_CHANGE:.0%}")
        for name, shade in zip((*JUDGED_PARAMETERS, "closed_density"), COLOURS, strict=False):
            change = 100 * (rows[name] / rows[name].iloc[0] - 1)
            panel.plot(x, change, "o-", color=shade, label=name)
        panel.set_xticks(x, [f"{value:.4g}" for value in rows[key]])
        panel.set(xlabel=_VARIED[key], ylabel="Change from the study as prepared (%)")
        if panel is axes[-1]:
            panel.legend(**BESIDE)
    return figure
