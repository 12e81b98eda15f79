"""Figures of a study of detectors."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from oscr_torch.drawing import GREY, colour, panels, style
from oscr_torch.study.study import Study, unit
from oscr_torch.surveys.detectors.survey import AtDetectors

DETECTION_CAPTION = "For one survey of one detector, at the average effort of the surveys made."


def draw_effort(study: Study, axes: list[Axes]) -> None:
    detectors = study.detectors.set_index("detector")
    amounts = {
        "Surveys": study.effort.groupby("detector")["surveys"].sum(),
        "Sightings": study.encounters.groupby("detector")["count"].sum(),
    }
    size = float(np.clip(2500 / len(detectors), 8, 90))
    for panel, (name, amount) in zip(axes, amounts.items(), strict=True):
        total = amount.reindex(detectors.index, fill_value=0)
        points = panel.scatter(
            detectors["x"],
            detectors["y"],
            size,
            total,
            cmap="YlOrRd",
            vmin=0,
            vmax=max(total.max(), 1),
            edgecolor="#333",
            linewidth=0.4,
        )
        panel.figure.colorbar(points, ax=panel, shrink=0.7, label=f"{name} over all occasions")
        panel.set(title=f"{name} at each detector")


@style()
def detection_figure(study: Study, detection: AtDetectors, centres: Tensor, groups: tuple[str, ...]) -> Figure:
    visits = detection.survey.surveys / detection.survey.surveys.sum()
    log_rate = (detection.log_rate[0] * visits).sum((1, 2)).cpu().numpy()
    sigma = (detection.sigma[0].expand_as(detection.log_rate[0]) * visits).sum((1, 2)).cpu().numpy()
    differ = np.ptp(log_rate) > 0 or np.ptp(sigma) > 0
    shown = range(0, len(sigma), -(-len(sigma) // 8)) if differ else [0]
    distance = np.linspace(0, 4 * sigma.max(), 200)
    figure, (axes,) = panels(1, 1, width=6.5)
    for place, group in enumerate(shown):
        chance = -np.expm1(-np.exp(log_rate[group] - distance**2 / (2 * sigma[group] ** 2)))
        axes.plot(distance, chance, color=colour(place), label=groups[group])
    if differ:
        axes.legend()
    else:
        axes.axvline(sigma[0], color=GREY, linestyle=":", linewidth=1)
        axes.annotate(" sigma", (sigma[0], 0.95), xycoords=("data", "axes fraction"), color=GREY)
    axes.set(xlabel=f"Distance from the activity centre ({unit(study)})", ylabel="Chance of a sighting in one survey")
    axes.set(xlim=(0, None), ylim=(0, None))
    return figure
