"""A plan for a survey, the grid of plans to compare, and what each costs."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from oscr_torch.errors import OscrError, require_choice, require_number
from oscr_torch.simulation.effort import scale_effort, trips_made
from oscr_torch.study.study import Study

MOST_PLANS = 2000
COSTS = {"tag": 500.0, "trip": 1000.0, "km": 5.0, "occasion": 0.0}
"""Invented, and only there so that the command runs without arguments."""
_USUAL_TAGGING = (0.0, 0.1, 0.25, 0.5)
_LIMITS = {"tag_probability": (0, 1), "tags": (0, 1e7), "trips": (0.01, 1e4), "km": (1e-9, 1e6), "occasions": (1, 500)}


@dataclass(frozen=True)
class Plan:
    """One of `tag_probability` and `tags` is None."""

    tag_probability: float | None
    tags: int | None
    trips: float
    """In the average occasion."""
    km: float | None
    """Of the average trip. None where the design records no effort."""
    occasions: int

    @property
    def label(self) -> str:
        return ",".join(f"{name}={value:.10g}" for name, value in asdict(self).items() if value is not None)

    def cost(self, costs: Mapping[str, float], tagged: float) -> float:
        """A budget of tags is paid for whether or not all are used."""
        each_trip = costs["trip"] + (self.km or 0) * costs["km"]
        tags = tagged if self.tags is None else self.tags
        return tags * costs["tag"] + self.occasions * (costs["occasion"] + self.trips * each_trip)


def checked_costs(given: Mapping[str, Any] | None) -> dict[str, float]:
    if not isinstance(given, Mapping | None):
        raise OscrError("cost needs an item's name, as in cost.tag=500.")
    for name in given or {}:
        require_choice("cost: item", name, COSTS)
    return {name: require_number(f"cost.{name}", value, 0) for name, value in (COSTS | dict(given or {})).items()}


def km_per_trip(study: Study) -> float | None:
    total = study.effort["effort"].sum() if "effort" in study.effort else 0
    return float(total / trips_made(study).sum()) if total else None


def _values(key: str, given: Any, usual: list) -> list:
    if given is None:
        return usual
    whole, listed = key in ("tags", "occasions"), given if isinstance(given, list | tuple | np.ndarray) else [given]
    if not len(listed):
        raise OscrError(f"{key} is an empty list. Give the values to try, or leave it out.")
    numbers = {require_number(key, value, *_LIMITS[key], whole=whole) for value in listed}
    return sorted(map(int, numbers) if whole else numbers)


def _usual_trips(study: Study, trips: float) -> list[float]:
    """Half to double. At one site, half of a single trip would leave every other occasion without a survey."""
    factors = (1, 2, 3, 4) if trips < 2 and (len(study.cells) == 1 or len(study.occasions) == 1) else (0.5, 1, 1.5, 2)
    return [float(f"{trips * factor:.3g}") for factor in factors]


def make_plans(study: Study, grid: Mapping[str, Any], with_tags: bool = True) -> list[Plan]:
    """Every combination. What `grid` leaves as None is varied about the study as it is, or kept; tagging, only `with_tags`."""
    trips, km = float(trips_made(study).mean()), km_per_trip(study)
    if grid["tags"] is not None and grid["tag_probability"] is not None:
        raise OscrError("Give either tag_probability, or tags for a fixed budget, and not both.")
    if grid["km"] is not None and km is None:
        raise OscrError("km cannot be varied: the design's effort.csv has no effort column. Vary trips instead.")
    tagging: list[tuple[float | None, int | None]]
    if grid["tags"] is None:
        usual = [*_USUAL_TAGGING] if with_tags else [0.0]
        tagging = [(chance, None) for chance in _values("tag_probability", grid["tag_probability"], usual)]
    else:
        tagging = [(None, tags) for tags in _values("tags", grid["tags"], [])]
    efforts = (
        _values("trips", grid["trips"], _usual_trips(study, trips)),
        _values("km", grid["km"], [km and float(f"{km:.3g}")]),
        _values("occasions", grid["occasions"], [len(study.occasions)]),
    )
    if (count := len(tagging) * int(np.prod([len(values) for values in efforts]))) > MOST_PLANS:
        raise OscrError(f"The grid has {count:,} designs, and the limit is {MOST_PLANS:,}. Try fewer values.")
    return [Plan(*tags, *effort) for effort in product(*efforts) for tags in tagging]


def cycle(length: int, wanted: int) -> np.ndarray:
    """A longer study repeats the occasions of the design from its first, and a shorter one stops early."""
    return np.arange(wanted) % length


def _with_occasions(study: Study, count: int) -> Study:
    old = study.occasions
    source, rounds = cycle(len(old), count), np.arange(count) // len(old)
    occasions = old.iloc[source].reset_index(drop=True)
    links = pd.DataFrame({"occasion": occasions["occasion"]})
    links["new"] = [
        f"{label} ({turn + 1})" if turn else label for label, turn in zip(links["occasion"], rounds, strict=True)
    ]
    period = np.ptp(old["time"]) + (np.median(np.diff(old["time"])) if len(old) > 1 else 1)

    def repeated(table: pd.DataFrame) -> pd.DataFrame:
        return links.merge(table).drop(columns="occasion").rename(columns={"new": "occasion"})

    return replace(
        study,
        occasions=occasions.assign(occasion=links["new"], time=occasions["time"] + rounds * period),
        effort=repeated(study.effort),
        cell_covariates=repeated(study.cell_covariates),
    )


def trip_length(study: Study, plan: Plan) -> float:
    """The plan's trips as a multiple of the design's, in km."""
    km = km_per_trip(study)
    return plan.km / km if plan.km and km else 1.0


def planned_study(study: Study, plan: Plan, proportional: bool = False) -> Study:
    """The design, surveyed as planned.

    More trips are more surveys, each as good as before. Longer trips raise the effort of each, and leave their number alone.
    """
    longer = _with_occasions(study, plan.occasions)
    factor = plan.trips / trips_made(study)[cycle(len(study.occasions), plan.occasions)].mean()
    effort = scale_effort(longer, np.full(plan.occasions, factor), "trips").effort
    if "effort" in effort:
        # With effort=power, a pooled study's total effort sets the rate of each survey, however many there are.
        amount = longer.effort["effort"] if "surveys" in effort and not proportional else effort["effort"]
        effort = effort.assign(effort=amount * trip_length(study, plan))
    return replace(longer, effort=effort, encounters=study.encounters[:0], states=study.states[:0])
