"""What a reader of a fit has to be told, in plain words."""

from collections.abc import Iterable, Iterator

import pandas as pd

from oscr_torch.fitting.data_sets import DataSets
from oscr_torch.fitting.maximise import Outcome
from oscr_torch.likelihood.data import UNKNOWN, Histories
from oscr_torch.model.design import seen_animals
from oscr_torch.model.model import Model
from oscr_torch.plurals import counted
from oscr_torch.results.assumption_warnings import heterogeneity_warnings, rejections
from oscr_torch.results.estimates import Inference
from oscr_torch.results.far_moves import far_move_warnings
from oscr_torch.results.movement import Movement
from oscr_torch.results.note_warnings import note_warnings, simpler_model
from oscr_torch.results.unsurveyed import unsurveyed_warnings
from oscr_torch.study.shapes import cell_spacing
from oscr_torch.study.study import Study, length_text


def _coarse_cells(study: Study, name: str, estimates: pd.DataFrame) -> Iterator[str]:
    sigma = estimates["estimate"][estimates["parameter"] == name].min()
    spacing = cell_spacing(study.cells, 0.9)  # not the median, which cells clipped by a coast pull down
    if spacing > sigma:
        yield (
            f"The cells are coarse: their centres are {length_text(study, spacing)} apart, more than {name} "
            f"({length_text(study, sigma)}). Use smaller cells, and see whether the estimates move."
        )


def _tags(model: Model, histories: Histories) -> Iterator[str]:
    study, terms = model.design.study, model.tag_terms
    if model.form.telemetry:
        used = int((model.form.usable_states(histories).known != UNKNOWN).sum())
        if left_out := len(study.states) - used:
            never = study.states[~study.states["individual"].isin(study.encounters["individual"])]
            yield (
                f"{left_out} of {counted(len(study.states), 'known state')} {'was' if left_out == 1 else 'were'} left out, "
                f"as the survey did not sample {'it' if left_out == 1 else 'them'}: "
                f"{len(never)} of {counted(never['individual'].nunique(), 'animal')} never seen, and "
                f"{left_out - len(never)} from before an animal's first sighting{' or after its loss' * model.form.losses}."
            )
    if terms or model.form.imperfect:
        animals = seen_animals(study)
        stated = animals["individual"][animals["tagged"].notna()] if "tagged" in animals else []
        if guessed := len(set(study.states["individual"]) & set(animals["individual"]) - set(stated)):
            yield (
                f"{counted(guessed, 'animal has', 'animals have')} known states but no tagging occasion, so the first known "
                "state was taken as it. "
                "Give a tagged column in individuals.csv to be exact."
            )
    if "ever_tagged" in terms:
        yield (
            "ever_tagged finds an effect even where there is none, because animals that stay are the ones that get "
            "tagged. Use tagged, which starts at the tagging occasion."
        )
    if terms and not (model.form.composite or model.form.cjs):
        yield "With a tag effect, N is the number expected had no animal been tagged. N_realised is the number there."


def fit_warnings(
    uncertainty: Inference,
    data: DataSets,
    estimates: pd.DataFrame,
    centre_test: dict | None,
    p_values: dict[str, float],
    movement: Movement | None,
    of_sampling: Iterable[str] = (),
) -> Iterator[str]:
    """`movement` is None for a model without space."""
    optimum, model, histories = uncertainty.optimum, uncertainty.model, data.histories
    if int(optimum.outcome) == Outcome.NOT_MIXED:
        yield "The draws do not yet stand for the posterior, so do not use these estimates. The next warnings say why."
    elif not optimum.converged.all():
        yield (
            f"The fit did not converge ({Outcome(int(optimum.outcome)).label}), so do not use its estimates. "
            f"{simpler_model(model)}"
        )
    yield from of_sampling
    if movement is not None:
        yield from far_move_warnings(model)
        yield from movement.warnings()
        estimates = movement.measured(estimates)
    yield from rejections(model, centre_test, p_values)
    yield from heterogeneity_warnings(uncertainty, data)
    if model.form.composite:
        yield (
            "likelihood=composite reproduces the published method. It uses the sightings twice, so its N_super is biased "
            "and its standard errors are only nominal. Prefer likelihood=full."
        )
    yield from model.survey.warnings(model.design.study, model.settings, estimates)
    if model.settings.spatial:
        yield from model.detection(optimum.x).warnings(model.centres(optimum.x, histories), histories)
        yield from _coarse_cells(model.design.study, model.survey.range_name, estimates)
    if unknown := int((histories.groups.sum(-1) > 1).sum()):
        yield (
            f"{counted(unknown, 'animal is', 'animals are')} of unknown {', '.join(model.design.groups.recorded)}. "
            "The fit assumes that every group is equally likely to have this recorded."
        )
    if model.form.losses and not (model.form.closed or model.form.cjs):
        yield "N is the number expected had no animal been lost on capture. N_realised is the number there."
    if model.form.closed and not model.has_free_sizes and (histories.lost < len(model.design.occasions) - 1).any():
        yield "The closed model takes each occasion alone, so formula.N does not allow for animals lost in earlier ones."
    if model.settings.rates == "per_time" and (model.step_lengths == 1).all():
        yield "rates=per_time changes nothing, as every step is one unit long. Give each occasion's time in occasions.csv."
    yield from _tags(model, histories)
    yield from unsurveyed_warnings(model)
    yield from note_warnings(model, estimates)
    yield from model.notes
    yield from model.design.study.notes
