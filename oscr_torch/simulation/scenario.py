"""A scenario: the true values of a simulation, as the user writes them, and their translation into a `Process`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, logit, softmax

from oscr_torch.errors import OscrError, require_choice, require_number, suggestion
from oscr_torch.inference.covariates import Grid
from oscr_torch.inference.groups import Groups
from oscr_torch.inference.settings import CENTRES, TAG_PARAMETERS
from oscr_torch.likelihood.data import Survey
from oscr_torch.likelihood.parameters import Detection, Dynamics
from oscr_torch.simulation.simulator import Process, tag_quota
from oscr_torch.study.study import Study, positions

Values = float | Sequence[float]
_PROBABILITY, _POSITIVE, _ANY = (0.0, 1.0), (1e-12, np.inf), (-np.inf, np.inf)
# The values that a group may override: their limits, and which occasions a list of them covers.
_BY_GROUP: dict[str, tuple[tuple[float, float], slice | None]] = {
    "beta0": (_ANY, slice(None)),
    "beta1": (_ANY, slice(None)),
    "sigma": (_POSITIVE, slice(None)),
    "phi": (_PROBABILITY, slice(None, -1)),
    "eta": (_PROBABILITY, slice(1, -1)),
    "alpha_first": (_PROBABILITY, None),
    "kappa": (_PROBABILITY, None),
    "tau": (_POSITIVE, None),
    "tag_effect_phi": (_ANY, None),
    "tag_effect_eta": (_ANY, None),
} | dict.fromkeys(TAG_PARAMETERS, (_PROBABILITY, None))


@dataclass(frozen=True)
class Scenario:
    """The defaults are the experiment of Winton, Fay & Skomal (2023). docs/simulating.md describes each value."""

    design: str = "cape_cod"
    n_super: float = 1000
    population: str = "fixed"
    alpha_first: float = 0.2
    alpha: Sequence[float] | None = None
    phi: Values = 0.6
    eta: Values = 0.2
    beta0: Values = -3.0
    beta1: Values = 0.5
    sigma: Values = 15.0
    density: Mapping[str, float] | None = None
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
        return replace(scenario, centres=centres, design=str(scenario.design))

    def by_group(self) -> dict[str, dict[str, Any]]:
        """Each group's values, in the order of `Groups`. Without groups there is one, with an empty name."""
        allowed = ["share", "alpha", "density", *_BY_GROUP]
        groups = self.groups or {"": {}}
        if not isinstance(groups, Mapping) or not all(isinstance(own, Mapping) for own in groups.values()):
            raise OscrError("scenario.groups must look like {female:{share:0.6,phi:0.7},male:{share:0.4}}.")
        for name, own in groups.items():
            for key in own:
                require_choice(f"scenario.groups.{name}: key", key, allowed)
        named = {str(name): asdict(self) | {"share": 1.0} | dict(own) for name, own in groups.items()}
        return {name: named[name] for name in Groups.find(_as_individuals(named), ("group",)).labels}


def _as_individuals(groups: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({"individual": list(groups), "group": list(groups)})


def _over_occasions(name: str, value: Any, limits: tuple[float, float], occasions: Sequence[str]) -> np.ndarray:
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


def scenario_study(scenario: Scenario, design: Study) -> Study:
    """The design with the scenario's effort, and its groups in place of real animals."""
    trips = _over_occasions("effort_scale", scenario.effort_scale, (0, 1000), list(design.occasions["occasion"]))
    individuals = _as_individuals(scenario.by_group()).drop(columns=[] if scenario.groups else ["group"])
    scaled = scale_effort(design, trips, "scenario.effort_scale")
    return replace(scaled, individuals=individuals, encounters=design.encounters[:0], states=design.states[:0])


def _alpha(values: Mapping[str, Any], first: float, occasions: list[str]) -> np.ndarray:
    if values["alpha"] is None:
        later = len(occasions) - 1
        return np.array([first] + [(1 - first) / later] * later) if later else np.ones(1)
    alpha = _over_occasions("alpha", values["alpha"], _PROBABILITY, occasions)
    if abs(alpha.sum() - 1) > 1e-3:
        raise OscrError(
            f"scenario.alpha sums to {alpha.sum():g}. The shares that enter in each occasion must sum to 1."
        )
    return alpha / alpha.sum()


def _density(effects: Mapping[str, float] | None, study: Study) -> np.ndarray:
    """(occasion, cell)"""
    log_weight = np.tile(np.log(study.cells["area"].to_numpy()), (len(study.occasions), 1))
    if not isinstance(effects, Mapping | None):
        raise OscrError("scenario.density must give a coefficient for each cell covariate, like {depth:-0.5}.")
    grid = Grid.of("density", study, Groups.find(study.individuals, ()), slice(None))
    for name, effect in (effects or {}).items():
        column = grid.frame((name,), grid.shape, np.ones(log_weight.size, bool))[name]
        if column.dtype != float:
            raise OscrError(f"scenario.density.{name}: that covariate holds categories. Use a numeric one.")
        log_weight += require_number(f"scenario.density.{name}", effect) * column.to_numpy().reshape(log_weight.shape)
    return softmax(log_weight, -1)


def true_values(scenario: Scenario, study: Study) -> dict[str, np.ndarray]:
    """Checked values, with a first axis over groups and, where they can vary, a second over occasions."""
    occasions, groups = list(study.occasions["occasion"]), scenario.by_group().values()
    values = {
        name: np.array(
            [
                _over_occasions(name, own[name], limits, occasions[span])
                if span
                else require_number(f"scenario.{name}", own[name], *limits)
                for own in groups
            ]
        )
        for name, (limits, span) in _BY_GROUP.items()
    }
    share = np.array([require_number("scenario.groups: share", own["share"], *_POSITIVE) for own in groups])
    values["N_super"] = scenario.n_super * share / share.sum()
    values["alpha"] = np.array(
        [_alpha(own, first, occasions) for own, first in zip(groups, values["alpha_first"], strict=True)]
    )
    values["density"] = np.array([_density(own["density"], study) for own in groups])
    for name in ("phi", "eta"):
        values[f"{name} tagged"] = expit(logit(values[name]) + values[f"tag_effect_{name}"][:, None])
    return values


def make_process(scenario: Scenario, study: Study, survey: Survey) -> Process:
    values = true_values(scenario, study)

    def tensor(array: np.ndarray) -> torch.Tensor:
        return torch.tensor(array[None], device=survey.area.device)

    def by_status(name: str) -> torch.Tensor:
        table = np.stack([values[name], values[name], values[f"{name} tagged"]], 1)
        return tensor(np.pad(table, [(0, 0), (0, 0), (values["phi"].shape[1] - table.shape[2], 0)]))

    detection = Detection(
        tensor(values["beta0"])[..., None] + tensor(values["beta1"])[..., None] * survey.log_effort,
        tensor(values["sigma"])[..., None],
        tensor(values["density"]).log(),
    )
    dynamics = Dynamics(
        n_super=tensor(values["N_super"]),
        entry=tensor(values["alpha"]),
        phi=by_status("phi"),
        eta=by_status("eta"),
        kappa=tensor(values["kappa"]) if scenario.centres == "fidelity" else None,
        tau=tensor(values["tau"]) if scenario.centres == "walk" else None,
        **{name: tensor(values[name]) for name in TAG_PARAMETERS},
    )
    tagging = _over_occasions(
        "tag_probability", scenario.tag_probability, _PROBABILITY, list(study.occasions["occasion"])
    )
    fixed = scenario.population == "fixed"
    quota = None
    if scenario.tags is not None:
        quota = tag_quota(int(require_number("scenario.tags", scenario.tags, 0, 1e7, whole=True)), survey)
    return Process(
        survey, detection, dynamics, scenario.centres, fixed, tensor(tagging)[0], scenario.group_known, quota
    )
