"""What a careful analyst would ask of a study, and the model that each set of answers makes."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from oscr_torch.errors import OscrError
from oscr_torch.model.design import Design
from oscr_torch.model.settings import Settings
from oscr_torch.parameters import ENTRY, RATES
from oscr_torch.study.study import Study

Answers = tuple[int, ...]
"""For each question, the number of an option."""

_OVER_TIME = {"entry": "Does the number of arrivals", "phi": "Does staying", "eta": "Does returning"}
_MOST_WALK_CELLS = 300
_MOST_SURVEY_EFFECTS = 12


@dataclass(frozen=True)
class Option:
    label: str
    keys: Mapping[str, Any] = field(default_factory=dict)
    terms: Mapping[str, str] = field(default_factory=dict)
    """What it adds to each formula."""
    needs: Mapping[str, Any] = field(default_factory=dict)
    """It does nothing unless earlier answers have set these keys so."""

    def clashes(self, given: Collection[str]) -> list[str]:
        """The user's keys that it would overrule."""
        formulas = [f"{kind}.{name}" for name in self.terms for kind in ("formula", "fixed")]
        return [key for key in (*self.keys, *formulas) if key in given]

    def applied(self, settings: Settings, defaults: Mapping[str, str]) -> Settings:
        if any(getattr(settings, key) != value for key, value in self.needs.items()):
            return settings
        formulas = {name: settings.formula.get(name, defaults[name]) for name in self.terms}
        longer = {name: f"{formulas[name]}+{term}".removeprefix("1+") for name, term in self.terms.items()}
        return replace(settings.with_formulas(longer), **self.keys)


@dataclass(frozen=True)
class Question:
    name: str
    text: str
    options: tuple[Option, ...]
    """The first is the simplest, and changes nothing."""
    costly: bool = False
    """Whether any other makes every later fit slower."""
    screened: bool = False
    """Whether an option must first do well in a model without the costly answers."""


def _yes_or_no(name: str, text: str, no: str, yes: str, **kind: bool) -> Question:
    return Question(name, text, (Option(no), Option(yes, {name: True})), **kind)


def _about_centres(design: Design) -> Iterator[Question]:
    options = (
        Option("new centres each occasion"),
        Option("centres kept for life", {"centres": "static"}),
        Option("centres sometimes kept", {"centres": "fidelity"}),
    )
    yield Question("centres", "Do animals keep their activity centres?", options, costly=True)
    if len(design.study.cells) <= _MOST_WALK_CELLS:
        walk = Option("short steps", {"centres": "walk"}, needs={"centres": "fidelity"})
        yield Question(
            "walk",
            "Do centres move by short steps, and not by jumps?",
            (Option("jumps to anywhere"), walk),
            costly=True,
        )


def _about_learning(design: Design) -> Iterator[Question]:
    labels = {"b": "a response at all detectors", "bk": "a response at the detector of capture"}
    terms, rate = design.survey.learned_terms(design.study), design.survey.rate_name
    options = [Option(labels[term], terms={rate: term}) for term in terms]
    yield Question("response", "Do animals learn from being caught?", (Option("no learned response"), *options))


def _about_groups(design: Design, columns: Collection[str], settings: Settings) -> Iterator[Question]:
    rate, spread = design.survey.rate_name, design.survey.range_name
    for column in columns:
        term = column if column.isidentifier() else f"`{column}`"
        seen = [Option(f"the sighting rate by {column}", terms={rate: term})]
        if settings.spatial:
            seen.append(Option(f"range by {column}", terms={spread: term}))
            seen.append(Option(f"both by {column}", terms={rate: term, spread: term}))
        text = (
            f"Does the sighting rate or the range differ by {column}?"
            if settings.spatial
            else f"Does being seen differ by {column}?"
        )
        yield Question(f"seen by {column}", text, (Option("no difference"), *seen), screened=True)
        for name in () if settings.closed else ("phi", "eta"):
            options = (Option("no difference"), Option(f"a difference by {column}", terms={name: term}))
            yield Question(f"{name} by {column}", f"{_OVER_TIME[name]} differ by {column}?", options, screened=True)


def _time_terms(study: Study, trend: bool, by_occasion: bool) -> dict[str, str]:
    occasions = study.occasions
    found = {"time": "a trend"} if trend and len(occasions) > 3 else {}
    for name in ("month", "year"):
        if name in occasions and 1 < occasions[name].nunique() < len(occasions) - 1:
            found[name] = f"a value for each {name}"
    return found | ({"occasion": "a value for each occasion"} if by_occasion else {})


def _about_time(design: Design, settings: Settings) -> Iterator[Question]:
    def question(name: str, text: str, terms: dict[str, str]) -> Question:
        options = [Option(label, terms={name: term}) for term, label in terms.items()]
        return Question(f"{name} over time", text, (Option("no change"), *options), screened=True)

    study, rate = design.study, design.survey.rate_name
    if design.survey.learned_terms(study) and study.effort["survey"].nunique() <= _MOST_SURVEY_EFFECTS:
        options = (Option("no difference"), Option("a value for each survey", terms={rate: "survey"}))
        yield Question("surveys", "Does the sighting rate differ between surveys?", options, screened=True)
    if settings.closed:
        return
    yield question(rate, "Does the sighting rate change over time?", _time_terms(study, False, True))
    # Free rates cannot bridge an occasion without surveys.
    terms = _time_terms(study, True, by_occasion=bool(design.survey.surveys.any(1).all()))
    for name, subject in _OVER_TIME.items():
        if name != "entry" or _entry_is_free(settings):
            yield question(name, f"{subject} change over time?", terms)


def _entry_is_free(settings: Settings) -> bool:
    return not (settings.cjs or settings.pooled or settings.turnover or "alpha" in settings.fixed)


def _without_return(settings: Settings) -> Settings:
    if settings.model == "open":
        return replace(settings, model="no_return")
    return replace(settings, fixed={**settings.fixed, "eta": 0})


def _return_is_implied(settings: Settings, given: Collection[str]) -> bool | None:
    """Whether the user's keys need animals to return, or not to; None if they leave it open."""
    if settings.deaths or settings.pooled or {"formula.eta", "fixed.eta"} & set(given):
        return True
    needs_none = {"recruitment", "growth"} & {*settings.formula, *settings.fixed} or settings.rates == "per_time"
    return False if needs_none else None


def _family(design: Design, settings: Settings, given: Collection[str]) -> Settings:
    """The kind of model that suits the study."""
    study = design.study
    is_one_place = len(study.cells) == len(study.detectors) == 1 and design.survey.has_buffer
    if settings.likelihood == "composite":
        raise OscrError("model=auto compares models by AIC, which likelihood=composite does not allow. Leave one out.")
    if design.survey.surveys.any(1).sum() < 2:
        return replace(settings, model="closed", fixed=({"sigma": 1} if is_one_place else {}) | dict(settings.fixed))
    return replace(settings, model="nonspatial" if is_one_place else "telemetry" if "telemetry" in given else "open")


class Agenda:
    """The simplest model of a study, and the questions to ask of it, in order."""

    def __init__(self, design: Design, settings: Settings, given: Collection[str], columns: Collection[str]) -> None:
        """`given` is the keys that the user set, like "centres" and "formula.phi". `columns` are the groups to ask about."""
        start, asked = _family(design, settings, given), []
        if not start.closed:
            with_return, implied = start, _return_is_implied(start, given)
            start = start if implied else _without_return(start)
            if implied is None:
                back = Option("return", {"model": with_return.model, "fixed": with_return.fixed})
                asked.append(Question("return", "Do animals that leave come back?", (Option("no return"), back)))
            rates = [name for name in _OVER_TIME if name != "entry" or _entry_is_free(start)]
            start = start.with_formulas({name: "1" for name in rates if f"formula.{name}" not in given})
        self.start, self._defaults = (
            start,
            {own.name: own.formula or "1" for own in (*design.survey.parameters, *RATES, *ENTRY)},
        )
        self.held: list[tuple[Question, str]] = []
        """The questions that the user's keys have answered, each with such a key."""
        self.questions: list[Question] = []
        for question in [*asked, *self._later_questions(design, columns)]:
            options = tuple(option for option in question.options if not option.clashes(given))
            if len(options) > 1:
                self.questions.append(replace(question, options=options))
            elif len(question.options) > 1 and question.name != "walk":
                self.held.append((question, question.options[1].clashes(given)[0]))

    def _later_questions(self, design: Design, columns: Collection[str]) -> Iterator[Question]:
        """What was recorded gets the first chance to explain differences between animals."""
        start = self.start
        if start.spatial and not start.closed:
            yield from _about_centres(design)
        yield from _about_learning(design)
        yield from _about_groups(design, columns, start)
        text = "Are some animals easier to see than others?"
        yield _yes_or_no("heterogeneity", text, "equal animals", "unequal animals", costly=True)
        if not start.closed:
            yield _yes_or_no(
                "transients", "Do some animals only pass through?", "no transients", "transients", costly=True
            )
            text = "Do some absent animals die, or leave for good?"
            yield _yes_or_no("deaths", text, "no deaths", "deaths", screened=True)
        yield from _about_time(design, start)

    @property
    def simplest(self) -> Answers:
        return (0,) * len(self.questions)

    def quick(self, answers: Answers) -> Answers:
        """The same without the costly ones."""
        return tuple(0 if question.costly else answer for question, answer in zip(self.questions, answers, strict=True))

    def settings(self, answers: Answers) -> Settings:
        settings = self.start
        for question, answer in zip(self.questions, answers, strict=True):
            settings = question.options[answer].applied(settings, self._defaults)
        return self._without_idle(settings)

    def _without_idle(self, settings: Settings) -> Settings:
        """Some answers and keys matter only along with others, and should not then be warned of."""
        if not settings.heterogeneity:
            settings = replace(settings, heterogeneity_points=Settings.heterogeneity_points)
        if settings.returns:
            return settings
        formula = {name: text for name, text in settings.formula.items() if name != "eta"}
        return replace(settings, formula=formula, deaths=self.start.deaths)
