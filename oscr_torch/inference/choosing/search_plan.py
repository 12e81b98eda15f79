"""Where the search starts, and which questions the user's keys leave open."""

from collections.abc import Collection
from dataclasses import replace
from itertools import product
from typing import Any

from oscr_torch._support.errors import OscrError
from oscr_torch.inference.choosing.questions import RETURN, Answers, Option, Question, later_questions
from oscr_torch.inference.diagnostics.refusals import is_one_place
from oscr_torch.model.implied import TAG_PARAMETERS, implied_rates, tag_reports, tags_show_return, with_implied_keys
from oscr_torch.model.inputs import ModelInputs
from oscr_torch.model.parameters import ENTRY, RATES
from oscr_torch.model.settings import Settings
from oscr_torch.study.study import Study

TURNOVER = ("recruitment", "growth")
"""These parameters need a model without return."""
_IMPLIED: dict[str, tuple[str, Any]] = {
    "survival": ("deaths", True),
    "transients": ("transients", True),
    "heterogeneity": ("heterogeneity", True),
    "kappa": ("centres", "fidelity"),
    "tau": ("centres", "walk"),
    **dict.fromkeys(TAG_PARAMETERS, ("telemetry", "imperfect")),
}
"""A formula, fixed value or prior for one of these parameters asks for the model that has it."""


def _held_keys(settings: Settings, given: Collection[str]) -> tuple[Settings, dict[str, str]]:
    """The settings with all that the given keys imply; and for each key that is settled, the given one that settles it."""
    held = {key: key for key in given}
    for key in given:
        kind, _, name = key.partition(".")
        if name in _IMPLIED and _IMPLIED[name][0] not in held:
            implied, value = _IMPLIED[name]
            settings = replace(settings, **{implied: value})
            held[implied] = key
        if kind == "fixed" and isinstance(settings.fixed[name], list | tuple) and None in settings.fixed[name]:
            del held[key]  # the free values can still have a formula
    return settings, held


def _family(inputs: ModelInputs, settings: Settings, held: Collection[str]) -> Settings:
    """The kind of model that suits the study."""
    if settings.likelihood == "composite":
        raise OscrError("model=auto compares models by AIC, which likelihood=composite does not allow. Leave one out.")
    if inputs.survey.surveys.any(1).sum() < 2:
        if is_one_place(inputs):  # N then does not depend on sigma
            settings = replace(settings, fixed={"sigma": 1, **settings.fixed})
        return replace(settings, model="closed")
    if is_one_place(inputs):
        return replace(settings, model="nonspatial")
    uses_tags = "telemetry" in held and settings.telemetry != "none"
    return replace(settings, model="telemetry" if uses_tags else "open")


def without_return(settings: Settings) -> Settings:
    if settings.model == "open":
        return replace(settings, model="no_return")
    return replace(settings, fixed={**settings.fixed, "eta": 0})


def with_return(settings: Settings) -> Settings:
    fixed = {name: value for name, value in settings.fixed.items() if name != "eta"}
    return replace(settings, model="open" if settings.model == "no_return" else settings.model, fixed=fixed)


def _key_against_return(settings: Settings, held: dict[str, str]) -> str | None:
    """A key of the user's that needs a model without return."""
    for kind, name in product(("formula", "fixed"), TURNOVER):
        if name in getattr(settings, kind):
            return f"{kind}.{name}"
    if settings.rates == "per_time" and "rates" in held and "deaths" in held and not settings.deaths:
        return "rates=per_time without deaths"
    return None


def _key_about_return(settings: Settings, held: dict[str, str]) -> str | None:
    """A key of the user's that already says how animals return."""
    for kind in ("formula", "fixed"):
        if f"{kind}.eta" in held or "eta" in getattr(settings, kind):
            return f"{kind}.eta"
    if "prior.eta" in held:
        return "prior.eta"
    return held["deaths"] if settings.deaths else None


def _with_times_and_tags(start: Settings, study: Study, held: dict[str, str]) -> Settings:
    """Use the study's times, and its tags unless the model has no return, which a tag could show to be impossible."""
    reports, _ = tag_reports(study)
    allows_return = start.returns and not _key_against_return(start, held)
    if reports and start.model == "open" and allows_return and "telemetry" not in held:
        start = replace(start, model="telemetry")
    if "rates" not in held and not start.closed:
        start = replace(start, rates=implied_rates(study))
    return with_implied_keys(start, study, held)


class SearchPlan:
    """The simplest model of a study, and the questions to ask of it, in order."""

    def __init__(
        self,
        inputs: ModelInputs,
        settings: Settings,
        given: Collection[str],
        columns: Collection[str],
        is_real: bool = False,
    ) -> None:
        """`given` is the keys that the user set, like "centres" and "formula.phi". `columns` are the groups to ask about.

        `is_real` says that the study of `inputs` holds the data and is not a simulation's design.
        Its times and tags are then used.
        """
        parameters = (*inputs.survey.parameters, *RATES, *ENTRY)
        self._defaults = {parameter.name: parameter.formula or "1" for parameter in parameters}
        self.questions: list[Question] = []
        self.held: dict[str, str] = {}
        """The text of each question that the user's keys have answered, and such a key."""
        self.forbids_return: str | None = None
        """Any key that needs a model without return, whatever the data say."""
        settings, held = _held_keys(settings, given)
        self.start = _family(inputs, settings, held)
        self._has_chosen_rates = "rates" in held
        if is_real:
            self.start = _with_times_and_tags(self.start, inputs.study, held)
        self.tags_show_return = is_real and self.start.model == "telemetry" and tags_show_return(inputs.study)
        if not self.start.closed:
            self._start_open(held)
        for question in later_questions(inputs, self.start, columns):
            options = tuple(option for option in question.options if not option.clashes(held))
            if len(options) > 1:
                self.questions.append(replace(question, options=options))
            elif len(question.options) > 1 and question.name != "walk":
                clashing_keys = question.options[1].clashes(held)
                self.held[question.text] = held[clashing_keys[0]]

    def _start_open(self, held: dict[str, str]) -> None:
        """Start an open model with constant rates, and with no return unless the user's keys or the tags settle that."""
        start = self.start
        about_return = _key_about_return(start, held)
        against_return = _key_against_return(start, held)
        if about_return:
            self.held[RETURN] = about_return
        elif against_return:
            self.forbids_return = against_return
            start = without_return(start)
        elif not self.tags_show_return:
            # Where animals return, the rate for a unit of time is survival.
            deaths = start.rates == "per_time" and "deaths" not in held
            keys = {"model": start.model, "fixed": start.fixed, "deaths": deaths}
            self.questions.append(Question("return", RETURN, (Option("no return"), Option("return", keys))))
            start = without_return(start)
        rates = ["phi", "eta", "entry"] if start.has_free_entry else ["phi", "eta"]
        self.start = start.with_formulas({name: "1" for name in rates if f"formula.{name}" not in held})

    @property
    def simplest(self) -> Answers:
        return (0,) * len(self.questions)

    def quick(self, answers: Answers) -> Answers:
        """The same answers, but with the simplest option for each costly question."""
        return tuple(0 if question.costly else answer for question, answer in zip(self.questions, answers, strict=True))

    def settings(self, answers: Answers) -> Settings:
        settings = self.start
        for question, answer in zip(self.questions, answers, strict=True):
            if answer:
                settings = question.options[answer].applied(settings, self._defaults)
        return self._without_unused_keys(settings)

    def _without_unused_keys(self, settings: Settings) -> Settings:
        """Some keys matter only along with others. Where they do not, they are reset, so that no warning names them."""
        if not settings.heterogeneity:
            settings = replace(settings, heterogeneity_points=Settings.heterogeneity_points)
        if settings.telemetry == "none":
            settings = replace(settings, telemetry=Settings.telemetry)
        if not (settings.has_survival or self._has_chosen_rates):
            settings = replace(settings, rates=Settings.rates)
        if settings.returns:
            return settings
        formula = {name: text for name, text in settings.formula.items() if name != "eta"}
        return replace(settings, formula=formula, deaths=self.start.deaths)
