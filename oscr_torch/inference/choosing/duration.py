"""Saying how long the choice of a model will take, where that is long."""

import math
from time import perf_counter

from torch import Tensor

from oscr_torch._support import progress
from oscr_torch.inference.choosing.search import ModelSearch
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.model.model import Model

_EVALUATIONS_PER_QUESTION = 25
"""A search takes at least as long as so many evaluations of the simplest model, for each question."""
_EVALUATIONS_OF_HETEROGENEITY = 100
"""Asking about heterogeneity, which is the slowest addition, takes as long as so many more."""
_SPREAD = 10
"""The longest search takes so many times the least, as each addition that is kept makes the later fits slower."""
_SECONDS_WORTH_SAYING = 20


def _seconds(model: Model, x: Tensor, data: DataSets) -> float:
    """The time of one evaluation. The quicker of two is the less disturbed by other work."""
    objective = data.objective(model)
    timings = []
    for _ in range(2):
        start = perf_counter()
        float(objective(x)[0])
        timings.append(perf_counter() - start)
    return min(timings)


def _span(least: float) -> str:
    """How long a search may take, in words, given the seconds that it takes at the least."""
    if least > 3600:
        return f"{math.ceil(least / 3600)} to {math.ceil(_SPREAD * least / 3600)} hours"
    return f"{math.ceil(least / 60)} to {math.ceil(_SPREAD * least / 60)} minutes"


def say_duration(search: ModelSearch, data: DataSets) -> None:
    """It is for a search of one data set, whose simplest model has been fitted."""
    simplest = search.chosen(0)
    questions = search.plan.questions
    if simplest.model is None or simplest.x is None or not math.isfinite(simplest.nll):
        return
    evaluations = _EVALUATIONS_PER_QUESTION * len(questions)
    if any(question.name == "heterogeneity" for question in questions):
        evaluations += _EVALUATIONS_OF_HETEROGENEITY
    least = evaluations * _seconds(simplest.model, simplest.x, data)
    if least > _SECONDS_WORTH_SAYING:
        progress.notice(
            f"Choosing a model for this study will take about {_span(least)}. For one quick fit, name a model, "
            "like model=closed. Keys such as heterogeneity=false shorten the search."
        )
