"""Analysing a real study."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from itertools import product
from typing import Any

from oscr_torch.api.arguments import as_study, given_keys, shard_folder, split_options, split_sampling, whole
from oscr_torch.choosing.automatic import Choice
from oscr_torch.errors import OscrError, require_choice, require_flag
from oscr_torch.files import Folder, as_path
from oscr_torch.fitting.cost import FITS_OF_AUTO, FITS_OF_INTERVALS, FITS_OF_PAPER, study_seconds
from oscr_torch.hardware import Hardware, Work
from oscr_torch.model.settings import AUTO, MODELS, Settings
from oscr_torch.report.terminal import show_progress
from oscr_torch.results.fit import Fit
from oscr_torch.results.fitter import Fitter, best_alone, load_fit
from oscr_torch.results.profile import profile_intervals
from oscr_torch.results.regridding import settled_study
from oscr_torch.results.selection import Comparison, candidate, compare_as_published, compare_candidates, rank
from oscr_torch.results.sensitivity import can_regrid, grids_beside_posterior, other_grids
from oscr_torch.simulation.bootstrap import bootstrap_intervals
from oscr_torch.simulation.goodness import Check, goodness_of_fit
from oscr_torch.simulation.manifest import require_same_simulator
from oscr_torch.study.frames import Frames
from oscr_torch.study.study import Study

_AUTO_POSTERIOR = (
    "model=auto averages models by AIC, which a posterior does not have. Run it without intervals=posterior, and add that to "
    "the command that it prints."
)


@show_progress()
def fit(
    study: Study | Folder | Frames,
    model: str = "open",
    *,
    intervals: str = "wald",
    interval_parameters: Sequence[str] | None = None,
    replicates: int = 200,
    seed: int = 1,
    resume: Folder | None = None,
    on_fit: Callable[[Fit], object] | None = None,
    **options: Any,
) -> Fit:
    """Fit one model to a study. `model="auto"` chooses the model, within any `options` given.

    `study` is a `Study`, a study folder, or a dict of data frames named as its files, with `info` for study.yaml.
    `options` are the other keys of `oscr fit`: `likelihood`, `centres`, `telemetry`, `formula`, `fixed`, `groups`,
    `detector_type`, `device` and so on. Give `formula` and `fixed` as dicts, like `formula={"phi": "1"}`.
    `replicates` and `seed` serve `intervals="bootstrap"`, which keeps its work in the folder `resume` if one is named.
    `seed`, `chains`, `draws`, `max_draws` and `prior`, like `prior={"sigma": [8, 12]}`, serve `intervals="posterior"`.
    `on_fit` is called with the fit and its Wald intervals before a profile or bootstrap starts, so that you can save it.
    """
    require_choice("intervals", intervals, ("wald", "profile", "bootstrap", "posterior"))
    require_choice("model", model, (*MODELS, AUTO))
    if intervals == "bootstrap" and resume is not None:
        require_same_simulator(as_path(resume))

    def with_intervals(result: Fit) -> Fit:
        if intervals == "wald" or not result.converged:
            return result
        if on_fit is not None:
            on_fit(result)
        if intervals == "profile":
            return profile_intervals(result, interval_parameters)
        with shard_folder(resume) as folder:
            count = whole("replicates", replicates, 20)
            return bootstrap_intervals(result, interval_parameters, count, whole("seed", seed), folder, resources)

    sampling, options = split_sampling(intervals, options)
    options, given = given_keys(options) if model == AUTO else (options | {"model": model}, ())
    settings, resources = split_options(options)
    data = as_study(study, settings.detector_type)
    fits = FITS_OF_AUTO if model == AUTO else FITS_OF_INTERVALS.get(intervals, 1)
    work = Work(lambda: fits * study_seconds(data, settings))
    if model != AUTO:
        fitter = Fitter(data, [settings], resources.engine(work))
        if sampling:
            return fitter.sample(settings, sampling, whole("seed", seed))
        result = fitter.fit(settings)
        settled = settled_study(result)
        if settled is not None:
            result = Fitter(settled, [settings], resources.engine(work)).fit(settings)
        return with_intervals(result)
    if sampling:
        raise OscrError(_AUTO_POSTERIOR)
    choice = Choice(data, settings, given, resources.engine(work))
    result = choice.best_fit()
    settled = settled_study(result)
    if settled is not None:
        choice = Choice(settled, settings, given, resources.engine(work))
        result = choice.best_fit()
    name = "STUDY" if isinstance(study, Study | Mapping) else as_path(study).resolve().name
    return choice.with_average(with_intervals(result), name)


def read_fit(folder: Folder, *, device: str = "auto", kernels: str = "auto") -> Fit:
    """Load a fit that `Fit.save` or `oscr fit` wrote."""
    return load_fit(as_path(folder), Hardware(device, kernels).engine())


@show_progress()
def compare(
    data: Study | Folder | Frames | Sequence[Fit],
    candidates: Sequence[str | Mapping[str, Any]] = (),
    *,
    preset: str | None = None,
    tag_term: str = "tagged",
    **options: Any,
) -> Comparison:
    """Rank models by AIC, and average their sizes. `data` is a study, or a list of fits already made.

    A candidate is a model's name, a dict of `fit`'s arguments, or text like "centres=static formula.phi=1". `options`
    apply to all of them. With no candidates, phi and eta are each tried by occasion and constant.
    `preset="paper"` runs the sequence of Winton, Fay & Skomal's Table 2 instead.
    """
    has_named_fits = isinstance(data, Mapping) and any(isinstance(item, Fit) for item in data.values())
    if has_named_fits or (candidates and isinstance(candidates, Mapping)):
        raise OscrError("Give the fits, or the candidates, as a list without names. In R, use unname(list(...)).")
    if isinstance(data, list | tuple):
        if candidates or preset or not data or not all(isinstance(item, Fit) for item in data):
            raise OscrError("Give either a study with candidates, or a list of fits and nothing else.")
        if any(item.sampling for item in data):
            raise OscrError("A fit with intervals=posterior has no AIC to rank by. Compare fits made without it.")
        return rank(map(best_alone, data))
    study = as_study(data, Settings(detector_type=options.get("detector_type")).detector_type)  # type: ignore[arg-type]
    model = options.pop("model", None) or ("telemetry" if preset and len(study.states) else "open")
    base, resources = split_options(options | {"model": model})
    if preset is not None:
        require_choice("preset", preset, ("paper",))
        if candidates:
            raise OscrError("preset=paper makes its own candidates. Give one or the other.")
        work = Work(lambda: FITS_OF_PAPER * study_seconds(study, base))
        return compare_as_published(study, base, tag_term, resources.engine(work))
    free = [name for name in ("phi", "eta") if name not in base.formula]
    grid = [{"formula": dict(zip(free, texts, strict=True))} for texts in product(("occasion", "1"), repeat=len(free))]
    changes = [candidates] if isinstance(candidates, str) else candidates or grid
    models = [candidate(base, change) for change in changes]
    work = Work(lambda: len(models) * study_seconds(study, base))
    return compare_candidates(study, models, resources.engine(work))


@show_progress()
def check(
    fit: Fit | Folder,
    *,
    replicates: int = 99,
    seed: int = 1,
    sensitivity: bool = True,
    resume: Folder | None = None,
    **options: Any,
) -> Check:
    """Test a fit against data simulated from it, and refit a prepared study over wider buffers and finer cells.

    `replicates=0` skips the tests, whose work is kept in the folder `resume` if one is named.
    """
    _, resources = split_options(options, without=tuple(field.name for field in fields(Settings)))
    count = whole("replicates", replicates)
    if count and resume is not None:
        require_same_simulator(as_path(resume))
    fitted = fit if isinstance(fit, Fit) else load_fit(as_path(fit), resources.engine())
    regrid = require_flag("sensitivity", sensitivity) and can_regrid(fitted)
    if not count and not regrid:
        raise OscrError(
            "replicates=0 leaves nothing to check. Other cells are tried only with sensitivity=true, for a spatial fit to "
            "cells that prepare cut, and not for a mask or cells of your own."
        )
    result = Check()
    if count:
        with shard_folder(resume) as folder:
            result = goodness_of_fit(fitted, count, whole("seed", seed), folder, resources)
    if regrid:
        table, warnings = grids_beside_posterior(fitted) if fitted.sampling else other_grids(best_alone(fitted))
        result = replace(result, sensitivity=table, warnings=(*result.warnings, *warnings))
    return result


def write_report(fit: Fit, path: Folder, *, locations: bool = False) -> None:
    """Write a fit's report: one HTML file that needs no other. `locations=True` adds coordinates and stations' names."""
    from oscr_torch.report.page import write_page

    write_page(fit, as_path(path), require_flag("locations", locations))
