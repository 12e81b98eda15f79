"""`auto` as one of the models of an experiment."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from oscr_torch._support.errors import OscrError
from oscr_torch.inference.choosing.search import ModelSearch
from oscr_torch.inference.choosing.search_plan import SearchPlan
from oscr_torch.inference.estimates.quantities import AVERAGED, estimate_labels
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.model.groups import Groups, group_columns
from oscr_torch.model.inputs import ModelInputs
from oscr_torch.model.model import Model
from oscr_torch.model.settings import Settings
from oscr_torch.simulation.experiments.estimate_arrays import stack_estimates
from oscr_torch.simulation.runs.shards import Arrays
from oscr_torch.simulation.scenario import Scenario


def _recorded_group_columns(scenario: Scenario) -> tuple[str, ...]:
    """Nobody in the field can tell a transient from a resident, so only named groups count."""
    is_recorded = len(scenario.groups or ()) > 1 and scenario.group_known >= 0.5
    return ("group",) if is_recorded else ()


class AutoModel:
    """Chooses a model for each data set, and gives its model-averaged sizes."""

    def __init__(self, inputs: ModelInputs, scenario: Scenario, settings: Settings, given: Collection[str]) -> None:
        if settings.cjs:
            raise OscrError(
                "models=[auto] is judged by its sizes, and likelihood=cjs gives none. Name a model instead."
            )
        columns = settings.groups if "groups" in given else _recorded_group_columns(scenario)
        animals = inputs.study.individuals
        groups = Groups.find(animals, group_columns(animals, [settings, Settings(groups=columns)]))
        self.inputs = replace(inputs, groups=groups)
        self._plan = SearchPlan(self.inputs, settings, given, columns)
        self._models: dict[str, Model] = {}
        self.simplest = self._model(self._plan.settings(self._plan.simplest))
        labels = estimate_labels(self.simplest, brief=True)
        self.labels = labels[labels["parameter"].isin(AVERAGED)].reset_index(drop=True)

    def _model(self, settings: Settings) -> Model:
        name = settings.describe()
        if name not in self._models:
            self._models[name] = Model(self.inputs, settings)
        return self._models[name]

    def __call__(self, histories: Histories) -> Arrays:
        search = ModelSearch(self._plan, self._model, DataSets(histories)).run()
        data_sets = range(len(histories.count))
        arrays = stack_estimates([search.sizes(index) for index in data_sets], len(self.labels))
        choices = [search.chosen(index) for index in data_sets]
        models = [self.simplest if choice.model is None else choice.model for choice in choices]
        return arrays | {
            "outcome": np.array([int(choice.outcome) for choice in choices]),
            "nll": np.array([choice.nll for choice in choices]),
            "k": np.array([model.size for model in models]),
            "chosen": np.array([model.settings.describe() for model in models]),
        }
