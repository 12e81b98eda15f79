"""Planning a survey."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from oscr_torch.api.arguments import shard_folder, split_options, whole
from oscr_torch.errors import OscrError
from oscr_torch.files import Folder, as_path, write_csv
from oscr_torch.hardware import idle_engine
from oscr_torch.model.settings import Settings
from oscr_torch.planning import chances
from oscr_torch.planning.goal import Goal
from oscr_torch.planning.kinds import planner_of
from oscr_torch.planning.models import is_one_site
from oscr_torch.planning.plans import checked_costs
from oscr_torch.planning.population import Imagined, Piloted
from oscr_torch.planning.search import Designs, search_designs
from oscr_torch.presets import read_preset
from oscr_torch.report.failures import dispensable
from oscr_torch.report.terminal import show_progress
from oscr_torch.results.fit import Fit
from oscr_torch.results.fitter import load_fit
from oscr_torch.simulation.fitted import Fitted
from oscr_torch.simulation.scenario import Scenario
from oscr_torch.study.folder import read_study

Values = float | Sequence[float] | None


def _imagined(truth: Scenario) -> Imagined:
    study = read_study(truth.design)
    if len(study.cells) == 1 and not len(study.transects) and not is_one_site(study):
        raise OscrError("The design has one cell, and detectors away from its centre. Add cells, or move them there.")
    if truth.shares() is not None:
        raise OscrError(
            "design takes one share of transients, like scenario.transients=0.5. To try several, use "
            "-m scenario.transients=0.2,0.5."
        )
    if truth.tags is not None or truth.tag_probability not in (0, Scenario().tag_probability):
        raise OscrError("Tagging is part of the design. Give tag_probability or tags without `scenario.` in front.")
    return Imagined(study, truth)


def _source(
    scenario: str | Mapping[str, Any] | None, pilot: Fit | Folder | None
) -> tuple[Imagined | Piloted, Fit | None]:
    """The population, and any fit that it comes from."""
    truth = Scenario.of(read_preset(scenario)["scenario"] if isinstance(scenario, str) else scenario)
    if pilot is None:
        return _imagined(truth), None
    if truth != Scenario():
        raise OscrError("Give either a scenario or a pilot, and not both.")
    fit = pilot if isinstance(pilot, Fit) else load_fit(as_path(pilot), idle_engine())
    if fit._optimum.model.random_terms:
        raise OscrError("design judges fits of maximum likelihood, which have no random(). Fit the pilot without it.")
    return Piloted(Fitted.of(fit)), fit


def _model_keys(scenario: str | Mapping[str, Any] | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those that were given, over any of a preset's."""
    names, preset = [own.name for own in fields(Settings)], read_preset(scenario) if isinstance(scenario, str) else {}
    keys = {name: value for name, value in {**preset, **given}.items() if name in names}
    both = [name for name in keys if all(isinstance(own.get(name), Mapping) for own in (preset, given))]
    return keys | {name: {**preset[name], **given[name]} for name in both}


@show_progress()
def design(
    scenario: str | Mapping[str, Any] | None = None,
    *,
    pilot: Fit | Folder | None = None,
    tag_probability: Values = None,
    tags: Values = None,
    trips: Values = None,
    km: Values = None,
    occasions: Values = None,
    spacing: Values = None,
    platforms: str | Sequence[str] | None = None,
    cost: Mapping[str, float | Mapping[str, float]] | None = None,
    target_cv: float = 0.03,
    target_parameter: str = "N_super",
    trend: float | None = None,
    shortlist: int | str | None = None,
    replicates: int = 200,
    pilot_draws: int = 40,
    seed: int = 1,
    out: Folder | None = None,
    **options: Any,
) -> Designs:
    """Compare survey designs for a scenario, or for the population that a pilot study's fit estimates.

    The arguments are the keys of `oscr design`. With `out`, the table, figures and TensorBoard events are kept there, and a
    second call resumes.
    """
    source, fit = _source(scenario, pilot)
    given = {key: value for key, value in options.items() if value is not None}
    _, resources = split_options(given)
    settings = source.settings_with(_model_keys(scenario, given))
    if isinstance(source, Imagined) and source.scenario.tag_probability == 0 and tags is tag_probability is None:
        tag_probability = 0
    tagging, lines = {"tag_probability": tag_probability, "tags": tags}, {"spacing": spacing, "platforms": platforms}
    grid = {**tagging, "trips": trips, "km": km, "occasions": occasions, **lines}
    study = source.design if isinstance(source, Imagined) else source.fitted.study
    planner = planner_of(study)
    goal = Goal(target_parameter, target_cv, trend, checked_costs(cost, planner.platforms(study)))
    shortlist = planner.USUAL_SHORTLIST if shortlist is None else shortlist
    seed, pilot_draws = whole("seed", seed), whole("pilot_draws", pilot_draws)
    doubts, draws = [], []
    if fit is not None:
        draws = chances.pilot_draws(fit, pilot_draws, seed)
        doubts = [*(f"Pilot: {warning}" for warning in fit.warnings), *(chances.draw_cautions(fit) if draws else ())]
    counts = (None if shortlist == "all" else whole("shortlist", shortlist), whole("replicates", replicates, 2))
    with shard_folder(out) as folder:
        result = search_designs(source, doubts, settings, grid, goal, *counts, seed, folder, resources, draws)
    if out is not None:
        write_csv(result.table, as_path(out) / "designs.csv", digits=7)
        with dispensable("Part of the report"):
            from oscr_torch.report.designs import report_designs

            report_designs(result, as_path(out))
    return result
