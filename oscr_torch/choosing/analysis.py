"""One real study under its user's keys: on which cells it is fitted, and with which model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from oscr_torch.choosing.automatic import Choice
from oscr_torch.choosing.cells import on_settled_cells, settled_by_quick_fit
from oscr_torch.likelihood.engine import Engine
from oscr_torch.model.implied import with_implied_keys
from oscr_torch.model.settings import Settings
from oscr_torch.results.fit import Fit
from oscr_torch.results.fitter import Fitter
from oscr_torch.sampling.options import Sampling
from oscr_torch.study.study import Study


@dataclass(frozen=True)
class Analysis:
    settings: Settings
    given: tuple[str, ...]
    """The keys that the user set, like "centres" and "formula.phi"."""
    is_auto: bool
    regrid: bool
    engine: Engine
    study_name: str
    """For the command that refits a chosen model."""

    def _fit_named_model(self, study: Study) -> Fit:
        settings = with_implied_keys(self.settings, study, self.given)
        return Fitter(study, [settings], self.engine).fit(settings)

    def maximum_likelihood(self, study: Study) -> tuple[Fit, Callable[[Fit], Fit]]:
        """The fit of one model; and a function that adds to it, or to it with other intervals, how it was chosen."""
        if not self.is_auto and self.regrid:
            return on_settled_cells(self._fit_named_model, study, lambda fit: fit), lambda fit: fit
        if not self.is_auto:
            return self._fit_named_model(study), lambda fit: fit
        choose = partial(Choice, settings=self.settings, given=self.given, engine=self.engine)
        if self.regrid:
            study = settled_by_quick_fit(study, self.settings, self.engine)
            choice = on_settled_cells(choose, study, lambda choice: choice.best_fit)
        else:
            choice = choose(study)
        return choice.best_fit, partial(choice.with_account, study_name=self.study_name)

    def posterior(self, study: Study, sampling: Sampling, seed: int) -> Fit:
        """The cells and the model are chosen by maximum likelihood, without priors or pooling."""
        if self.regrid:
            study = settled_by_quick_fit(study, self.settings, self.engine)
        if not self.is_auto:
            settings = with_implied_keys(self.settings, study, self.given)
            return Fitter(study, [settings], self.engine).sample(settings, sampling, seed)
        given = (*self.given, *(f"prior.{name}" for name in sampling.prior))
        choice = Choice(study, self.settings.without_pooling(), given, self.engine)
        settings = choice.settings.with_formulas(self.settings.formula)
        return choice.with_account(choice.fitter.sample(settings, sampling, seed), self.study_name)
