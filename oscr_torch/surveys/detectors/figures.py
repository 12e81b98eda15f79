"""Figures of a study of detectors."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from oscr_torch.drawing import GREY, colour, panels, style
from oscr_torch.study.study import Study, unit
from oscr_torch.study.surveys import pooled_effort
from oscr_torch.surveys.detectors.curves import Curve
from oscr_torch.surveys.detectors.detection import AtDetectors

DETECTION_CAPTION = "For one survey of one detector, at the average effort of the surveys made."


def draw_effort(study: Study, axes: list[Axes]) -> None:
    detectors = study.detectors.set_index("detector")
    amounts = {
        "Surveys": pooled_effort(study.effort).groupby("detector")["surveys"].sum(),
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


def _usual_curves(detection: AtDetectors) -> tuple[Curve, Tensor]:
    """The curve and log rate of the average visit, with the axes (group, response)."""
    hazards = detection.hazards
    visits, shape = hazards.rows.visits, hazards.log_rate.shape

    def average(by_level: Tensor) -> Tensor:
        return (by_level.expand(shape)[0] * visits.times[..., None]).sum((1, 2, 3)) / visits.times.sum()

    return hazards.curve.part(lambda table: average(visits.at_levels(table))), average(hazards.log_rate)


@style()
def detection_figure(study: Study, detection: AtDetectors, centres: Tensor, groups: tuple[str, ...]) -> Figure:
    (curve, log_rate), options = _usual_curves(detection), detection.survey.rows.options
    distance = np.linspace(0, (4 if options.curve == "half_normal" else 7) * float(curve.sigma.max()), 200)
    hazard = (log_rate[..., None] + curve.logs(log_rate.new_tensor(distance**2))).exp()
    chance = -np.expm1(-hazard.cpu().numpy())
    differ = bool(np.ptp(chance, axis=0).any())
    figure, (axes,) = panels(1, 1, width=6.5)
    for place, group in enumerate(range(0, len(chance), -(-len(chance) // 8)) if differ else [0]):
        for own, response, line in zip(chance[group], options.responses, ("-", "--", ":"), strict=False):
            label = ", ".join(filter(None, [groups[group] * differ, response * bool(options.here)]))
            axes.plot(distance, own, line, color=colour(place), label=label)
    if differ or options.here:
        axes.legend()
    else:
        axes.axvline(sigma := float(curve.sigma[0, 0]), color=GREY, linestyle=":", linewidth=1)
        axes.annotate(" sigma", (sigma, 0.95), xycoords=("data", "axes fraction"), color=GREY)
    way = "Distance" if study.detours is None else "Distance around land"
    what = "capture in a lone trap" if options.detector_type == "multi" else "a sighting in one survey"
    axes.set(xlabel=f"{way} from the activity centre ({unit(study)})", ylabel=f"Chance of {what}")
    axes.set(xlim=(0, None), ylim=(0, None))
    return figure
