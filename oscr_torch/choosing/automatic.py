"""Choosing the model of one study."""

import json
from collections.abc import Collection, Iterator
from dataclasses import replace

import pandas as pd
import torch

from oscr_torch import progress
from oscr_torch.choosing import story
from oscr_torch.choosing.agenda import Agenda, with_return
from oscr_torch.choosing.groups import traits_to_try
from oscr_torch.choosing.pool import PLAUSIBLE
from oscr_torch.choosing.search import Search
from oscr_torch.fitting.maximise import Optimum
from oscr_torch.hardware import within_memory
from oscr_torch.likelihood.engine import Engine
from oscr_torch.model.settings import Settings
from oscr_torch.results.averaging import AVERAGED
from oscr_torch.results.estimates import Estimates
from oscr_torch.results.fit import Fit
from oscr_torch.results.fitter import Fitter
from oscr_torch.results.movement import NOT_MEASURED
from oscr_torch.results.unsurveyed import mark_unsurveyed
from oscr_torch.study.study import Study

_TURNOVER = ("recruitment", "growth")


def _records(table: pd.DataFrame) -> list[dict]:
    return json.loads(table.to_json(orient="records"))


class Choice:
    """A finished search of one study."""

    def __init__(self, study: Study, settings: Settings, given: Collection[str], engine: Engine) -> None:
        columns, self._left_out = traits_to_try(study, settings, given)
        self._fitter = fitter = Fitter(study, [settings, Settings(groups=tuple(columns))], engine)
        agenda = Agenda(fitter.design, settings, given, columns)
        with progress.task("Choosing a model", len(agenda.questions) + 1) as advance:
            self._search = within_memory(
                engine, lambda: Search(agenda, fitter.model, fitter.data.histories, False).run(advance)
            )

    def best_fit(self) -> Fit:
        pool, data, best = self._search.pool, self._fitter.data, self._search.chosen(0)
        if best.fault or best.model is None or best.x is None:  # an ordinary fit says what is wrong
            return self._fitter.fit(pool.simplest.settings)
        objective, outcome = data.objective(best.model), torch.tensor([best.outcome], device=best.x.device)
        return self._fitter.record(
            Optimum(objective, best.x, objective.value(best.x), outcome, torch.zeros_like(outcome))
        )

    def _doubts_about_return(self, chosen: Settings) -> Iterator[str]:
        """Where the user's keys rule it out, the data may still show it."""
        if not (key := self._search.agenda.forbids_return) or len(self._fitter.design.occasions) < 3:
            return
        formula, fixed = (
            {name: own[name] for name in own if name not in _TURNOVER} for own in (chosen.formula, chosen.fixed)
        )
        plain = replace(chosen, rates="per_step", formula=formula | {"entry": "occasion", "eta": "1"}, fixed=fixed)
        models = [self._fitter.model(own) for own in (plain, with_return(plain))]
        without, returning = (2 * (float(self._fitter.data.fit(own).nll) + own.size) for own in models)
        if without - returning > PLAUSIBLE:
            yield (
                f"Animals do come back: allowing for that lowers AIC by {without - returning:.1f}. You gave {key}, which "
                "takes absent animals to be here unseen, so do not rely on N or the rates. Run model=auto deaths=true without it."
            )

    def _averaged(self, fit: Fit, sizes: Estimates) -> pd.DataFrame:
        """The fit's estimates with those sizes in place of its own. Its doubts about them still hold."""
        keys = ["parameter", "occasion", "group"]
        estimates, averaged = fit.estimates.set_index(keys), sizes.table().set_index(keys)
        unmeasured = estimates["note"][averaged.index].str.contains(NOT_MEASURED)
        estimates.loc[averaged.index] = averaged.assign(note=averaged["note"].mask(unmeasured, NOT_MEASURED))
        return mark_unsurveyed(fit._optimum.model, estimates.reset_index())

    def with_average(self, fit: Fit, study_name: str) -> Fit:
        """The chosen fit, with sizes averaged over the plausible models, and the account of how it was chosen."""
        search, settings = self._search, fit._optimum.model.settings
        warnings = [*self._doubts_about_return(settings), *story.doubts(search), *fit.warnings]
        if len(search.pool.weights(0)) > 1 and (sizes := search.pool.averaged(0)) is not None:
            if fit.estimates["note"][fit.estimates["parameter"].isin(AVERAGED)].str.contains("interval|limit").any():
                warnings.append(
                    "Averaged sizes have Wald intervals. For others, run the command that refits the best model."
                )
            fit = replace(fit, estimates=self._averaged(fit, sizes))
        account = {
            "command": story.command(settings, study_name),
            "steps": _records(story.steps(search, self._left_out)),
            "models": _records(story.ranking(search)),
        }
        return replace(fit, warnings=tuple(warnings), auto=account)
