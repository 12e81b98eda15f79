"""The stepwise search for a model, in a batch of data sets. Those that need the same model are fitted together.

A question is answered by AIC, with all other answers held. One broken assumption can pass for another, so the close
questions, and the need for every added term, are then looked at again until nothing changes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from oscr_torch._support import progress
from oscr_torch.inference.choosing.pool import CLEAR_AIC, ModelPool, TriedModel
from oscr_torch.inference.choosing.questions import Answers, Question
from oscr_torch.inference.choosing.search_plan import SearchPlan
from oscr_torch.inference.diagnostics.centre_test import centre_test
from oscr_torch.inference.estimates.table import Estimates
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.model.model import Model
from oscr_torch.model.settings import Settings

_MOST_ROUNDS = 4
_CLOSE_AIC = 10.0
"""An option that lost by less AIC than this is tried again in the next round."""
_SCREENING_AIC = 1.0
"""A quick model can hide part of an effect, so an option may raise its AIC by this much and still be tried."""
_MANY_PAIRS = 200
_NO_SIGN = 0.2
"""With `_MANY_PAIRS` and a p-value above this, the test of centres leaves no need to fit centres that are kept."""


@dataclass(frozen=True)
class AnsweredQuestion:
    """A question as it was answered for one data set. Options are given by their numbers."""

    question: Question
    before: int
    after: int
    trials: dict[int, TriedModel]
    screened_out: dict[int, float | str]
    """For each option that was not fitted in full: how much it raised the AIC of the quick model, or that model's fault."""


def _with_option(answers: Answers, question: int, option: int) -> Answers:
    return (*answers[:question], option, *answers[question + 1 :])


class ModelSearch:
    """A `row` is the index of a data set in the batch, and a `question` is an index into the plan's questions."""

    def __init__(self, plan: SearchPlan, make: Callable[[Settings], Model], data: DataSets) -> None:
        histories = data.histories
        self.plan = plan
        self.pool = ModelPool(plan, make, data)
        self._rows = range(len(histories.count))
        self._answers = [plan.simplest for _ in self._rows]
        self.steps: list[list[AnsweredQuestion]] = [[] for _ in self._rows]
        self._rejected: set[tuple[int, int, int]] = set()
        """Each row, question and option that lost by too much to be tried again."""
        self.centre_test = centre_test(histories, self.pool.simplest.survey)
        has_no_sign = (self.centre_test.pairs >= _MANY_PAIRS) & (self.centre_test.p_value > _NO_SIGN)
        self.centres_are_new = has_no_sign.tolist()

    def fit_simplest(self) -> None:
        self.pool.fit(dict.fromkeys(self._rows, (self.plan.simplest, None)))

    def run(self, advance: progress.Advance = lambda steps: None) -> "ModelSearch":
        """Progress has a step for each question of the first round, and one for all later rounds."""
        self.fit_simplest()
        rows = list(self._rows)
        for round_number in range(_MOST_ROUNDS):
            before = list(self._answers)
            for question in range(len(self.plan.questions)):
                self._ask(question, rows)
                if round_number == 0:
                    advance(1)
            rows = [row for row in rows if self._answers[row] != before[row]]
        advance(1)
        return self

    def chosen(self, row: int) -> TriedModel:
        """If no model counts, this is the simplest, which then says what went wrong."""
        return self.pool.trial(row, self._answers[row])

    def sizes(self, row: int) -> Estimates | None:
        """The sizes averaged over the plausible models, or None if none gave sizes."""
        return self.pool.averaged(row, self.chosen(row))

    def _changes_model(self, answers: Answers, question: int, option: int) -> bool:
        """An option can come to nothing, as when there is only one step for a rate to vary over."""
        model = self.pool.model(_with_option(answers, question, option))
        plain = self.pool.model(_with_option(answers, question, 0))
        if isinstance(model, str) or isinstance(plain, str):
            return model != plain
        return model.size != plain.size or model.form.centres != plain.form.centres

    def _is_worth_trying(self, row: int, question: int, option: int) -> bool:
        if option == self._answers[row][question] or (row, question, option) in self._rejected:
            return False
        if self.plan.questions[question].name == "centres" and self.centres_are_new[row]:
            return False
        return option == 0 or self._changes_model(self._answers[row], question, option)

    def _screen(self, question: int, option: int, rows: list[int]) -> dict[int, float | str]:
        """The data sets in whose quick model the option does no good, each with the rise in AIC or the fault."""
        pool = self.pool
        quick = {row: self.plan.quick(self._answers[row]) for row in rows}
        rows = [row for row in rows if pool.name(quick[row]) != pool.name(self._answers[row])]
        changed = {row: _with_option(quick[row], question, option) for row in rows}
        pool.fit({row: (quick[row], self._answers[row]) for row in rows})
        pool.fit({row: (changed[row], quick[row]) for row in rows})
        failed: dict[int, float | str] = {}
        for row in rows:
            plain = pool.trial(row, quick[row])
            trial = pool.trial(row, changed[row])
            if not plain.fault and trial.score > plain.score + _SCREENING_AIC:
                failed[row] = trial.fault if trial.fault else trial.aic - plain.aic
        return failed

    def _ask(self, question: int, rows: list[int]) -> None:
        asked = self.plan.questions[question]
        trials = {row: {self._answers[row][question]: self.chosen(row)} for row in rows}
        screened_out: dict[int, dict[int, float | str]] = {row: {} for row in rows}
        for option in range(len(asked.options)):
            trying = [row for row in rows if self._is_worth_trying(row, question, option)]
            failed = self._screen(question, option, trying) if asked.screened and option else {}
            for row, reason in failed.items():
                screened_out[row][option] = reason
            changed = {row: _with_option(self._answers[row], question, option) for row in trying if row not in failed}
            self.pool.fit({row: (answers, self._answers[row]) for row, answers in changed.items()})
            for row, answers in changed.items():
                trials[row][option] = self.pool.trial(row, answers)
        for row in rows:
            if len(trials[row]) > 1 or screened_out[row]:
                self._decide(row, question, trials[row], screened_out[row])

    def _decide(
        self, row: int, question: int, trials: dict[int, TriedModel], screened_out: dict[int, float | str]
    ) -> None:
        before = self._answers[row][question]
        after = min(trials, key=lambda option: trials[option].score + (CLEAR_AIC if option else 0))
        self._answers[row] = _with_option(self._answers[row], question, after)
        self.steps[row].append(AnsweredQuestion(self.plan.questions[question], before, after, trials, screened_out))

        gaps = {option: trial.aic - trials[after].score for option, trial in trials.items() if not trial.fault}
        gaps |= {option: np.inf if isinstance(rise, str) else rise for option, rise in screened_out.items()}
        self._rejected |= {(row, question, option) for option, gap in gaps.items() if option and gap > _CLOSE_AIC}
