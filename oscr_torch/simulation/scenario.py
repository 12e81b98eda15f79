"""A scenario: the true values of a simulation, as the user writes them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from oscr_torch.errors import OscrError, require_choice, require_number, suggestion
from oscr_torch.model.groups import Groups
from oscr_torch.model.settings import CENTRES, TAG_PARAMETERS
from oscr_torch.study.study import Study, positions

Values = float | Sequence[float]
PROBABILITY, POSITIVE, _ANY = (0.0, 1.0), (1e-12, np.inf), (-np.inf, np.inf)
# The values that a group may override: their limits, and which occasions a list of them covers.
BY_GROUP: dict[str, tuple[tuple[float, float], slice | None]] = {
    "beta0": (_ANY, slice(None)),
    "beta1": (_ANY, slice(None)),
    "sigma": (POSITIVE, slice(None)),
    "sigma_move": (POSITIVE, slice(None)),
    "phi": (PROBABILITY, slice(None, -1)),
    "eta": (PROBABILITY, slice(1, -1)),
    "heterogeneity": ((0.0, 10.0), None),
    "alpha_first": (PROBABILITY, None),
    "kappa": (PROBABILITY, None),
    "tau": (POSITIVE, None),
    "tag_effect_phi": (_ANY, None),
    "tag_effect_eta": (_ANY, None),
} | dict.fromkeys(TAG_PARAMETERS, (PROBABILITY, None))
BY_PLATFORM = {"p0": PROBABILITY, "scale": POSITIVE, "shape": POSITIVE}


@dataclass(frozen=True)
class Scenario:
    """The defaults are the experiment of Winton, Fay & Skomal (2023). docs/simulating.md describes each value."""

    design: str = "cape_cod"
    n_super: float = 1000
    population: str = "fixed"
    alpha_first: float = 0.2
    alpha: Sequence[float] | None = None
    gamma: Values | None = None
    phi: Values = 0.6
    eta: Values | str = 0.2
    beta0: Values = -3.0
    beta1: Values = 0.5
    sigma: Values = 15.0
    heterogeneity: float = 0.0
    density: Mapping[str, float] | None = None
    p0: float | Mapping[str, float] = 0.6
    scale: float | Mapping[str, float] = 1.5
    shape: float | Mapping[str, float] = 3.0
    detection: str | Mapping[str, str] | None = None
    sigma_move: Values = 100.0
    use: Mapping[str, float] | None = None
    centres: str = "independent"
    kappa: float = 0.5
    tau: float = 10.0
    effort_scale: Values = 1.0
    tag_probability: Values = 0.12
    tags: int | None = None
    tag_effect_phi: float = 0.0
    tag_effect_eta: float = 0.0
    delta_present: float = 1.0
    delta_away: float = 1.0
    retention: float = 1.0
    groups: Mapping[str, Mapping[str, Any]] | None = None
    group_known: float = 1.0
    transients: Values | None = None
    transient: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, values: Mapping[str, Any] | None) -> "Scenario":
        names = [field.name for field in fields(cls)]
        for name in values or {}:
            if name not in names:
                raise OscrError(f"scenario.{name} is not a scenario value.{suggestion(name, names)}")
        scenario = cls(**(values or {}))
        centres = {"redrawn": "independent", "fixed": "static"}.get(str(scenario.centres), scenario.centres)
        require_choice("scenario.centres", centres, CENTRES)
        require_choice("scenario.population", scenario.population, ("fixed", "poisson"))
        require_number("scenario.n_super", scenario.n_super, 0, 1e7, whole=scenario.population == "fixed")
        require_number("scenario.group_known", scenario.group_known, 0, 1)
        if scenario.transients is not None and scenario.groups:
            raise OscrError("scenario.transients makes its own groups. Give it or scenario.groups, and not both.")
        if scenario.transients is None and scenario.transient:
            raise OscrError(
                "scenario.transient says how transients differ. Give their share too, like scenario.transients=0.5."
            )
        return replace(scenario, centres=centres, design=str(scenario.design))

    def shares(self) -> list[float] | None:
        """The shares of transients to try, if there is a list of them."""
        if not isinstance(self.transients, list | tuple | np.ndarray):
            return None
        if not len(self.transients):
            raise OscrError("scenario.transients is an empty list. Give the shares to try.")
        return sorted({require_number("scenario.transients", share, *PROBABILITY) for share in self.transients})

    @property
    def overrides(self) -> Any:
        """What sets each group apart. Unless told otherwise, transients are there for one occasion and never return."""
        if self.transients is None:
            return self.groups or {}
        share, own = (
            require_number("scenario.transients", self.transients, *PROBABILITY),
            self.transient or {"phi": 0, "eta": 0},
        )
        return {
            "resident": {"share": 1 - share},
            "transient": {**own, "share": share} if isinstance(own, Mapping) else own,
        }

    def by_group(self) -> dict[str, dict[str, Any]]:
        """Each group's values, in the order of `Groups`. Without groups there is one, with an empty name."""
        allowed = ["share", "alpha", "gamma", "density", "use", *BY_GROUP, *BY_PLATFORM]
        groups = self.overrides or {"": {}}
        if not isinstance(groups, Mapping) or not all(isinstance(own, Mapping) for own in groups.values()):
            raise OscrError("scenario.groups must look like {female:{share:0.6,phi:0.7},male:{share:0.4}}.")
        for name, own in groups.items():
            for key in own:
                require_choice(f"scenario.groups.{name}: key", key, allowed)
        named = {str(name): asdict(self) | {"share": 1.0} | dict(own) for name, own in groups.items()}
        return {name: named[name] for name in Groups.find(_as_individuals(named), ("group",)).labels}


def _as_individuals(groups: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({"individual": list(groups), "group": list(groups)})


def over_occasions(name: str, value: Any, limits: tuple[float, float], occasions: Sequence[str]) -> np.ndarray:
    key = f"scenario.{name}"
    if not isinstance(value, list | tuple | np.ndarray):
        return np.full(len(occasions), require_number(key, value, *limits))
    if len(value) != len(occasions):
        span = f" (occasions {occasions[0]} to {occasions[-1]})" if len(occasions) else ""
        raise OscrError(f"{key} has {len(value)} values. Give one number, or a list of {len(occasions)}{span}.")
    return np.array([require_number(key, item, *limits) for item in value])


def scale_effort(study: Study, trips: np.ndarray, key: str) -> Study:
    """Multiply each occasion's surveys by `trips`, and their effort with them."""
    effort = study.effort.copy()
    wanted = effort["surveys"].to_numpy() * trips[positions(effort["occasion"], study.occasions["occasion"])]
    # Rounding the running total keeps the total right, where rounding each pair would lose or double single visits.
    surveys = np.diff(np.floor(np.round(wanted.cumsum(), 9) + 0.5), prepend=0).astype(int)
    if not surveys.any():
        raise OscrError(f"{key} leaves no surveys. Raise it.")
    if "effort" in effort:
        effort["effort"] *= surveys / effort["surveys"].clip(lower=1)
    return replace(study, effort=effort.assign(surveys=surveys))


def _refuse_idle_values(scenario: Scenario, design: Study) -> None:
    """A sweep over a value that nothing reads would seem to show that it does not matter."""
    changed = [name for name, usual in vars(Scenario()).items() if not np.array_equal(getattr(scenario, name), usual)]
    at_detectors, along_lines = ("beta0", "beta1", "sigma"), (*BY_PLATFORM, "detection", "sigma_move", "use")
    foreign, own = (at_detectors, along_lines) if len(design.transects) else (along_lines, at_detectors)
    groups = scenario.groups or {}
    for name in changed:
        if name in foreign:
            kind = "transects" if len(design.transects) else "detectors"
            raise OscrError(f"scenario.{name} has no effect on a design of {kind}. Its keys are {', '.join(own)}.")
        if groups and all(name in values for values in groups.values()):
            raise OscrError(
                f"scenario.{name} has no effect, as every group has its own. Change theirs, like "
                f"scenario.groups.{next(iter(groups))}.{name}."
            )


def scenario_study(scenario: Scenario, design: Study) -> Study:
    """The design with the scenario's effort, and its groups in place of real animals."""
    trips = over_occasions("effort_scale", scenario.effort_scale, (0, 1000), list(design.occasions["occasion"]))
    individuals = _as_individuals(scenario.by_group()).drop(columns=[] if scenario.overrides else ["group"])
    _refuse_idle_values(scenario, design)
    if len(design.transects) and (trips != 1).any():
        raise OscrError(
            "scenario.effort_scale cannot add or remove transects. Edit the design's transects.csv instead."
        )
    nobody = {name: getattr(design, name)[:0] for name in ("encounters", "sightings", "states")}
    return replace(scale_effort(design, trips, "scenario.effort_scale"), individuals=individuals, **nobody)
