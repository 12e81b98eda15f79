"""The population to plan for, from a scenario or a pilot study, and how a plan would sample it."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from oscr_torch.errors import OscrError
from oscr_torch.likelihood.batches import map_tensors
from oscr_torch.likelihood.engine import Engine
from oscr_torch.likelihood.population import Population
from oscr_torch.model.design import Design, seen_animals
from oscr_torch.model.groups import Groups, group_columns
from oscr_torch.model.model import Model
from oscr_torch.model.settings import Settings
from oscr_torch.parameters import RATES
from oscr_torch.planning.plans import Plan, cycle, planned_study, trip_length
from oscr_torch.simulation.fitted import Fitted
from oscr_torch.simulation.job import study_digest
from oscr_torch.simulation.process import make_process, scenario_survey
from oscr_torch.simulation.scenario import Scenario, as_term, scenario_study
from oscr_torch.simulation.simulator import Process, tag_quota
from oscr_torch.study.study import Study
from oscr_torch.surveys.detectors.detection import AtDetectors
from oscr_torch.surveys.detectors.pooling import kinds_of, pool_visits
from oscr_torch.surveys.detectors.survey import Detectors
from oscr_torch.surveys.protocol import Detection

NOT_PLANNED = "design does not lay out transects. Compare your own with oscr simulate -m scenario.design=A,B."


def at_detectors(detection: Detection) -> AtDetectors:
    """A plan changes visits to detectors, so that is the only kind of survey that can be planned."""
    if not isinstance(detection, AtDetectors):
        raise OscrError(NOT_PLANNED)
    return detection


@dataclass(frozen=True)
class Baseline:
    """The truth, under the design as it stands."""

    study: Study
    process: Process


@dataclass(frozen=True)
class Imagined:
    design: Study
    scenario: Scenario

    @property
    def settings(self) -> Settings:
        """The simplest model that holds the scenario, with entry left free."""
        scenario = self.scenario
        # Nobody in the field can tell a transient from a resident, so the model is not told either.
        groups = list(scenario.overrides.values()) if scenario.transients is None else []
        everyone = (asdict(scenario), *groups)

        def formula(name: str) -> str:
            varies = any(isinstance(own.get(name), list | tuple | str) for own in everyone)
            terms = "*".join(["occasion"] * varies + ["group"] * any(name in own for own in groups))
            tagged = any(own.get(f"tag_effect_{name}") for own in everyone)
            return "+".join(filter(None, [terms, "tagged" * tagged])) or "1"

        formulas = {name: formula(name) for name in ("beta0", "sigma", "phi", "eta")}
        learnt = [f"{name}*group" for name in scenario.responses if any(name in own for own in groups)]
        formulas["beta0"] = "+".join([formulas["beta0"], *scenario.detection_terms, *learnt]).removeprefix("1+")
        if scenario.detection == "hazard_rate":
            formulas["shape"] = formula("shape")
        habitat = dict.fromkeys(name for own in everyone for name in own.get("density") or {})
        formulas["density"] = "+".join(map(as_term, habitat)) or "1"
        if habitat and any("density" in own for own in groups):
            formulas["density"] = f"({formulas['density']}):group"
        if any({"alpha", "alpha_first", "gamma"} & set(own) for own in groups):
            formulas["entry"] = "occasion*group"
        imperfect = any(
            own["delta_present"] != own["delta_away"] or own["retention"] != 1 for own in scenario.by_group().values()
        )
        settings = replace(
            scenario.detection_settings, model="telemetry", telemetry="imperfect" if imperfect else "known"
        )
        others = {own.name for own in RATES if own.axes == ("group",) and own.applies(settings)}
        return replace(settings, formula=formulas | {name: "group" for own in groups for name in own if name in others})

    def identity(self) -> dict[str, Any]:
        return {"scenario": asdict(self.scenario) | {"design": study_digest(self.design)}}

    def on(self, engine: Engine) -> Baseline:
        study = scenario_study(self.scenario, self.design)
        return Baseline(
            study, make_process(self.scenario, study, scenario_survey(self.scenario, study, Settings(), engine))
        )


@dataclass(frozen=True)
class Piloted:
    fitted: Fitted

    def __post_init__(self) -> None:
        settings = self.fitted.settings
        if settings.closed or settings.composite or not settings.spatial:
            raise OscrError(
                f"The pilot is {settings.describe()}. A design needs an open spatial fit with likelihood=full: fit that first."
            )

    @property
    def settings(self) -> Settings:
        """The pilot's model, with telemetry, and with entry left free if it came from a pool."""
        settings = self.fitted.settings
        formula = {name: text for name, text in settings.formula.items() if "gamma" not in (name, text)}
        fixed = {name: value for name, value in settings.fixed.items() if name != "M"}
        pool = Settings(formula={"gamma": settings.formula.get("gamma", "1")})
        if columns := group_columns(self.fitted.study.individuals, [pool]):
            formula["entry"] = "occasion*(" + "+".join(f"`{name}`" for name in columns) + ")"
            if settings.eta_is_gamma:
                formula["eta"] = formula["entry"]
        if settings.model == "no_return":  # which would make no use of tags
            fixed["eta"] = 0
        return replace(settings, model="telemetry", formula=formula, fixed=fixed)

    def identity(self) -> dict[str, Any]:
        return {"pilot": self.fitted.identity()}

    def on(self, engine: Engine) -> Baseline:
        _, _, process = self.fitted.restore(engine)
        study = replace(self.fitted.study, individuals=seen_animals(self.fitted.study))
        if not len(study.states):  # the pilot says nothing of how often tags report
            process = replace(process, population=replace(process.population, tags=None))
        return Baseline(study, replace(process, fixed_size=True))


def _repeat(table: Tensor, axis: int, count: int) -> Tensor:
    return table.index_select(axis, torch.tensor(cycle(table.shape[axis], count), device=table.device))


def _carried_out(baseline: Baseline, plan: Plan) -> tuple[Study, AtDetectors]:
    """The planned study, and the truth in it. Each visit keeps the rate that its kind and effort had."""
    detection, study = at_detectors(baseline.process.detection), baseline.study
    known, options = detection.survey, detection.survey.rows.options
    if abs(trip_length(study, plan) - 1) > 0.01 and detection.beta1 is None and not options.proportional:
        raise OscrError("km cannot be varied: the pilot has no beta1, the effect of effort. Vary trips instead.")
    marked = replace(study, effort=study.effort.assign(_kind=kinds_of(study, options.covariates)))
    planned = planned_study(marked, plan, options.proportional)
    visits = pool_visits(planned, options, known.effort_offset, known.surveys.device, like=known.rows.visits)
    survey = replace(known, surveys=visits.times.sum(-1), rows=replace(known.rows, visits=visits))
    repeated = map_tensors(lambda table: _repeat(table, 2, plan.occasions), detection)
    return replace(planned, effort=planned.effort.drop(columns="_kind")), replace(repeated, survey=survey)


def _usual(table: Tensor, months: np.ndarray, month: object) -> Tensor:
    """The mean over the last axis: of the occasions in `month`, if there are any."""
    alike = table.new_tensor((months == month) | (month not in months))
    return (table * alike).sum(-1, keepdim=True) / alike.sum().clamp(min=1)


def _dynamics(dynamics: Population, study: Study, occasions: int, horizon: int) -> Population:
    """The same animals for every length of study up to `horizon`. A last column of `entry` holds those that come too late."""
    entrants = dynamics.n_super[..., None] * dynamics.entry
    # Where the design starts over, averages stand in for what it does not say.
    months = study.occasions.get("month", 0 * study.occasions["time"]).to_numpy()
    later = torch.cat([_usual(entrants[..., 1:], months[1:], months[0]), entrants[..., 1:]], -1)
    entrants = torch.cat([entrants[..., :1], _repeat(later, 2, horizon)[..., 1:]], -1)
    first_eta, last_eta = (_usual(dynamics.eta[..., 1:], months[1:-1], month) for month in (months[0], months[-1]))
    phi = torch.cat([dynamics.phi, _usual(dynamics.phi, months[:-1], months[-1])], -1)
    eta = _repeat(torch.cat([first_eta, dynamics.eta[..., 1:], last_eta], -1), 3, occasions - 1)
    shares = entrants / entrants.sum(-1, keepdim=True).clamp(min=1e-300)
    return replace(
        dynamics,
        n_super=entrants.sum(-1),
        entry=torch.cat([shares[..., :occasions], shares[..., occasions:].sum(-1, keepdim=True)], -1),
        phi=_repeat(phi, 3, occasions - 1),
        eta=pad(eta[..., 1:], (1, 0)),
    )


def within_study(dynamics: Population) -> Population:
    """Without the animals that come too late."""
    in_time = dynamics.entry[..., :-1].sum(-1)
    return replace(dynamics, n_super=dynamics.n_super * in_time, entry=dynamics.entry[..., :-1] / in_time[..., None])


def carry_out(baseline: Baseline, plan: Plan, horizon: int, settings: Settings) -> tuple[Model, Process]:
    """The model that the planned survey would fit, and the process that would make its data."""
    base, (study, detection) = baseline.process, _carried_out(baseline, plan)
    survey = Detectors.of(study, settings, base.survey.engine, {"losses": np.array(base.survey.loss)})
    groups = Groups.find(study.individuals, group_columns(study.individuals, [settings]))
    process = replace(
        base,
        survey=detection.survey,
        detection=detection,
        population=_dynamics(base.population, baseline.study, plan.occasions, horizon),
        tag_probability=survey.surveys.new_full((plan.occasions,), plan.tag_probability or 0.0),
        tag_quota=None if plan.tags is None else tag_quota(plan.tags, survey),
    )
    if len(groups) not in (1, process.population.n_super.shape[1]):
        raise OscrError(
            "The formulas split the animals into groups that the pilot did not estimate. Refit it with them."
        )
    return Model(Design(study, groups, survey), settings), process
