"""From a scenario to the tensors of a `Process`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.special import expit, logit, softmax

from oscr_torch.errors import OscrError, require_choice, require_number
from oscr_torch.likelihood.data import Survey
from oscr_torch.likelihood.parameters import Detection, Dynamics, LineDetection
from oscr_torch.model.covariates import Grid
from oscr_torch.model.formulas import Terms, parse
from oscr_torch.model.groups import Groups
from oscr_torch.model.settings import TAG_PARAMETERS, Settings, detection_functions
from oscr_torch.model.tensors import survey_tensors
from oscr_torch.simulation.scenario import BY_GROUP, BY_PLATFORM, PROBABILITY, Scenario, over_occasions
from oscr_torch.simulation.simulator import Process, tag_quota
from oscr_torch.study.study import Study


def _gamma(values: Mapping[str, Any], occasions: list[str]) -> np.ndarray:
    if values["gamma"] is None:
        return np.full(len(occasions), np.nan)
    return over_occasions("gamma", values["gamma"], PROBABILITY, occasions)


def _from_pool(gamma: np.ndarray) -> np.ndarray:
    return gamma * np.cumprod(np.r_[1, 1 - gamma[:-1]])


def _alpha(values: Mapping[str, Any], first: float, occasions: list[str]) -> np.ndarray:
    if values["gamma"] is not None:
        if values["alpha"] is not None:
            raise OscrError("scenario.gamma and scenario.alpha both say when animals enter. Set one to null.")
        if not (entry := _from_pool(_gamma(values, occasions))).any():
            raise OscrError("scenario.gamma is 0 throughout, so nobody enters. Raise it.")
        return entry / entry.sum()
    if values["alpha"] is None:
        later = len(occasions) - 1
        return np.array([first] + [(1 - first) / later] * later) if later else np.ones(1)
    alpha = over_occasions("alpha", values["alpha"], PROBABILITY, occasions)
    if abs(alpha.sum() - 1) > 1e-3:
        raise OscrError(
            f"scenario.alpha sums to {alpha.sum():g}. The shares that enter in each occasion must sum to 1."
        )
    return alpha / alpha.sum()


def _habitat(key: str, effects: Mapping[str, float] | None, study: Study) -> np.ndarray:
    """(occasion, cell). An effect is of a covariate, or of one term of a formula, like I(depth**2)."""
    log_weight = np.tile(np.log(study.cells["area"].to_numpy()), (len(study.occasions), 1))
    if not isinstance(effects, Mapping | None):
        raise OscrError(f"scenario.{key} must give a coefficient for each cell covariate, like {{depth:-0.5}}.")
    grid = Grid.of("density", study, Groups.find(study.individuals, ()), slice(None))
    for name, effect in (effects or {}).items():
        text = f"0+`{name}`" if name.casefold() in grid.covariates else f"0+{name}"
        frame = grid.frame(parse(key, text)[1], grid.shape, np.ones(log_weight.size, bool))
        term = Terms.learn(key, text, frame).matrix(frame)
        if term.shape[1] != 1 or (frame.dtypes != "float64").any():
            raise OscrError(f"scenario.{key}.{name} must be one numeric term, and not categories.")
        log_weight += require_number(f"scenario.{key}.{name}", effect) * term.reshape(log_weight.shape)
    return softmax(log_weight, -1)


def _over_platforms(name: str, value: Any, platforms: list[str]) -> list[float]:
    given = (
        {str(key): own for key, own in value.items()} if isinstance(value, Mapping) else dict.fromkeys(platforms, value)
    )
    for key in given:
        require_choice(f"scenario.{name}: platform", key, platforms)
    return [require_number(f"scenario.{name}.{key}", given.get(key), *BY_PLATFORM[name]) for key in platforms]


def true_values(scenario: Scenario, study: Study) -> dict[str, np.ndarray]:
    """Checked values, with a first axis over groups and, where they can vary, a second over occasions or platforms."""
    occasions, groups = list(study.occasions["occasion"]), scenario.by_group().values()
    for own in groups:
        if isinstance(own["eta"], str) and own["eta"] == "gamma" and own["gamma"] is not None:
            own["eta"] = _gamma(own, occasions)[2:]
    values = {
        name: np.array(
            [
                over_occasions(name, own[name], limits, occasions[span])
                if span
                else require_number(f"scenario.{name}", own[name], *limits)
                for own in groups
            ]
        )
        for name, (limits, span) in BY_GROUP.items()
    }
    share = np.array([require_number("scenario.groups: share", own["share"], 0) for own in groups])
    if not share.any():
        raise OscrError("scenario.groups: every share is 0. Raise one.")
    values["N_super"] = scenario.n_super * share / share.sum()
    values["alpha"] = np.array(
        [_alpha(own, first, occasions) for own, first in zip(groups, values["alpha_first"], strict=True)]
    )
    values["gamma"] = np.array([_gamma(own, occasions) for own in groups])
    values["M"] = values["N_super"] / np.array([_from_pool(gamma).sum() for gamma in values["gamma"]])
    values["density"] = np.array([_habitat("density", own["density"], study) for own in groups])
    if len(study.transects):
        platforms = list(study.detectors["detector"])
        values |= {
            name: np.array([_over_platforms(name, own[name], platforms) for own in groups]) for name in BY_PLATFORM
        }
        values["use"] = np.array(
            [_habitat("use", own["density" if own["use"] is None else "use"], study) for own in groups]
        )
    for name in ("phi", "eta"):
        values[f"{name} tagged"] = expit(logit(values[name]) + values[f"tag_effect_{name}"][:, None])
    return values


def scenario_survey(scenario: Scenario, study: Study, settings: Settings, device: torch.device) -> Survey:
    reach = float(true_values(scenario, study)["scale"].min()) if len(study.transects) else None
    return survey_tensors(study, settings, device, reach)


def _detection(
    scenario: Scenario, study: Study, survey: Survey, values: dict[str, np.ndarray]
) -> Detection | LineDetection:
    own = {name: torch.tensor(table[None], device=survey.area.device) for name, table in values.items()}
    if not len(study.transects):
        log_rate = own["beta0"][..., None] + own["beta1"][..., None] * survey.log_effort
        return Detection(log_rate, own["sigma"][..., None], own["density"].log())
    functions = detection_functions("scenario.detection", scenario.detection, list(study.detectors["detector"]))
    hazard_rate = torch.tensor([name == "hazard_rate" for name in functions.values()], device=survey.area.device)
    p0, scale, shape = (own[name][:, :, None].expand(-1, -1, *survey.surveys.shape) for name in BY_PLATFORM)
    return LineDetection(
        p0, scale, shape, hazard_rate, own["sigma_move"][..., None], own["density"].log(), own["use"].log()
    )


def make_process(scenario: Scenario, study: Study, survey: Survey) -> Process:
    values = true_values(scenario, study)

    def tensor(array: np.ndarray) -> torch.Tensor:
        return torch.tensor(array[None], device=survey.area.device)

    def by_status(name: str) -> torch.Tensor:
        table = np.stack([values[name], values[name], values[f"{name} tagged"]], 1)
        return tensor(np.pad(table, [(0, 0), (0, 0), (values["phi"].shape[1] - table.shape[2], 0)]))

    detection = _detection(scenario, study, survey, values)
    dynamics = Dynamics(
        n_super=tensor(values["N_super"]),
        entry=tensor(values["alpha"]),
        phi=by_status("phi"),
        eta=by_status("eta"),
        kappa=tensor(values["kappa"]) if scenario.centres == "fidelity" else None,
        tau=tensor(values["tau"]) if scenario.centres == "walk" else None,
        **{name: tensor(values[name]) for name in TAG_PARAMETERS},
    )
    tagging = over_occasions(
        "tag_probability", scenario.tag_probability, PROBABILITY, list(study.occasions["occasion"])
    )
    fixed = scenario.population == "fixed"
    quota = None
    if scenario.tags is not None:
        quota = tag_quota(int(require_number("scenario.tags", scenario.tags, 0, 1e7, whole=True)), survey)
    spread = tensor(values["heterogeneity"])[0] if values["heterogeneity"].any() else None
    return Process(
        survey, detection, dynamics, scenario.centres, fixed, tensor(tagging)[0], scenario.group_known, quota, spread
    )
