"""Fitting one study, and the record of that fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from oscr_torch.errors import OscrError
from oscr_torch.fitting.maximise import DataSets, Optimum, Outcome
from oscr_torch.model.covariates import HABITAT
from oscr_torch.model.groups import Groups, group_columns
from oscr_torch.model.model import Model, tag_terms
from oscr_torch.model.settings import Settings
from oscr_torch.model.specification import Design
from oscr_torch.model.tensors import history_tensors, seen_animals, survey_tensors
from oscr_torch.results import posterior, prediction
from oscr_torch.results.centre_test import centre_test
from oscr_torch.results.estimates import Uncertainty
from oscr_torch.results.warnings import fit_warnings
from oscr_torch.study.study import Study

_REFUSALS = {
    Outcome.NO_RECAPTURES: (
        "The study has no recaptures{within}, so the chance of missing an animal cannot be estimated. Check that "
        "an animal has the same ID each time, or survey more."
    ),
    Outcome.IMPOSSIBLE_START: (
        "The data have probability 0 under this model. Check the fixed values: for example, fixed.phi=1 rules out any "
        "animal being away."
    ),
}


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. Make one with `fit`, `compare` or `read_fit`."""

    estimates: pd.DataFrame
    """parameter, occasion, group, estimate, se, lower, upper, note: on the natural scale, with 95% intervals."""
    coefficients: pd.DataFrame
    """parameter, term, link, estimate, se, lower, upper, note: on the link scale."""
    nll: float
    k: int
    converged: bool
    warnings: tuple[str, ...]
    centre_test: dict[str, Any] | None
    """`pairs`, `correlation` and `p_value` of the test of independent centres, where it applies."""
    _optimum: Optimum
    _data: DataSets

    @property
    def aic(self) -> float:
        return 2 * (self.nll + self.k)

    @property
    def study(self) -> Study:
        return self._optimum.model.design.study

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `fit` that give this model."""
        return self._optimum.model.settings.as_dict()

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self._optimum)

    def predict(self, parameter: str, data: pd.DataFrame | dict[str, Any]) -> pd.DataFrame:
        """A parameter's formula at the covariates in each row of `data`. Density is relative to the average cell."""
        return prediction.predict(self._uncertainty, parameter, pd.DataFrame(data))

    def states(self) -> pd.DataFrame:
        """For each animal seen and each occasion, the probabilities of `before` (entry), `present` and `away`."""
        return posterior.state_probabilities(self._optimum, self._data)

    def density(self) -> pd.DataFrame:
        """For each cell and occasion, the animals present with their centres there, seen or not, given the data."""
        return self._density.copy()

    @cached_property
    def _density(self) -> pd.DataFrame:
        return posterior.realised_density(self._optimum)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the fit and its study as JSON and CSV, for `read_fit`."""
        from oscr_torch.results.saved import save_fit

        save_fit(self, Path(folder))

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        title = f"<Fit: {self._optimum.model.settings.describe()}; k {self.k}, AIC {self.aic:.2f}{state}>"
        return "\n".join([title, *(f"Warning: {warning}" for warning in self.warnings)])


class Fitter:
    """Fits models to one study. They all get the same groups, so that their likelihoods are of the same data."""

    def __init__(self, study: Study, candidates: Sequence[Settings], device: torch.device) -> None:
        if not len(study.encounters):
            wanted = "encounters.csv, with individual, occasion, detector and count"
            if len(study.transects):
                wanted = "sightings.csv, with individual, survey, x and y"
            raise OscrError(f"The study has no encounters. Add {wanted}.")
        animals = seen_animals(study)
        groups = Groups.find(animals, group_columns(animals, candidates))
        self._histories = history_tensors(study, groups, device)
        self._design = Design(
            study, groups, survey_tensors(study, candidates[0], device), int(self._histories.tagged.min())
        )
        self.data = DataSets(self._histories, self._design.survey)

    def model(self, settings: Settings) -> Model:
        design = self._design
        design = replace(design, survey=survey_tensors(design.study, settings, design.device))
        if settings.spatial and design.survey.distance2.shape == (1, 1):
            raise OscrError("The study has one cell and one detector, so nothing measures sigma. Use model=nonspatial.")
        model = Model(design, replace(settings, groups=tuple(design.groups.table)))
        if model.form.telemetry and not self._histories.known.any():
            raise OscrError(
                "model=telemetry needs states.csv, with known states of animals that were seen. Or use model=open."
            )
        if tag_terms(model.settings) and design.first_tagged == len(design.occasions):
            raise OscrError("A formula uses tags, but no animal seen has one. Add a tagged column to individuals.csv.")
        return model

    def _centre_test(self, model: Model) -> dict[str, Any] | None:
        if model.form.closed or model.form.linked_centres or not model.settings.spatial:
            return None
        test = centre_test(self._histories, model.survey)
        found = {"pairs": int(test.pairs), "correlation": float(test.correlation), "p_value": float(test.p_value)}
        return found if test.p_value.isfinite() else None

    def fit(self, settings: Settings, standard_errors: bool = True) -> Fit:
        model = self.model(settings)
        optimum = self.data.fit(model)
        if refusal := _REFUSALS.get(Outcome(int(optimum.outcome))):
            raise OscrError(refusal.format(within=" within an occasion" * model.form.closed))
        uncertainty = Uncertainty(optimum, standard_errors)
        estimates = uncertainty.estimates(self._histories).table()
        coefficients = uncertainty.coefficients().table().drop(columns="group").rename(columns={"occasion": "term"})
        links = {name: predictor.link for name, predictor in model.predictors.items()} | dict.fromkeys(HABITAT, "log")
        coefficients.insert(2, "link", coefficients["parameter"].map(links))
        test = self._centre_test(model)
        warnings = tuple(fit_warnings(optimum, self._histories, estimates, test))
        fit = Fit(
            estimates,
            coefficients,
            float(optimum.nll),
            model.size,
            bool(optimum.converged),
            warnings,
            test,
            optimum,
            self.data,
        )
        fit.__dict__["_uncertainty"] = uncertainty  # fills the cached property
        return fit
