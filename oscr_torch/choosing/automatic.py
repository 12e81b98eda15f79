"""Choosing the model of one study."""

import json
from collections.abc import Collection
from dataclasses import replace

import pandas as pd
import torch

from oscr_torch import progress
from oscr_torch.choosing import story
from oscr_torch.choosing.groups import traits_to_try
from oscr_torch.choosing.questions import Agenda
from oscr_torch.choosing.search import Search
from oscr_torch.fitting.maximise import Optimum
from oscr_torch.hardware import within_memory
from oscr_torch.likelihood.engine import Engine
from oscr_torch.model.design import seen_animals
from oscr_torch.model.settings import Settings
from oscr_torch.results.fit import Fit
from oscr_torch.results.fitter import Fitter
from oscr_torch.results.movement import NOT_MEASURED
from oscr_torch.study.study import Study


def _records(table: pd.DataFrame) -> list[dict]:
    return json.loads(table.to_json(orient="records"))


class Choice:
    """A finished search of one study."""

    def __init__(self, study: Study, settings: Settings, given: Collection[str], engine: Engine) -> None:
        columns, self._left_out = traits_to_try(seen_animals(study), settings, given)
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

    def with_average(self, fit: Fit, study_name: str) -> Fit:
        """The best fit, with sizes averaged over the plausible models, and the account of how it was chosen."""
        pool, estimates = self._search.pool, fit.estimates
        warnings = [*story.doubts(self._search), *fit.warnings]
        if len(pool.weights(0)) > 1 and (averaged := pool.averaged(0)) is not None:
            keys, table = ["parameter", "occasion", "group"], averaged.table()
            own, estimates = estimates.set_index(keys)["note"], estimates.set_index(keys)
            table = table.set_index(keys)
            if own[table.index].str.contains("interval|limit").any():
                warnings.append(
                    "Averaged sizes have Wald intervals. For others, run the command that refits the best model."
                )
            table["note"] = table["note"].mask(own[table.index].str.contains(NOT_MEASURED), NOT_MEASURED)
            estimates.loc[table.index] = table
            estimates = estimates.reset_index()
        account = {
            "command": story.command(fit._optimum.model.settings, study_name),
            "steps": _records(story.steps(self._search, self._left_out)),
            "models": _records(story.ranking(pool)),
        }
        return replace(fit, estimates=estimates, warnings=tuple(warnings), auto=account)
