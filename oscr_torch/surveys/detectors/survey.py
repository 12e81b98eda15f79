"""A study of detectors as tensors, and values of its parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from oscr_torch.likelihood.batches import Shared
from oscr_torch.likelihood.data import Cells, Histories
from oscr_torch.likelihood.engine import Engine
from oscr_torch.likelihood.record_packing import Terms
from oscr_torch.likelihood.records import Records
from oscr_torch.limits import MOST_PAIRS, require_at_most, require_small_enough
from oscr_torch.study.shapes import cell_spacing, nearest_distances
from oscr_torch.study.study import Study, by_occasion
from oscr_torch.surveys.detectors.likelihood import AllPairs, Array, NearPairs, log_curve
from oscr_torch.surveys.detectors.parameters import PARAMETERS
from oscr_torch.surveys.detectors.simulation import visits
from oscr_torch.surveys.protocol import (
    Detection,
    Encounters,
    Survey,
    Tables,
    Whereabouts,
    as_tensor,
    common_fields,
    with_detector_axes,
)

if TYPE_CHECKING:
    from oscr_torch.model.settings import Settings


@dataclass(frozen=True)
class Detectors(Survey):
    log_effort: Float[Tensor, "occasion detector"]
    """Centred over all pairs, visited or not."""
    array: Array

    parameters = PARAMETERS
    range_name, rate_name = "sigma", "beta0"
    scenario_keys = ("effort_scale",)
    models = ("telemetry", "open", "no_return", "nonspatial", "closed")
    has_buffer = True
    needs = "encounters.csv, with individual, occasion, detector and count"

    @classmethod
    def of(
        cls, study: Study, settings: "Settings", engine: Engine, truth: Mapping[str, np.ndarray] | None = None
    ) -> Self:
        require_small_enough(study)
        surveys, cells, _ = common_fields(study, engine)
        log_effort = np.zeros(surveys.shape)
        if "effort" in study.effort:
            effort = by_occasion(study, study.effort, "detector", "effort", 0)
            if np.ptp(effort[surveys.cpu().numpy() > 0]) > 0:
                log_effort = np.log(effort + settings.effort_offset)
        array = Array(as_tensor(study.detectors[["x", "y"]], engine.device), surveys, cells)
        return cls(surveys, cells, engine, as_tensor(log_effort - log_effort.mean(), engine.device), array)

    @classmethod
    def settle(cls, study: Study, settings: "Settings") -> tuple["Settings", list[str]]:
        if not settings.detection and settings.quadrature == 1:
            return replace(settings, detection=None), []
        ignored = "detection and quadrature are for line transects, and were ignored."
        return replace(settings, detection=None, quadrature=1.0), [ignored]

    @classmethod
    def encounter_columns(cls, study: Study) -> tuple[pd.DataFrame, tuple[np.ndarray, ...]]:
        return study.encounters, ()

    @classmethod
    def warnings(cls, study: Study, settings: "Settings", sigma: pd.Series) -> Iterator[str]:
        cells, detectors = (table[["x", "y"]].to_numpy() for table in (study.cells, study.detectors))
        reach = nearest_distances(cells, detectors).max() + cell_spacing(study.cells, 0.9) / 2
        if reach < 3 * sigma.max():
            yield (
                f"The buffer is small: the cells reach {reach:.3g} from the detectors, {reach / sigma.max():.1f} times sigma "
                f"({sigma.max():.3g}). Unless the habitat ends there, animals centred farther out can be seen, and the estimates "
                "depend on the buffer. Widen it to 3 or 4 times sigma."
            )

    @classmethod
    def facts(cls, study: Study) -> dict[str, int]:
        return {"detectors": len(study.detectors)}

    def for_model(self, settings: "Settings", prefix: str = "") -> Self:
        """Without space, every detector is at the centre of a single cell."""
        if settings.spatial:
            return self
        cells = Cells(self.cells.xy.new_zeros(1, 2), self.cells.area.sum()[None])
        return replace(self, cells=cells, array=Array(torch.zeros_like(self.array.xy), self.surveys, cells))

    def detection(self, tables: Tables, groups: int) -> "AtDetectors":
        log_rate = with_detector_axes(tables["beta0"])
        if "beta1" in tables:
            log_rate = log_rate.addcmul(with_detector_axes(tables["beta1"]), self.log_effort)
        sigma = with_detector_axes(tables["sigma"]) if "sigma" in tables else log_rate.new_ones(len(log_rate), 1, 1, 1)
        return AtDetectors(tables["density"], sigma, log_rate.expand(-1, groups, *self.surveys.shape), self)

    def left_out(self, name: str, fixed: bool, bases: Mapping[str, np.ndarray]) -> list[str] | None:
        if name != "beta1":
            return None
        if not self.log_effort.any():
            return ["fixed.beta1 was ignored: effort does not vary, so there is no beta1."] * fixed
        visited, basis = self.surveys.cpu().numpy() > 0, bases["beta0"][:, 0]
        effort, basis = (
            self.log_effort.cpu().numpy()[visited],
            np.broadcast_to(basis, (len(basis), *visited.shape))[:, visited].T,
        )
        if not fixed and np.allclose(basis @ np.linalg.lstsq(basis, effort)[0], effort, atol=1e-8):
            return ["formula.beta0 already spans the effect of effort, so beta1 is dropped."]
        return None

    def reported(self, name: str, table: Tensor) -> dict[str, Tensor]:
        """Where detectors differ, their mean over visits."""
        weight = ((self.surveys > 0).to(table.dtype) + 1e-12).sum_to_size(table.shape[2:])
        return {"": (table * weight).sum(-1) / weight.sum(-1)}

    def terms(self, histories: Histories) -> Terms:
        row, count = histories.occasion * len(self.array.xy) + histories.detector, histories.count
        log_factorial = torch.arange(
            1, int(self.surveys.max()) + 2, dtype=self.surveys.dtype, device=row.device
        ).lgamma()
        surveys = self.surveys.long().take(row)
        log_choose = log_factorial.take(surveys) - log_factorial.take(count) - log_factorial.take(surveys - count)
        return Terms(histories.animal, histories.occasion, row, count, log_choose.sum(1))

    def columns(self, records: Records) -> Tensor:
        return records.row % len(self.array.xy)

    def positions(self, histories: Histories) -> Tensor:
        return (self.array.xy - self.cells.xy[0])[histories.detector]

    def rate_on_link_scale(self, rate: Tensor) -> Tensor:
        return rate.clamp(1e-9, 2).log()

    @property
    def watch_numbers(self) -> int:
        occasions, detectors = self.surveys.shape
        # The kernels make each row as they come to it, and PyTorch makes all at once.
        curves = detectors * (1 if self.engine.fused else occasions) * self.shares_rows(1, 1)
        return 8 * ((curves + occasions) * len(self.cells) + occasions * detectors)

    def shares_rows(self, groups: int, ranges: int) -> bool:
        occasions, detectors = self.surveys.shape
        curves = groups * detectors * (ranges if self.engine.fused else occasions)
        return len(self.cells) == 1 or 8 * curves * len(self.cells) <= self.engine.room

    @property
    def draws(self) -> int:
        pairs = len(self.cells) * len(self.array.xy)
        require_at_most(
            "to be simulated, cells times detectors", pairs, MOST_PAIRS, "Use larger cells, or merge detectors."
        )
        return len(self.array.xy)


@dataclass(frozen=True)
class AtDetectors(Detection):
    log_rate: Float[Tensor, "batch group occasion detector"]
    """beta0 + beta1 * effort: the log hazard of a survey at the activity centre."""
    survey: Shared[Detectors]

    def watch(self) -> AllPairs | NearPairs:
        pairs = AllPairs if self.survey.shares_rows(self.log_rate.shape[1], self.sigma.shape[2]) else NearPairs
        return pairs.of(self.log_density, self.log_rate, self.sigma, self.survey.array)

    def simulate(self, occasion: int, present: Whereabouts) -> Encounters:
        sigma = self.sigma.expand(-1, -1, self.log_rate.shape[2], -1)[0, :, occasion]
        curve = log_curve(sigma, self.survey.array.distance2).clamp(min=-200).exp()
        hazard = self.log_rate[0, :, occasion, :, None].exp() * curve
        return visits(hazard.mT, self.survey.surveys[occasion], present)


SURVEY = Detectors
