"""Values of the parameters of detection at detectors, and the hazards that they give."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor
from torch.nn.functional import pad, softplus

from oscr_torch._support.warnings import CodedWarning
from oscr_torch.likelihood.batches import Shared
from oscr_torch.likelihood.plain.data import Histories
from oscr_torch.likelihood.plain.records import log_expm1
from oscr_torch.model.surveys.detectors import simulation
from oscr_torch.model.surveys.detectors.curves import Curve, chance_of_any
from oscr_torch.model.surveys.detectors.likelihood import DetectorLikelihood, Hazards
from oscr_torch.model.surveys.detectors.options import DetectorOptions
from oscr_torch.model.surveys.detectors.tensors import DetectorTensors
from oscr_torch.model.surveys.detectors.terms import FactorRows
from oscr_torch.model.surveys.protocol import Detection, Encounters, PresentAnimals, Survey
from oscr_torch.study.detector_types import MIN_EXPECTED_COINCIDENCES

_MOST_WORK = 10**8
"""A warning is not worth more operations than this."""
_ROUNDING = 1e-8
_BASIC_PARAMETERS = ("beta0", "beta1", "sigma", "shape")


def as_beta0(log_hazard: Tensor, options: DetectorOptions) -> Tensor:
    """The beta0 that gives this log hazard at the activity centre. On the probability scale, that is the logit of g0."""
    return log_expm1(log_hazard) if options.probability_scale else log_hazard


@dataclass(frozen=True, kw_only=True)
class DetectionAtDetectors(Detection):
    """It has a field for each parameter, which is None in a model without that parameter.

    These tables, and the inherited `sigma`, hold natural values, with the axes (batch, group, occasion, detector, kind,
    response). An axis has length 1 where the values do not vary along it.
    """

    groups: int
    classes: int = 1
    """So many of the groups in succession are the classes of one, and differ only in `individual_effect`."""
    survey: Shared[DetectorTensors]
    beta0: Tensor
    beta1: Tensor | None = None
    shape: Tensor | None = None
    individual_effect: Tensor | None = None

    # A parameter that changes beta0 or sigma does so in one of these two. The likelihood, the simulator, the true
    # values and the design of surveys all read them here.

    @property
    def net_beta0(self) -> Tensor:
        """beta0, with the effects of any further parameters."""
        return self.beta0

    @property
    def net_sigma(self) -> Tensor:
        """sigma, with the effects of any further parameters."""
        return self.sigma

    def _log_rate(self) -> Tensor:
        """The log of what multiplies the curve, to give the hazard of one visit.

        Its axes have the level of visit in place of the kind. `visits.at_levels` turns a parameter's table into that.
        """
        visits = self.survey.rows.visits
        options = self.survey.rows.options
        if options.probability_scale:  # beta0 is then a part of the curve
            log_rate = torch.zeros_like(self.beta0[:, :1, :1, :1, :1, :1])
        else:
            log_rate = visits.at_levels(self.net_beta0)
        log_effort = visits.log_effort[..., None]
        if options.proportional and visits.has_effort:
            log_rate = log_rate + log_effort
        elif self.beta1 is not None and not options.proportional:
            log_rate = log_rate.addcmul(self.beta1, log_effort)
        return log_rate

    @cached_property
    def hazards(self) -> Hazards:
        """The hazard of each visit, as a rate times a curve. Fits and simulations both start from this."""
        rows = self.survey.rows
        logit_g0 = self.net_beta0 if rows.options.probability_scale else None
        curve = Curve(rows.options.curve, self.net_sigma, self.shape, logit_g0)
        log_rate = self._log_rate()
        if self.individual_effect is not None and rows.options.on_odds:
            # An effect on the odds is no multiple of the hazard, so the curve takes in the rate too.
            curve = curve.map(rows.visits.at_levels)
            curve = replace(curve, log_rate=log_rate, individual_effect=self.individual_effect)
            log_rate = self.beta0.new_zeros(())
        elif self.individual_effect is not None:
            log_rate = log_rate + self.individual_effect
        log_rate = log_rate.expand(len(self.beta0), self.groups, *rows.blocks["sighting"])
        return Hazards(log_rate, curve, self.survey.array, rows)

    @property
    def _all_pairs(self) -> bool:
        """Whether there is room to hold the curves of all detectors over all cells."""
        return self.survey.shares_rows(self.groups, self.classes, sigma_count=self.net_sigma.shape[2])

    def likelihood(self) -> DetectorLikelihood:
        return DetectorLikelihood.of(
            self.log_density, self.hazards, self._all_pairs, self.classes, self.survey.engine.room
        )

    def simulate(self, occasion: int, present: PresentAnimals) -> Encounters:
        survey = self.survey
        simulate_piece = partial(simulation.pooled, self.hazards, occasion)
        if survey.by_survey:
            simulate_piece = partial(simulation.survey_by_survey, self.hazards, occasion, loss=survey.loss)
        blocks = self.hazards.blocks(occasion, self._all_pairs, present.individual_multiplier)
        return simulation.in_pieces(simulate_piece, present, blocks, survey)

    # The true values of a simulation, as a fitted model would express them.

    @property
    def effort_exponent(self) -> Tensor:
        """The hazard is proportional to this power of effort."""
        zero = self.beta0.new_zeros([1] * self.beta0.ndim)
        if self.survey.rows.options.proportional:
            return zero + 1
        return zero if self.beta1 is None else self.beta1

    def beta0_and_beta1(self, fitted: FactorRows) -> dict[str, Tensor]:
        """The beta0 and beta1 that give the true hazards in a model with these rows, or NaN if none do."""
        true = self.survey.rows
        is_on = true.visits.level >= 0
        true_logs = true.visits.on_surveys(true.visits.log_effort)[is_on]
        fitted_logs = fitted.visits.on_surveys(fitted.visits.log_effort)[is_on]
        exponent = self.effort_exponent
        fitted_exponent = torch.ones_like(exponent) if fitted.options.proportional else exponent

        # beta0 takes up what the model's term for effort leaves of the true one, if that is the same on every survey.
        shift = exponent * true_logs.mean() - fitted_exponent * fitted_logs.mean()
        covariance = torch.stack([true_logs, fitted_logs]).cov(correction=0)
        exponents = torch.stack([exponent, -fitted_exponent], -1)
        variance_left = ((exponents @ covariance) * exponents).sum(-1)
        is_exact = variance_left < _ROUNDING

        log_hazard = softplus(self.net_beta0).log() if true.options.probability_scale else self.net_beta0
        beta0 = as_beta0(log_hazard + shift, fitted.options)
        beta1 = exponent.where(is_exact, torch.nan).expand(-1, self.groups, -1, -1, -1, -1)
        return {"beta0": beta0.where(is_exact, torch.nan), "beta1": beta1}

    def as_seen_by(self, fitted: Survey, parameters: Collection[str]) -> dict[str, np.ndarray]:
        """Each value is also given for each response of the fitted model, under a name like "g0, naive"."""
        fitted_rows = cast(DetectorTensors, fitted).rows
        true_responses = self.survey.rows.options.matching(fitted_rows.options)
        shape = torch.full_like(self.sigma, torch.nan) if self.shape is None else self.shape
        # Where the model has a term for a further parameter, its beta0 and sigma must not take up that effect too.
        further = [name for name in parameters if name not in _BASIC_PARAMETERS and hasattr(self, name)]
        basic = replace(self, **dict.fromkeys(further))  # type: ignore[arg-type]
        tables = basic.beta0_and_beta1(fitted_rows) | {"sigma": basic.net_sigma, "shape": shape}
        values = {}
        for name, table in tables.items():
            by_response = [mean[0].cpu().numpy() for mean in self.survey.reported(name, table).values()]
            values[name] = by_response[0]
            for label, response in zip(fitted_rows.options.responses, true_responses, strict=True):
                values[f"{name}, {label}"] = by_response[min(response, len(by_response) - 1)]
        g0 = {name.replace("beta0", "g0"): expit(value) for name, value in values.items() if "beta0" in name}
        return values | g0

    # Signs that traps have been fitted as proximity detectors.

    def discrepancies(self, centres: Tensor, histories: Histories) -> dict[str, tuple[Tensor, Tensor]]:
        """How often an animal is at two or more detectors on one survey, which in traps it never is."""
        if not self.survey.by_survey or self.survey.rows.options.detector_type == "multi":
            return {}
        hazards = self.hazards
        occasions = centres.shape[2]
        expected = centres.new_zeros(len(centres))
        for occasion in range(occasions):
            for block in hazards.blocks(occasion, self._all_pairs):
                animals = centres[:, :, occasion] if block is None else centres[:, :, occasion, block.cells]
                for repeats, _, hazard in hazards.of_patterns(occasion, block):
                    total = hazard.sum(2)
                    missed_elsewhere = (hazard - total[:, :, None]).exp()
                    at_exactly_one = (missed_elsewhere * chance_of_any(hazard)).sum(2)
                    at_several = chance_of_any(total) - at_exactly_one
                    expected += repeats * (animals * at_several).sum((1, 2))

        surveys = hazards.rows.visits.level.shape[2]
        animal_and_survey = (histories.animal * occasions + histories.occasion) * surveys + histories.details[0]
        in_order = animal_and_survey.masked_fill(histories.count == 0, -1).sort().values
        is_repeat = (in_order[:, 1:] == in_order[:, :-1]) & (in_order[:, 1:] >= 0)
        is_further_repeat = is_repeat[:, 1:] & is_repeat[:, :-1]  # a third detector is not another case
        observed = is_repeat.sum(1) - is_further_repeat.sum(1)
        return {"same_survey": (observed[:, None].double(), expected[:, None])}

    def _expected_with_excess(self, occasion: int, centres: Tensor) -> float:
        """In a pooled study, the expected number of animals with more sightings than the occasion has surveys."""
        ((_, on, hazard),) = self.hazards.of_patterns(occasion)
        surveys = self.survey.surveys[occasion].long()
        # P(0, 1, ... sightings so far | centre), up to the number of surveys.
        chances = pad(torch.ones_like(centres[..., None]), (0, int(surveys.max())))
        for seen, visits in zip(chance_of_any(hazard).unbind(2), surveys[on].tolist(), strict=True):
            for _ in range(visits):
                chances = chances.lerp(pad(chances, (1, -1)), seen[..., None])
        return float((centres * (1 - chances.sum(-1))).sum())

    def warnings(self, centres: Tensor, histories: Histories) -> list[CodedWarning]:
        """Pooling hides who was where on one survey, but an animal in traps still has no more captures than surveys."""
        survey = self.survey
        if survey.by_survey or survey.rows.options.detector_type != "proximity":
            return []
        most_surveys = survey.surveys.amax(1)
        work = float(survey.surveys.sum(1) @ (most_surveys + 1)) * centres[0, :, 0].numel()
        if work > _MOST_WORK or (histories.sightings > most_surveys).any():
            return []
        expected = sum(self._expected_with_excess(t, centres[:, :, t]) for t in range(len(most_surveys)))
        if not expected >= MIN_EXPECTED_COINCIDENCES:
            return []
        text = (
            f"No animal has more sightings in an occasion than it has surveys, where this model expects {expected:.0f} such "
            "animals. If a detector holds an animal, or each is recorded only once a survey, this fit counts too many. "
            "Prepare the study again, with detector_type=multi."
        )
        return [CodedWarning("may_be_traps", text)]
