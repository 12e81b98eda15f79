"""Choosing the model of one study."""

import json
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from oscr_torch._support import progress
from oscr_torch._support.warnings import CodedWarning
from oscr_torch.inference.choosing import explanation
from oscr_torch.inference.choosing.duration import say_duration
from oscr_torch.inference.choosing.groups import traits_to_try
from oscr_torch.inference.choosing.pool import PLAUSIBLE_AIC
from oscr_torch.inference.choosing.search import ModelSearch
from oscr_torch.inference.choosing.search_plan import TURNOVER, SearchPlan, with_return
from oscr_torch.inference.diagnostics.guard import checking
from oscr_torch.inference.diagnostics.unsurveyed import mark_unsurveyed
from oscr_torch.inference.estimates.notes import Note, has_note, has_other_intervals
from oscr_torch.inference.estimates.table import LABEL_COLUMNS, NUMBER_COLUMNS, Estimates
from oscr_torch.inference.estimates.uncertainty import WaldUncertainty
from oscr_torch.inference.results.fit import Fit
from oscr_torch.inference.results.fitter import Fitter
from oscr_torch.likelihood.hardware.memory import within_memory
from oscr_torch.likelihood.plain.engine import Engine
from oscr_torch.model.model import Model
from oscr_torch.model.settings import Settings
from oscr_torch.study.study import Study


def _records(table: pd.DataFrame) -> list[dict]:
    """The rows as JSON holds them, with None for NaN."""
    return json.loads(table.to_json(orient="records"))


def _with_densities(sizes: pd.DataFrame, model: Model) -> pd.DataFrame:
    """Row for row, density is N over the area."""
    if not model.has_density:
        return sizes
    densities = sizes[sizes["parameter"] == "N"].assign(parameter="density")
    densities[NUMBER_COLUMNS] /= float(model.survey.cells.area.sum())
    return pd.concat([sizes, densities])


def _with_averaged_sizes(fit: Fit, sizes: Estimates) -> pd.DataFrame:
    """The fit's estimates with those sizes in place of its own. What its checks found about them still holds."""
    estimates = fit.estimates.set_index(LABEL_COLUMNS)
    averaged = _with_densities(sizes.table(), fit.fitted_model.model).set_index(LABEL_COLUMNS)
    best = estimates.loc[averaged.index]
    averaged.loc[has_note(best, Note.RANGE_NOT_MEASURED), "note"] = Note.RANGE_NOT_MEASURED.text
    reaches_higher = has_note(best, Note.PROFILED_UPPER) & (best["upper"] > averaged["upper"])
    for column in ("upper", "note"):
        averaged[column] = averaged[column].mask(reaches_higher, best[column])
    keeps_best = (best["upper"] == math.inf) | (averaged["lower"].isna() & best["lower"].notna())
    estimates.loc[averaged.index[~keeps_best]] = averaged[~keeps_best]
    return mark_unsurveyed(fit.fitted_model.model, estimates.reset_index())


class ModelChoice:
    """A finished search of one study."""

    def __init__(self, study: Study, settings: Settings, given: Collection[str], engine: Engine) -> None:
        self._traits, self._traits_left_out = traits_to_try(study, settings, given)
        self.fitter = Fitter(study, [settings, Settings(groups=tuple(self._traits))], engine)
        self._unchecked: list[CodedWarning] = []
        self._search = self._run(settings, given)
        self._best = self._refined_best()
        points = self.settings.heterogeneity_points
        if self.settings.heterogeneity and points > settings.heterogeneity_points:  # the rivals need as many
            self._search = self._run(replace(settings, heterogeneity_points=points), given, self._search)
            self._best = self._refined_best()

    def _run(self, settings: Settings, given: Collection[str], earlier: ModelSearch | None = None) -> ModelSearch:
        fitter = self.fitter
        plan = SearchPlan(fitter.inputs, settings, given, self._traits, is_real=True)

        def run() -> ModelSearch:
            search = ModelSearch(plan, fitter.model, fitter.data)
            if earlier is not None:
                search.pool.start_from(earlier.pool)
            search.fit_simplest()
            say_duration(search, fitter.data)
            with progress.task("Choosing a model", len(plan.questions) + 1) as advance:
                return search.run(advance)

        return within_memory(fitter.inputs.survey.engine, run)

    def _refined_best(self) -> WaldUncertainty | None:
        """None if no model counts."""
        best = self._search.chosen(0)
        if best.fault or best.model is None:
            return None
        fitted = best.uncertainty
        if fitted is None:
            fitted = within_memory(best.model.survey.engine, partial(WaldUncertainty, self.fitter.data.fit(best.model)))
        return self.fitter.refined(fitted, self._unchecked)

    @property
    def settings(self) -> Settings:
        """Those of the best model; or of the simplest, if none counts."""
        model = self._search.pool.simplest if self._best is None else self._best.model
        return model.settings

    @cached_property
    def best_fit(self) -> Fit:
        if self._best is None:  # an ordinary fit says what is wrong
            return self.fitter.fit(self.settings)
        return self.fitter.record(self._best)

    def _aic(self, settings: Settings) -> float:
        model = self.fitter.model(settings)
        return 2 * (float(self.fitter.data.fit(model).nll) + model.size)

    def _about_return(self) -> Iterator[CodedWarning]:
        """Where the user's keys rule out return, the data may still show it."""
        key = self._search.plan.forbids_return
        if not key or len(self.fitter.inputs.occasions) < 3:
            return
        chosen = self.settings
        formula = {name: text for name, text in chosen.formula.items() if name not in TURNOVER}
        fixed = {name: value for name, value in chosen.fixed.items() if name not in TURNOVER}
        plain = replace(chosen, rates="per_step", formula=formula | {"entry": "occasion", "eta": "1"}, fixed=fixed)
        gain = self._aic(plain) - self._aic(with_return(plain))
        if gain > PLAUSIBLE_AIC:
            yield CodedWarning(
                "return_ruled_out",
                f"Animals do come back: allowing for that lowers AIC by {gain:.1f}. You gave {key}, which takes absent "
                "animals to be here unseen, so do not rely on N or the rates. Run model=auto deaths=true without it.",
            )

    def with_account(self, fit: Fit, study_name: str, keys: Sequence[str]) -> Fit:
        """The chosen model's fit or posterior, with the account of the choice. Sizes with Wald intervals are averaged.

        `study_name` and `keys` are for the command that refits the model.
        """
        search = self._search
        warnings: list[CodedWarning] = []
        with checking("whether animals come back", warnings):
            warnings += self._about_return()
        warnings += [*explanation.rival_warnings(search), *fit.warnings, *self._unchecked]

        sizes = None if fit.sampling or has_other_intervals(fit.estimates) else search.sizes(0)
        if sizes is not None and (len(search.pool.weights(0)) > 1 or np.isinf(sizes.upper).any()):
            fit = replace(fit, estimates=_with_averaged_sizes(fit, sizes))
        account = {
            "command": explanation.command(fit.fitted_model.model, study_name, keys),
            "steps": _records(explanation.steps(search, self._traits_left_out)),
            "models": _records(explanation.ranking(search)),
        }
        return replace(fit, warnings=tuple(warnings), auto=account)
