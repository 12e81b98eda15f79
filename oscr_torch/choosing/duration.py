"""Saying how long the choice of a model will take, where that is long."""

import math
from time import perf_counter

from oscr_torch import progress
from oscr_torch.choosing.pool import Trial
from oscr_torch.fitting.data_sets import DataSets

_EVALUATIONS = (300, 3000)
"""For each question, in evaluations of the simplest model. The search is slowest where animals keep centres, and differ."""
_WORTH_SAYING = 20
"""Seconds, at the least."""


def _span(least: float, most: float) -> str:
    unit, seconds = ("hours", 3600) if least > 3600 else ("minutes", 60)
    return f"{math.ceil(least / seconds)} to {math.ceil(most / seconds)} {unit}"


def say_duration(simplest: Trial, data: DataSets, questions: int) -> None:
    if simplest.model is None or simplest.x is None or not math.isfinite(simplest.nll):
        return
    objective = data.objective(simplest.model)
    timings = []
    for _ in range(3):  # the quickest is the least disturbed by other work
        start = perf_counter()
        float(objective(simplest.x)[0])
        timings.append(perf_counter() - start)
    seconds = min(timings) * questions
    least, most = (seconds * evaluations for evaluations in _EVALUATIONS)
    if least > _WORTH_SAYING:
        progress.notice(
            f"Choosing a model for this study will take about {_span(least, most)}. For one quick fit, name a model, "
            "like model=closed. Keys such as heterogeneity=false shorten the search."
        )
