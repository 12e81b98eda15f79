"""The models that have been fitted to each data set of a batch, and the average of their sizes."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from oscr_torch._support.errors import OscrError
from oscr_torch.inference.choosing.questions import Answers
from oscr_torch.inference.choosing.search_plan import SearchPlan
from oscr_torch.inference.diagnostics.movement import WIDEST_INTERVAL
from oscr_torch.inference.estimates.averaging import aic_weights, average
from oscr_torch.inference.estimates.notes import Note
from oscr_torch.inference.estimates.quantities import AVERAGED
from oscr_torch.inference.estimates.table import Estimates
from oscr_torch.inference.estimates.total import is_total
from oscr_torch.inference.estimates.uncertainty import WaldUncertainty, minimum_sizes
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.inference.fitting.maximise import Optimum, Outcome
from oscr_torch.inference.fitting.neighbours import Neighbour, reduces_to
from oscr_torch.likelihood.batches import take
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.model.model import Model
from oscr_torch.model.settings import Settings

CLEAR_AIC = 2.0
"""An option must beat the simplest by this much AIC. By less, one useless parameter in six would."""
PLAUSIBLE_AIC = 7.0
"""A model whose AIC is further than this above the best has under a thirtieth of its weight, and is not averaged."""
_RECAPTURES_PER_PARAMETER = 5
"""A model needs so many for each parameter that it has beyond the simplest."""
_CLASSES_AT_ONCE = 250
"""The most classes, over all the data sets that are fitted together. Each class has its own copy of their records."""


@dataclass(frozen=True)
class TriedModel:
    """One model, for one data set."""

    model: Model | None
    """It is None if there can be no such model."""
    fault: str = ""
    """Why it does not count, if it does not."""
    outcome: Outcome = Outcome.NOT_ESTIMABLE
    nll: float = np.nan
    x: Tensor | None = None
    hessian: Tensor | None = None
    sizes: Estimates | None = None
    """They and the Hessian are computed only if the model was plausible when it was fitted."""
    uncertainty: WaldUncertainty | None = None
    """What gave those sizes. It holds the data, so it is kept only in the search of a single data set."""
    is_measured: bool = False
    """Whether the data determine those sizes, which needs both the total and the range of movement."""
    is_unbounded: bool = False
    """Whether the data leave the total undetermined."""

    @classmethod
    def refused(cls, error: OscrError | str) -> "TriedModel":
        return cls(None, f"it cannot be fitted: {str(error).rstrip('.')}")

    @property
    def aic(self) -> float:
        return 2 * (self.nll + self.model.size) if self.model else np.nan

    @property
    def score(self) -> float:
        """The AIC of a model that counts, and otherwise infinity."""
        return np.inf if self.fault else self.aic


def _undetermined(estimates: Estimates, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """For each fit, whether the data leave its total undetermined, and whether they leave its range of movement so."""
    is_flat = estimates.note == Note.NOT_IDENTIFIABLE
    of_total = is_total(estimates.labels, model).to_numpy()
    of_range = (estimates.labels["parameter"] == model.survey.range_name).to_numpy()
    as_total = is_flat | (estimates.se > estimates.estimate)
    as_range = is_flat | (estimates.upper > WIDEST_INTERVAL * estimates.lower)
    return as_total[:, of_total].any(1), as_range[:, of_range].any(1)


class ModelPool:
    """A `row` is the index of a data set in the batch, and a model's name is its description."""

    def __init__(self, plan: SearchPlan, make: Callable[[Settings], Model], data: DataSets) -> None:
        histories = data.histories
        self._plan = plan
        self._make = make
        self._data = data
        self._models: dict[str, Model | str] = {}
        self._settings: dict[Answers, Settings] = {}
        self.names: dict[Answers, str] = {}
        """Of the models that have been asked for so far."""
        self.simplest = make(plan.settings(plan.simplest))
        self.trials: list[dict[str, TriedModel]] = [{} for _ in histories.count]
        """For each data set, the models tried, by name."""
        self._known_starts: dict[str, Neighbour] = {}
        recaptures = histories.count.sum(1) - histories.groups.any(-1).sum(1)
        self._most_parameters = (self.simplest.size + recaptures // _RECAPTURES_PER_PARAMETER).tolist()

    def name(self, answers: Answers) -> str:
        if answers not in self.names:
            self._settings[answers] = self._plan.settings(answers)
            self.names[answers] = self._settings[answers].describe()
        return self.names[answers]

    def model(self, answers: Answers) -> Model | str:
        """The model, or the reason why there can be none."""
        name = self.name(answers)
        if name not in self._models:
            try:
                self._models[name] = self._make(self._settings[answers])
            except OscrError as error:
                self._models[name] = str(error)
        return self._models[name]

    def trial(self, row: int, answers: Answers) -> TriedModel:
        return self.trials[row][self.name(answers)]

    def lowest_aic(self, row: int) -> float:
        return min(trial.score for trial in self.trials[row].values())

    def start_from(self, earlier: "ModelPool") -> None:
        """Start models from their fits in an earlier search of the same single data set, with the same questions."""
        for answers, name in earlier.names.items():
            trial = earlier.trials[0].get(name)
            if trial and trial.model and trial.x is not None and trial.hessian is not None and not trial.fault:
                self._known_starts[self.name(answers)] = Neighbour(trial.model, trial.x, trial.hessian)

    def fit(self, wanted: Mapping[int, tuple[Answers, Answers | None]]) -> None:
        """`wanted` gives some data sets a model to fit, and a parent to start from. Those alike are fitted together."""
        together: dict[tuple[str, Model, str | None], list[int]] = defaultdict(list)
        for row, (answers, parent) in wanted.items():
            name = self.name(answers)
            if name in self.trials[row]:
                continue
            model = self.model(answers)
            if isinstance(model, str):
                self.trials[row][name] = TriedModel.refused(model)
            elif model.size > self._most_parameters[row]:
                self.trials[row][name] = TriedModel(model, "it has too many parameters for so few recaptures")
            elif parent is None or self.trial(row, parent).fault:
                together[name, model, None].append(row)
            else:
                together[name, model, self.name(parent)].append(row)
        for (name, model, parent_name), rows in together.items():
            size = max(1, _CLASSES_AT_ONCE // model.class_count)
            for start in range(0, len(rows), size):
                self._fit_together(name, model, parent_name, rows[start : start + size])

    def _neighbour(self, parent: str | None, rows: list[int]) -> Neighbour | None:
        if parent is None:
            return None
        trials = [self.trials[row][parent] for row in rows]
        points = [trial.x for trial in trials if trial.x is not None]
        hessians = [trial.hessian for trial in trials if trial.hessian is not None]
        hessian = torch.cat(hessians) if len(hessians) == len(rows) else None
        model = trials[0].model
        return Neighbour(model, torch.cat(points), hessian) if model else None

    def _data_of(self, rows: list[int]) -> DataSets:
        """Models that are fitted to the whole batch share its packed records."""
        if rows == list(range(len(self.trials))):
            return self._data
        histories = self._data.histories
        return DataSets(take(histories, histories.count.new_tensor(rows)))

    def _fit_together(self, name: str, model: Model, parent: str | None, rows: list[int]) -> None:
        data = self._data_of(rows)
        histories = data.histories
        try:
            optimum = data.fit(model, self._known_starts.get(name) or self._neighbour(parent, rows))
        except OscrError as error:
            if not self.trials[rows[0]]:  # without the simplest model, there is no search
                raise
            for row in rows:
                self.trials[row][name] = TriedModel.refused(error)
            return
        for index, row in enumerate(rows):
            outcome = Outcome(int(optimum.outcome[index]))
            fault = "" if outcome == Outcome.CONVERGED else f"its fit failed ({outcome.label})"
            self.trials[row][name] = TriedModel(model, fault, outcome, float(optimum.nll[index]), optimum.x[[index]])
        if model.form.cjs:
            return
        is_parent = self._reduces_to_parent(optimum, parent, rows)
        unmeasured = []
        for index, row in enumerate(rows):
            trial = self.trials[row][name]
            if trial.fault or trial.aic > self.lowest_aic(row) + PLAUSIBLE_AIC:
                continue
            if parent is not None and is_parent[index]:
                like = self.trials[row][parent]
                self._judge(row, name, like.sizes, like.is_measured, like.is_unbounded)
            else:
                unmeasured.append(index)
        if len(unmeasured) == len(rows):  # the optimum itself then keeps the surrogate that its errors need
            self._add_sizes(name, optimum, histories, rows)
        elif unmeasured:
            chosen = histories.count.new_tensor(unmeasured)
            self._add_sizes(
                name, optimum.select(chosen), take(histories, chosen), [rows[index] for index in unmeasured]
            )

    def _reduces_to_parent(self, optimum: Optimum, parent: str | None, rows: list[int]) -> list[bool]:
        """Where it does, the parent is the more plausible, and so already has the sizes."""
        parents = [self.trials[row][parent] for row in rows] if parent else []
        if not parents or parents[0].model is None:
            return [False] * len(rows)
        nll = optimum.nll.new_tensor([trial.nll for trial in parents])
        return reduces_to(optimum, parents[0].model, nll).tolist()

    def _add_sizes(self, name: str, optimum: Optimum, histories: Histories, rows: list[int]) -> None:
        uncertainty = WaldUncertainty(optimum)
        estimates = uncertainty.estimates(histories, brief=True)
        lacks_total, lacks_range = _undetermined(estimates, optimum.model)
        is_measured = ~(lacks_total | lacks_range)
        sizes = estimates.rows(list(np.flatnonzero(estimates.labels["parameter"].isin(AVERAGED))))
        for index, row in enumerate(rows):
            self.trials[row][name] = replace(
                self.trials[row][name],
                hessian=None if uncertainty.hessian is None else uncertainty.hessian[[index]],
                uncertainty=uncertainty if len(self.trials) == 1 else None,
            )
            self._judge(row, name, sizes.of_fit(index), is_measured[index], lacks_total[index])

    def _judge(self, row: int, name: str, sizes: Estimates | None, is_measured: bool, is_unbounded: bool) -> None:
        """Give a model its sizes, and set it aside if the data leave them undetermined."""
        trials = self.trials[row]
        # Where no model has measured the size, a vague one is the best there is.
        is_set_aside = not is_measured and any(trial.is_measured for trial in trials.values())
        fault = "it leaves the number of animals, or their range, undetermined" if is_set_aside else ""
        trials[name] = replace(
            trials[name], sizes=sizes, is_measured=is_measured, is_unbounded=is_unbounded, fault=fault
        )

    def weights(self, row: int) -> dict[str, float]:
        """The AIC weights of the plausible models, best first."""
        trials = self.trials[row]
        limit = self.lowest_aic(row) + PLAUSIBLE_AIC
        names = [name for name, trial in trials.items() if not trial.fault and trial.aic <= limit]
        if not names:
            return {}
        names.sort(key=lambda name: trials[name].aic)
        weights = aic_weights(np.array([trials[name].aic for name in names]))
        return dict(zip(names, weights, strict=True))

    def rivals(self, row: int, chosen: TriedModel) -> list[TriedModel]:
        """The models that do not count, although they fit clearly better than the chosen one."""
        return [trial for trial in self.trials[row].values() if trial.fault and trial.aic < chosen.aic - CLEAR_AIC]

    def averaged(self, row: int, chosen: TriedModel) -> Estimates | None:
        """The averaged sizes, or None if no model gave any. They have no upper limit if a rival has none."""
        weights = self.weights(row)
        trials = [self.trials[row][name] for name in weights]
        sizes = [trial.sizes for trial in trials if trial.sizes is not None]
        if not sizes:
            return None
        labels = sizes[0].labels
        estimates = np.concatenate([size.estimate for size in sizes])
        errors = np.concatenate([size.se for size in sizes])
        notes = np.concatenate([size.note for size in sizes])
        seen = minimum_sizes(self.simplest, take(self._data.histories, slice(row, row + 1)))[0].cpu().numpy()
        estimate, se, lower, upper = average(
            labels["parameter"], estimates, errors, np.array([*weights.values()]), seen
        )
        has_limits = ~np.isnan(se)
        note = np.where(has_limits, Note.NONE, notes.max(0))
        if any(rival.is_unbounded for rival in self.rivals(row, chosen)):
            upper[has_limits] = np.inf
            note[has_limits] = Note.UNBOUNDED
        return Estimates(labels, estimate[None], se[None], lower[None], upper[None], note[None])
