"""Roughly how long a CPU core takes over a fit. It decides only whether a GPU is worth starting."""

from oscr_torch.model.settings import Settings
from oscr_torch.study.study import Study

# The seconds that any fit takes within a batch, and those for each pair of a sighting and a cell.
_OVERHEAD = 4e-3
_EACH_PAIR = 4e-8
# How many times dearer each of these makes a fit.
_LINKED_CENTRES = 15
_HETEROGENEITY = 20
_TRANSIENTS = 5
# What these analyses cost, in plain fits. Many of the models that `auto` tries are dearer ones.
FITS_OF_AUTO = 300
FITS_OF_PAPER = 12
FITS_OF_INTERVALS = {"posterior": 100, "profile": 100}


def fit_seconds(settings: Settings, sightings: float, cells: int) -> float:
    seconds = _EACH_PAIR * sightings
    if settings.spatial:
        seconds *= cells
    if settings.centres != "independent":
        seconds *= _LINKED_CENTRES
    if settings.heterogeneity:
        seconds *= _HETEROGENEITY
    if settings.transients:
        seconds *= _TRANSIENTS
    return _OVERHEAD + seconds


def study_seconds(study: Study, settings: Settings) -> float:
    return fit_seconds(settings, len(study.encounters) + len(study.sightings), len(study.cells))
