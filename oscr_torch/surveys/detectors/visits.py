"""The visits to each detector, pooled as far as a model allows.

Within one occasion and detector, visits are of the same *kind* if they agree in every covariate that a formula uses, and
at the same *level* if they also had the same effort. Parameters vary by kind, and the likelihood sums over levels. So 300
equal camera nights are one level, as are all the visits of a pooled study.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float, Int
from torch import Tensor

from oscr_torch.errors import OscrError
from oscr_torch.limits import MOST_PAIRS, require_at_most
from oscr_torch.study.study import Study, positions
from oscr_torch.study.surveys import by_survey, survey_list, survey_places, visits_of


def _ranks(within: np.ndarray, values: np.ndarray) -> np.ndarray:
    return pd.Series(values).groupby(within).rank(method="dense").to_numpy(int) - 1


def _without_constant_axes(codes: np.ndarray) -> np.ndarray:
    """A table of codes by occasion, detector and kind, cut to the axes along which it varies. -1 is a blank."""
    for axis in (0, 1):
        highest = codes.max(axis, keepdims=True)
        if ((codes == highest) | (codes < 0)).all():
            codes = highest
    return codes


def _refuse_blanks(rows: pd.DataFrame, names: tuple[str, ...]) -> None:
    for name in names:
        for _, row in rows[rows[name].isna()][:1].iterrows():
            raise OscrError(
                f"effort.csv: {name} is missing for occasion {row['occasion']}, survey {row['survey']}, detector "
                f"{row['detector']}, and a formula uses it. Fill it in."
            )


def kinds_of(study: Study, covariates: tuple[str, ...]) -> np.ndarray:
    """For each row of the effort table."""
    kind, made = np.zeros(len(study.effort), int), visits_of(study.effort).to_numpy() > 0
    if covariates:
        _refuse_blanks(rows := study.effort[made], covariates)
        overall = rows.groupby(list(covariates)).ngroup().to_numpy()
        local = _ranks(rows.groupby(["occasion", "detector"]).ngroup().to_numpy(), overall)
        # Numbers that mean the same at every detector keep the parameters' tables small, unless there are far more of them.
        kind[made] = overall if overall.max() <= 2 * local.max() + 1 else local
    return kind


def _log_effort(study: Study, proportional: bool, offset: float, centre: float | None) -> tuple[np.ndarray, float]:
    """For each row of the effort table; and what was subtracted from all, with effort=power."""
    rows, times = study.effort, visits_of(study.effort).to_numpy()
    if "effort" not in rows:
        return np.zeros(len(rows)), 0.0
    effort = rows["effort"].to_numpy(float)
    if proportional:
        return np.log((effort / times.clip(min=1)).clip(min=1e-100)), 0.0
    logs = np.log(effort + offset)
    if centre is None and not np.ptp(effort[times > 0]):
        return np.zeros(len(rows)), logs[times > 0][0]
    if centre is None:
        pairs = len(study.detectors) * len(survey_list(rows) if by_survey(study) else study.occasions)
        centre = (logs.sum() + (pairs - len(rows)) * np.log(offset)) / pairs  # over all pairs, visited or not
    return logs - centre, centre


@dataclass(frozen=True)
class Distinct:
    """Some surveys, each standing for those of its occasion that are like it."""

    chosen: Int[Tensor, " chosen"]
    """Their places among all (occasion, survey)."""
    number: Int[Tensor, "occasion survey"]
    """Which of the chosen stands for each survey."""

    @classmethod
    def of(cls, keys: list[object], shape: tuple[int, ...], device: torch.device) -> "Distinct":
        """Surveys with equal keys are alike."""
        number, _ = pd.factorize(pd.Series(keys, dtype=object))
        chosen = np.unique(number, return_index=True)[1]
        return cls(torch.tensor(chosen, device=device), torch.tensor(number.reshape(shape), device=device))


def _distinct_surveys(level: np.ndarray, device: torch.device) -> tuple[Distinct, Distinct]:
    """`Visits.patterns` and `Visits.sequels`. Surveys of any occasion are alike if they have nothing to sum."""
    patterns: list[object] = []
    sequels: list[object] = []
    for occasion, table in enumerate(level):
        is_on = (table >= 0).any(0)
        for survey, levels in enumerate(table.T):
            patterns.append((occasion, levels.tobytes()) if is_on[survey] else ())
            sequels.append((occasion, survey) if is_on[survey + 1 :].any() else ())
    return Distinct.of(patterns, level.shape[::2], device), Distinct.of(sequels, level.shape[::2], device)


@dataclass(frozen=True)
class Visits:
    kinds: int
    covariates: dict[str, np.ndarray]
    """By occasion, detector and kind."""
    centre: float
    """What was subtracted from log effort, with effort=power."""
    times: Float[Tensor, "occasion detector level"]
    log_effort: Float[Tensor, "occasion detector level"]
    """Of one visit; or with effort=power, the covariate of beta1."""
    kind: Int[Tensor, "occasion detector level"]
    level: Int[Tensor, "occasion detector survey"]
    """-1 where the detector was off. A pooled study has one survey, which stands for them all."""
    patterns: Distinct
    """Surveys have the same pattern if every detector was at the same level on both."""
    sequels: Distinct
    """Each survey stands for the rest of its occasion."""

    @classmethod
    def of(
        cls,
        study: Study,
        covariates: tuple[str, ...],
        proportional: bool,
        offset: float,
        device: torch.device,
        like: "tuple[Visits, np.ndarray] | None" = None,
    ) -> "Visits":
        """`like` is other visits whose parameters these are to share, and the kind that each row of effort had there."""
        rows, shape = study.effort, (len(study.occasions), len(study.detectors))
        row_kind = like[1] if like else kinds_of(study, covariates)
        kinds = like[0].kinds if like else int(row_kind.max()) + 1
        log_effort, centre = _log_effort(study, proportional, offset, like[0].centre if like else None)
        occasion, detector = (
            positions(rows[name], getattr(study, f"{name}s")[name]) for name in ("occasion", "detector")
        )
        made = visits_of(rows).to_numpy()
        on, survey, row_level = made > 0, np.zeros(len(rows), int), np.zeros(len(rows), int)
        if by_survey(study):
            survey, alike = survey_places(rows, rows), _ranks(0 * occasion, log_effort) * kinds + row_kind
            row_level[on] = _ranks((occasion * shape[1] + detector)[on], alike[on])
        size = int(np.prod(shape)) * (int(survey.max()) + 1)
        require_at_most(
            "detectors times occasions times surveys", size, MOST_PAIRS, "Use longer surveys, or pool them."
        )

        def table(values: np.ndarray, last: np.ndarray, fill: float, chosen: np.ndarray) -> np.ndarray:
            filled = np.full((*shape, last.max() + 1), fill, dtype=values.dtype)
            filled[occasion[chosen], detector[chosen], last[chosen]] = values[chosen]
            return filled

        times = np.zeros((*shape, row_level.max() + 1))
        np.add.at(times, (occasion, detector, row_level), made)
        # The composite likelihood reads the effort of pairs that were not visited.
        no_effort = np.log(offset) - centre if log_effort.any() and not proportional else 0
        efforts = table(log_effort, row_level, no_effort, on if proportional or by_survey(study) else made >= 0)
        level = table(row_level, survey, -1, on)
        by_kind = {}
        for name in () if like else covariates:
            codes, values = pd.factorize(rows[name])
            by_kind[name] = np.append(values.to_numpy(), np.nan)[_without_constant_axes(table(codes, row_kind, -1, on))]
        arrays = (times, efforts, table(row_kind, row_level, 0, on), level)
        return cls(
            kinds,
            by_kind,
            float(centre),
            *(torch.tensor(own, device=device) for own in arrays),
            *_distinct_surveys(level, device),
        )

    def at_levels(self, table: Tensor) -> Tensor:
        """From (..., occasion, detector, kind, response) to the same by level."""
        if table.shape[-2] == 1:
            return table
        shape = (*table.shape[:-4], *self.kind.shape[:2])
        return table.expand(*shape, -1, -1).gather(-2, self.kind[..., None].expand(*shape, -1, table.shape[-1]))

    def on_surveys(self, table: Tensor, level: Tensor) -> Tensor:
        """From (..., occasion, detector, level) to the same for each column of `level`, with 0 where a detector was off."""
        return table.gather(-1, level.clamp(min=0).expand(*table.shape[:-1], -1)) * (level >= 0)

    def by_kind(self, values: Tensor) -> Tensor:
        """Sums over (..., occasion, detector, level), for each kind."""
        return values.new_zeros(*values.shape[:-1], self.kinds).scatter_add(-1, self.kind.expand_as(values), values)


def sum_after(values: Tensor, axis: int) -> Tensor:
    """For each survey, the sum over the later ones."""
    later = values.flip(axis).cumsum(axis).flip(axis).narrow(axis, 1, values.shape[axis] - 1)
    return torch.cat([later, torch.zeros_like(values.narrow(axis, 0, 1))], axis)
