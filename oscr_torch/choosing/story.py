"""The search of one data set, in plain words."""

import shlex
from collections.abc import Iterator, Mapping

import pandas as pd

from oscr_torch.choosing.pool import NO_SIZE, PLAUSIBLE, Pool
from oscr_torch.choosing.search import CLEARLY, Search, Step
from oscr_torch.model.settings import Settings
from oscr_torch.results.assumption_warnings import p_text

Row = tuple[str, str, str]
"""A question, its answer, and the evidence."""


def command(settings: Settings, study: str) -> str:
    """Quoted for a shell."""
    words = [word.replace("None", "null") if word.startswith("fixed.") else word for word in settings.overrides()]
    return shlex.join(["oscr", "fit", f"study={study}", *words])


def _evidence(step: Step) -> Iterator[str]:
    labels, best = [option.label for option in step.question.options], step.trials[step.after]
    others = {option: trial for option, trial in sorted(step.trials.items()) if option != step.after}
    gaps = {option: trial.aic - best.aic for option, trial in others.items() if not trial.fault}
    for option, gap in gaps.items():
        verdict = (
            "lower, which is too little to be sure"
            if gap < 0
            else "higher" + ", which is still plausible" * (gap <= PLAUSIBLE)
        )
        yield f"With {labels[option]}, AIC is {abs(gap):.1f} {verdict}."
    if rises := [
        f"{labels[option]} ({gap:+.1f})" for option, gap in step.screened_out.items() if isinstance(gap, float)
    ]:
        yield f"In a quicker model, AIC rises with {', and with '.join(rises)}."
    faults = {option: trial.fault for option, trial in others.items()} | step.screened_out
    for fault in dict.fromkeys(own for own in faults.values() if own and isinstance(own, str)):
        which = ", or ".join(labels[option] for option in faults if faults[option] == fault)
        yield f"A model with {which} does not count, as {fault}."


def _asked(search: Search) -> Iterator[Row]:
    for step in search.steps[0]:
        options = step.question.options
        answer = f"Yes: {options[step.after].label}." if len(options) > 2 else "Yes."
        answer = answer if step.after else "No clear sign of it."
        if not step.round:
            yield step.question.text, answer, " ".join(_evidence(step))
        elif step.after != step.before:
            yield f"Again, after the later answers: {step.question.text}", answer, " ".join(_evidence(step))


def _not_asked(search: Search, left_out: Mapping[str, str], has_unused_states: bool) -> Iterator[Row]:
    for question, key in search.agenda.held:
        yield question.text, "As you said.", f"You gave {key}."
    for column, reason in left_out.items():
        yield (
            f"Do animals differ by {column}?",
            "Not tried.",
            f"It was left out, as {reason}. Give groups=[{column}] to try it.",
        )
    if has_unused_states:
        remedy = "Give telemetry=imperfect to use them, or telemetry=known if tags report equally well here and away."
        yield "What do the tags say?", "Not used.", f"The known states of states.csv were left out. {remedy}"


def steps(search: Search, left_out: Mapping[str, str]) -> pd.DataFrame:
    simplest, test = search.pool.simplest, search.centre_test
    first = next(iter(search.pool.trials[0].values()))
    found = f"It does not count, as {first.fault}." if first.fault else f"Its AIC is {first.aic:.1f}. Lower is better."
    rows = [("Where to start?", "The simplest model.", f"That is {simplest.settings.describe()}. {found}")]
    for question in search.agenda.questions:
        if question.name == "centres" and search.centres_are_new[0]:
            sign = (
                f"correlation {float(test.correlation):.2f} over {int(test.pairs)} pairs, {p_text(float(test.p_value))}"
            )
            rows.append(
                (question.text, "No.", f"Animals are not seen again near where they were seen before ({sign}).")
            )
    unused = len(simplest.design.study.states) > 0 and not (simplest.form.telemetry or simplest.form.closed)
    return pd.DataFrame(
        [*rows, *_asked(search), *_not_asked(search, left_out, unused)], columns=["question", "answer", "evidence"]
    )


def ranking(pool: Pool) -> pd.DataFrame:
    """Every model that was tried, with the columns of `compare`."""
    weights, rows = pool.weights(0), []
    for name, trial in sorted(pool.trials[0].items(), key=lambda item: item[1].score):
        model = trial.model.settings.describe() if trial.model else name
        row = {"model": model, "k": trial.model and trial.model.size, "nll": trial.nll, "aic": trial.aic}
        row |= {"delta_aic": trial.aic - pool.lowest_aic(0), "weight": weights.get(name, 0.0), "note": trial.fault}
        if trial.sizes is not None:
            for total in (
                trial.sizes.table().query("group == '' and parameter.str.endswith('_realised')")[-1:].itertuples()
            ):
                row |= {total.parameter: total.estimate, f"{total.parameter}_se": total.se}
        rows.append(row)
    table = pd.DataFrame(rows)
    return table[[*table.columns.drop("note"), "note"]]


def doubts(search: Search) -> Iterator[str]:
    """About models that fit better than the best, but do not count."""
    best, pool = search.chosen(0), search.pool
    better = [own for own in pool.trials[0].values() if own.fault and own.model and own.aic < best.aic - CLEARLY]
    if better and (rival := min(better, key=lambda own: own.aic)).model:
        harm = (
            "There may be many more animals than the interval allows."
            if rival.fault == NO_SIZE
            else "Fit it to see why."
        )
        yield (
            f"A model fits better than the one chosen, by {best.aic - rival.aic:.1f} in AIC, but was set aside as {rival.fault}: "
            f"{rival.model.settings.describe()}. {harm}"
        )
