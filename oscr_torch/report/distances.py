"""Detection functions of a line-transect fit, over the distances observed."""

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

from oscr_torch.drawing import colour, panels, style
from oscr_torch.likelihood.data import Transects
from oscr_torch.likelihood.parameters import LineDetection
from oscr_torch.likelihood.transects import AlongLines
from oscr_torch.report.maps import unit
from oscr_torch.results.fit import Fit
from oscr_torch.simulation.discrepancies import expected_centres


def _smooth(distance: np.ndarray, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return PchipInterpolator(nodes, values)(distance)


@style()
def distance_figure(fit: Fit) -> Figure:
    """A bar is the sightings in a band over the animals that the fit puts there, and so estimates the chance of a sighting.

    A plain histogram would not: neighbouring lines leave less room at larger distances.
    """
    model, x, sightings = fit._optimum.model, fit._optimum.x, fit.study.sightings
    detection, survey, labels = model.detection(x), model.survey, model.design.groups.labels
    assert isinstance(detection, LineDetection)
    assert isinstance(survey, Transects)
    watch, nodes = AlongLines(detection, survey), survey.nodes.cpu().numpy()
    animals, chance = watch.animals_at_nodes(expected_centres(model, x))[0], watch.at_nodes()[0]
    figure, axes = panels(len(model.design.platforms), 2, min(9, 6.5 * len(model.design.platforms)), 3.1)
    for place, (panel, platform) in enumerate(zip(axes, model.design.platforms, strict=True)):
        own, observed = survey.pass_platform == place, sightings["distance"][sightings["platform"] == platform]
        farthest = 1.2 * observed.quantile(0.99) if observed.any() else 3 * float(detection.scale[..., place].max())
        edges = np.linspace(0, min(farthest, survey.truncation), 1 + int(np.clip(len(observed) ** 0.5, 4, 20)))
        within = np.r_[0, animals[:, own].sum((0, 1)).cumsum(0).cpu().numpy()[:-1]]
        room = np.diff(_smooth(edges, np.r_[0, (nodes[1:] + nodes[:-1]) / 2], within))
        bars = np.histogram(observed, edges)[0] / np.where(room > 0, room, np.nan)
        panel.bar(edges[:-1], bars, edges[1], align="edge", color="#cbd2d9", edgecolor="white", label="data")
        curves, distance = chance[:, own].mean(1), np.linspace(0, edges[-1], 200)
        differ = not torch.allclose(curves, curves[:1])
        for shade, group in enumerate(range(0, len(curves), -(-len(curves) // 8)) if differ else [0]):
            curve = _smooth(distance, nodes, curves[group].cpu().numpy())
            panel.plot(distance, curve, color=colour(shade), label=labels[group] if differ else "fitted")
        beyond = int((observed > edges[-1]).sum())
        function = "hazard-rate" if detection.hazard_rate[place] else "half-normal"
        panel.set(
            title=f"{platform}, {function}: {len(observed)} sightings" + f", {beyond} farther out" * bool(beyond),
            xlabel=f"Distance from the nearest line ({unit(fit.study)})",
            ylabel="Chance of a sighting",
            xlim=(0, edges[-1]),
        )
        panel.legend()
    return figure
