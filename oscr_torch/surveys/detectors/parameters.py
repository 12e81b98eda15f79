"""The parameters of detection at detectors."""

from oscr_torch.parameters import BY_DETECTOR, DENSITY, HETEROGENEITY, Parameter

PARAMETERS = (
    Parameter(
        "beta0",
        "identity",
        "Log sighting rate per survey at the activity centre (or the logit of g0)",
        axes=BY_DETECTOR,
    ),
    Parameter(
        "beta1",
        "identity",
        "Effect of log effort on the sighting rate",
        formula=None,
        axes=BY_DETECTOR,
        applies=lambda settings: settings.spatial and settings.effort != "proportional",
        term="log effort",
    ),
    Parameter(
        "sigma",
        "log",
        "Range of movement within an occasion ({length})",
        axes=BY_DETECTOR,
        applies=lambda settings: settings.spatial,
    ),
    Parameter(
        "shape",
        "log",
        "Shape of the hazard-rate function",
        axes=BY_DETECTOR,
        applies=lambda settings: settings.detection == "hazard_rate",
        start=1,
    ),
    DENSITY,
    HETEROGENEITY,
)
