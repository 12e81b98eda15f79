"""Fitting models to one study, and restoring a fit that was saved."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from oscr_torch.errors import OscrError
from oscr_torch.fitting.data_sets import DataSets
from oscr_torch.fitting.maximise import Optimum, Outcome
from oscr_torch.hardware import is_out_of_memory, within_memory
from oscr_torch.likelihood.engine import Engine
from oscr_torch.model.design import Design, history_tensors, seen_animals
from oscr_torch.model.groups import Groups, group_columns
from oscr_torch.model.model import Model
from oscr_torch.model.settings import Settings
from oscr_torch.results.assumptions import assumption_tests
from oscr_torch.results.centre_test import centre_test
from oscr_torch.results.estimates import Uncertainty
from oscr_torch.results.fit import Fit
from oscr_torch.results.movement import Movement
from oscr_torch.results.refusals import require_attempt, require_space
from oscr_torch.results.saved import read_saved_fit, with_formulas_as_fitted
from oscr_torch.results.unsurveyed import mark_unsurveyed
from oscr_torch.results.warnings import fit_warnings
from oscr_torch.study.study import Study
from oscr_torch.surveys.kinds import PARAMETERS, kind_of


class Fitter:
    """Fits models to one study. They all get the same groups, so that their likelihoods are of the same data."""

    def __init__(self, study: Study, candidates: Sequence[Settings], engine: Engine) -> None:
        if not len(study.encounters):
            raise OscrError(f"The study has no encounters. Add {kind_of(study).needs}.")
        animals = seen_animals(study)
        groups = Groups.find(animals, group_columns(animals, candidates))
        self._histories = history_tensors(study, groups, engine.device)
        self.design = Design(
            study, groups, kind_of(study).of(study, candidates[0], engine), int(self._histories.tagged.min())
        )
        self.data = DataSets(self._histories)

    def model(self, settings: Settings) -> Model:
        design = self.design
        design = replace(design, survey=design.survey.of(design.study, settings, design.survey.engine))
        require_space(design, settings)
        model = Model(design, replace(settings, groups=tuple(design.groups.table)))
        if model.form.telemetry and not self._histories.known.any():
            raise OscrError(
                "model=telemetry needs states.csv, with known states of animals that were seen. Or use model=open."
            )
        if model.form.cjs and self._histories.has_unknown_groups():
            raise OscrError(
                f"likelihood=cjs needs every animal's {', '.join(design.groups.table)}, as it has no sizes by which to share "
                "the rest among the groups. Fill them in, give the rest a category of their own, or use likelihood=full."
            )
        if model.tag_terms and design.first_tagged == len(design.occasions):
            raise OscrError("A formula uses tags, but no animal seen has one. Add a tagged column to individuals.csv.")
        return model

    def _centre_test(self, model: Model) -> dict[str, Any] | None:
        if model.form.closed or model.form.linked_centres or not model.settings.spatial:
            return None
        test = centre_test(self._histories, model.survey)
        found = {"pairs": int(test.pairs), "correlation": float(test.correlation), "p_value": float(test.p_value)}
        return found if test.p_value.isfinite() else None

    def _assumption_tests(self, uncertainty: Uncertainty) -> tuple[dict[str, float], list[str]]:
        """Their models are larger than the one that was fitted. If that is too large, a warning takes their place."""
        try:
            found = assumption_tests(uncertainty, self.data)
        except (OscrError, MemoryError, RuntimeError) as error:
            if not (isinstance(error, OscrError) or is_out_of_memory(error)):
                raise
            reason = str(error) if isinstance(error, OscrError) else "Memory ran out."
            return {}, [f"The tests for unequal animals, transients and learned responses were not run. {reason}"]
        return {name: float(p_value) for name, p_value in found.items() if p_value.isfinite()}, []

    def fit(self, settings: Settings, standard_errors: bool = True) -> Fit:
        optimum = within_memory(self.design.survey.engine, lambda: self.data.fit(self.model(settings)))
        require_attempt(optimum)
        return self.record(optimum, standard_errors)

    def record(self, optimum: Optimum, standard_errors: bool = True) -> Fit:
        """All that follows from the estimates."""
        return within_memory(self.design.survey.engine, lambda: self._record(optimum, standard_errors))

    def _record(self, optimum: Optimum, standard_errors: bool) -> Fit:
        model = optimum.model
        uncertainty = Uncertainty(optimum, standard_errors)
        estimates = mark_unsurveyed(model, uncertainty.estimates(self._histories).table())
        movement = Movement.of(uncertainty) if model.settings.spatial else None
        if movement is not None:
            estimates = movement.mark(estimates)
        coefficients = uncertainty.coefficients().table().drop(columns="group").rename(columns={"occasion": "term"})
        links = {name: predictor.link for name, predictor in model.predictors.items()}
        links |= {name: "log" for name, parameter in PARAMETERS.items() if parameter.is_habitat}
        coefficients.insert(2, "link", coefficients["parameter"].map(links))
        test = self._centre_test(model)
        p_values, untested = self._assumption_tests(uncertainty)
        warnings = (*fit_warnings(uncertainty, self.data, estimates, test, p_values, movement), *untested)
        fit = Fit(
            estimates,
            coefficients,
            float(optimum.nll),
            model.size,
            bool(optimum.converged),
            warnings,
            test,
            p_values,
            optimum,
            self.data,
        )
        fit.__dict__["_uncertainty"] = uncertainty  # fills the cached property
        return fit


def best_alone(fit: Fit) -> Fit:
    """A fit of `auto` with the sizes of its best model, in place of the average."""
    model = fit._optimum.model
    return Fitter(fit.study, [model.settings], model.survey.engine).record(fit._optimum) if fit.auto else fit


def load_fit(folder: Path, engine: Engine) -> Fit:
    saved = read_saved_fit(folder)
    study, device = saved.study, engine.device
    changed = f"{folder}: fit.json does not match the study saved beside it. Restore the folder, or fit again."
    try:
        content = with_formulas_as_fitted(saved.content, study)
        settings = Settings(**content["settings"])
        fitter = Fitter(study, [settings], engine)
        model = fitter.model(settings)
        tables = content["link_values"].items()
        x = model.solve({name: torch.tensor([table], dtype=torch.float64, device=device) for name, table in tables})
        outcome = torch.tensor([Outcome[content["status"].upper().replace(" ", "_")]], device=device)
        summary = (
            content["nll"],
            content["k"],
            content["converged"],
            tuple(content["warnings"]),
            content["centre_test"],
            content.get("assumption_tests", {}),
        )
    except (AttributeError, KeyError, TypeError, RuntimeError):
        raise OscrError(changed) from None
    objective = fitter.data.objective(model)
    nll = objective.value(x)
    if not abs(float(nll) - content["nll"]) < model.survey.rounding_in_nll(study, settings):
        raise OscrError(changed)
    optimum = Optimum(objective, x, nll, outcome, torch.zeros_like(outcome))
    return Fit(saved.estimates, saved.coefficients, *summary, optimum, fitter.data, content.get("auto"))
