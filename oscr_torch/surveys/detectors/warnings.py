"""What is doubtful about a fit to a study of detectors."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from oscr_torch.study.detector_types import sign_of_traps
from oscr_torch.study.distances import crossing_warnings
from oscr_torch.study.shapes import cell_spacing, nearest_distances
from oscr_torch.study.study import Study
from oscr_torch.study.surveys import by_survey, visits_of
from oscr_torch.surveys.detectors.options import Options

_RANGES = {"half_normal": 3, "exponential": 6}
"""The multiples of sigma beyond which about 1% of sightings lie."""


def _needed_buffer(options: Options, estimates: pd.DataFrame) -> float:
    """In sigmas. A hazard-rate curve has fallen as far there as a half-normal one has at 3."""
    if options.curve in _RANGES:
        return _RANGES[options.curve]
    shape = estimates["estimate"][estimates["parameter"] == "shape"].min()
    return float(np.exp(4.5 / max(shape, 0.5)))


def about_space(study: Study, options: Options, estimates: pd.DataFrame) -> Iterator[str]:
    sigma, needed = estimates["estimate"][estimates["parameter"] == "sigma"].max(), _needed_buffer(options, estimates)
    cells, detectors = (table[["x", "y"]].to_numpy() for table in (study.cells, study.detectors))
    reach = nearest_distances(cells, detectors).max() + cell_spacing(study.cells, 0.9) / 2
    if reach < needed * sigma:
        yield (
            f"The buffer is small: the cells reach {reach:.3g} from the detectors, {reach / sigma:.1f} times sigma "
            f"({sigma:.3g}). Unless the habitat ends there, animals centred farther out can be seen, and the estimates "
            f"depend on the buffer. Widen it to {np.ceil(needed):.0f} or {np.ceil(needed * 4 / 3):.0f} times sigma."
        )
    if options.curve == "hazard_rate":
        yield (
            "A hazard-rate curve has a long tail, so density may keep falling as the buffer widens. See whether it does "
            "with oscr check, or with a wider study."
        )
    yield from crossing_warnings(study, 0.8 * needed * sigma)


def about_type(study: Study, options: Options) -> Iterator[str]:
    if (
        by_survey(study)
        and options.detector_type != "multi"
        and (sign := sign_of_traps(study.effort, study.encounters))
    ):
        yield (
            f"{sign} If a detector holds an animal, or each is recorded only once a survey, this fit counts too many. "
            "Use detector_type=multi."
        )


def about_g0(usual_effort: float, estimates: pd.DataFrame) -> Iterator[str]:
    """g0 cannot pass 1, so in too large a unit of effort the curve is flattened to fit."""
    if usual_effort < 0.5 and estimates["estimate"][estimates["parameter"] == "g0"].max() > 0.5:
        yield (
            f"g0 is the chance of a sighting in one unit of effort, but the usual survey has only {usual_effort:.2g}. That "
            "distorts the curve, and with it sigma and N. Give effort in a smaller unit, or use detection_scale=hazard."
        )


def about_effort(study: Study, offset: float, chosen: bool) -> Iterator[str]:
    """For a fit that has beta1. Where effort is large beside the offset, a smaller unit changes little."""
    if chosen or study.effort["effort"][visits_of(study.effort) > 0].median() < 4 * offset:
        yield (
            f"With effort=power the fit depends on the unit of effort, as the covariate of beta1 is log(effort + {offset:g}). "
            "effort=proportional gives the same fit in any unit."
        )
