"""The true value of each row of estimates in a simulation."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import expit
from torch import Tensor

from oscr_torch.model.design import Design
from oscr_torch.simulation.process import true_tables, true_values
from oscr_torch.simulation.scenario import Scenario
from oscr_torch.simulation.simulator import Process
from oscr_torch.surveys.kinds import PARAMETERS

_TAG_LABELS = {"untagged": "", "never tagged": "", "before tagging": "", "tagged": " tagged", "ever tagged": " tagged"}


def pooled(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The truth for a model that does not tell groups (axis 0) apart: they count by their sizes."""
    return np.average(values, axis=0, weights=sizes if sizes.any() else None)


def _sighting_rates(by_response: Mapping[str, Tensor], scenario: Scenario) -> dict[str, np.ndarray]:
    """beta0 and g0, for a naive animal and for each label of experience that a model may have."""
    naive, *learnt = (table[0].cpu().numpy() for table in by_response.values())
    elsewhere = learnt[0] if "b" in scenario.responses else naive
    rates = {"": naive, " naive": naive, " experienced elsewhere": elsewhere, " experienced": (naive, *learnt)[-1]}
    return {
        name + label: link(own) for label, own in rates.items() for name, link in (("beta0", np.copy), ("g0", expit))
    }


class Truth:
    def __init__(self, scenario: Scenario, process: Process, design: Design) -> None:
        self._groups = scenario.by_group()
        self._occasions, self._platforms = design.occasions, list(design.study.detectors["detector"])
        values = true_values(scenario, design.study)
        values["N"] = values["N_super"][:, None] * process.population.presence()[0].cpu().numpy()
        values["kappa" if scenario.centres == "walk" else "tau"][:] = np.nan
        self._values, self._survey_effects = values, scenario.survey_effects or {}
        self._declared = PARAMETERS | {own.name: own for own in process.survey.parameters}
        if "beta0" in (tables := true_tables(scenario, design.study, process.survey, values)):
            values |= _sighting_rates(process.survey.reported("beta0", tables["beta0"]), scenario)

    def _over_groups(self, values: np.ndarray, group: str, is_size: bool) -> np.ndarray:
        if group:
            return values[list(self._groups).index(group)]
        return values.sum(0) if is_size else pooled(values, self._values["N_super"])

    def _coefficient(self, name: str) -> float:
        parameter, term = name.split(":", 1)
        if term in ("tagged", "ever_tagged"):
            return float(self._over_groups(self._values[f"tag_effect_{parameter}"], "", False))
        if parameter == "beta0" and term in self._survey_effects:
            return float(self._survey_effects[term])
        if parameter == "beta0":
            return float(self._over_groups(self._values[term], "", False))
        given = [own["density" if own[parameter] is None else parameter] or {} for own in self._groups.values()]
        effects = [sum(own[key] for key in own if key.replace(" ", "") == term.replace(" ", "")) for own in given]
        return float(self._over_groups(np.array(effects), "", False))

    def _row(self, parameter: str, occasion: str, label: str, values: Mapping[str, np.ndarray]) -> np.ndarray | float:
        if ":" in parameter:
            return self._coefficient(parameter)
        group, _, tag = label.rpartition(", ")
        declared = self._declared.get(parameter)
        if tag in ("naive", "experienced elsewhere", "experienced"):
            parameter, label = f"{parameter} {tag}" if f"{parameter} {tag}" in values else parameter, group
        if declared and "status" in declared.axes and tag in _TAG_LABELS:
            with_tag = parameter + _TAG_LABELS[tag]
            parameter, label = with_tag if with_tag in values else parameter, group
        if declared and declared.by_platform:
            if tag not in self._platforms:
                return self._over_groups(values[parameter], label, False).mean()
            return self._over_groups(values[parameter], group, False)[self._platforms.index(tag)]
        value = self._over_groups(values[parameter], label, parameter[0] in "NM")
        if occasion:
            return value[self._occasions.index(occasion) - parameter.startswith("eta")]
        return value if parameter == "N_super_realised" else value.mean()

    def table(self, labels: pd.DataFrame, present: np.ndarray, n_super: np.ndarray) -> np.ndarray:
        """(replicate, row), given the realised sizes by replicate and group (and occasion).

        A constant estimate of something that varies by occasion or group is set against its mean.
        """
        values = self._values | {"N_realised": present.transpose(1, 2, 0), "N_super_realised": n_super.T}
        rows = labels[["parameter", "occasion", "group"]].itertuples(index=False)
        return np.stack(
            [np.broadcast_to(self._row(name, time, group, values), len(present)) for name, time, group in rows], 1
        )
