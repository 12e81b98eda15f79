"""Each session's detectors and their usage, as trap files."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from oscr_torch.field.exporting.words import Renaming, number_text, spaced_text
from oscr_torch.study.detector_types import detector_type_of
from oscr_torch.study.study import Study
from oscr_torch.study.surveys import is_by_survey, survey_places, visits_of

LOG_EFFORT = "log_effort"
"""The covariate that carries the effort of a visit, where usage has to be the number of visits."""


@dataclass(frozen=True)
class ExportedTraps:
    texts: list[str]
    """The trap file of each session, or one for all."""
    covariates: list[str]
    detector_type: str
    """As secr names it."""
    is_binomial: bool


def _is_binomial(study: Study) -> bool:
    """Pooled proximity detectors are secr's counts out of a known number of visits."""
    return detector_type_of(study) == "proximity" and not is_by_survey(study)


def survey_numbers(study: Study, table: pd.DataFrame) -> np.ndarray:
    """secr's occasion for each row. Pooled surveys make one, since it is not known which was which."""
    if is_by_survey(study):
        return survey_places(study.effort, table) + 1
    return np.ones(len(table), int)


def usage_rows(study: Study) -> pd.DataFrame:
    """occasion, survey, detector, usage and any log_effort, for each row of the effort."""
    effort = study.effort
    visits = visits_of(effort)
    rows = effort[["occasion", "detector"]].assign(survey=survey_numbers(study, effort), usage=visits)
    if "effort" not in effort:
        return rows
    if not _is_binomial(study):
        return rows.assign(usage=effort["effort"].where(visits > 0, 0))
    worked = (effort["effort"] > 0) & (visits > 0)
    rows[LOG_EFFORT] = np.log((effort["effort"] / visits).where(worked, 1))
    return rows.assign(usage=visits.where(worked, 0))


def _usage_word(usage: float) -> str:
    """secr could take a bare 10 for two occasions, on and then off, so it is written 10.0."""
    word = number_text(usage)
    return f"{word}.0" if word.isdigit() and len(word) > 1 else word


def _session_table(rows: pd.DataFrame, positions: pd.DataFrame, covariates: pd.DataFrame) -> pd.DataFrame:
    """ID, x, y, the usage on each survey, and then any covariates after a slash."""
    usage = rows.pivot(index="detector", columns="survey", values="usage").fillna(0)
    worked = usage.index[usage.sum(axis=1) > 0]
    table = positions[positions.index.isin(worked)].join(usage.map(_usage_word).add_prefix("u"))
    if LOG_EFFORT in rows:
        efforts = rows.set_index("detector")[[LOG_EFFORT]].map(number_text)
        covariates = efforts.join(covariates)
    if len(covariates.columns):
        table["/"] = "/"
        table = pd.concat([table, covariates.loc[table.index]], axis=1)
    return table


def export_traps(
    study: Study, sessions: pd.Series, detector_words: pd.Series, metres: float, renaming: Renaming
) -> ExportedTraps:
    """A session's file lists only the detectors that it used. `metres` is the size of the study's unit of length."""
    detectors = study.detectors.set_index("detector")
    positions = (detectors[["x", "y"]] * metres).map(number_text)
    positions.insert(0, "Detector", detector_words)
    covariates = renaming.covariates(detectors.drop(columns=["x", "y"]), [LOG_EFFORT])
    rows = usage_rows(study)
    by_session = rows.groupby("occasion")
    tables = [_session_table(by_session.get_group(session), positions, covariates) for session in sessions]
    texts = [spaced_text(table) for table in tables]
    columns = list(tables[0].columns)
    return ExportedTraps(
        texts=texts[:1] if len(set(texts)) == 1 else texts,
        covariates=columns[columns.index("/") + 1 :] if "/" in columns else [],
        detector_type="count" if _is_binomial(study) else detector_type_of(study),
        is_binomial=_is_binomial(study),
    )
