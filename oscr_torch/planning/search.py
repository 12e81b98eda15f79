"""Screening a grid of plans, simulating the promising ones, and choosing the cheapest that is precise enough."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oscr_torch import progress
from oscr_torch.errors import OscrError, require_choice, require_number
from oscr_torch.model.formulas.earlier import reading
from oscr_torch.model.model import Model
from oscr_torch.model.settings import Settings
from oscr_torch.planning.cautions import NEW_ANIMALS, meets_animals_again
from oscr_torch.planning.plans import Plan, make_plans
from oscr_torch.planning.population import Baseline, Imagined, Piloted
from oscr_torch.planning.scores import SCORES, screened_power, simulated_scores
from oscr_torch.planning.trial import JUDGED, Trial, TrialJob
from oscr_torch.simulation.batching import Resources
from oscr_torch.simulation.cluster import local_cluster
from oscr_torch.simulation.runner import run_job
from oscr_torch.simulation.shards import ShardFolder

MARGIN = 1.1
"""A design whose screened CV is within this factor of the target may yet meet it."""
PLAN_COLUMNS = ("tag_probability", "tags", "trips", "km", "occasions")
_NO_SIZES = "likelihood=cjs gives no sizes. Give target_parameter=phi or survival, or use likelihood=full."
_NO_TURNOVER = "It needs likelihood=full, formula.growth or formula.recruitment, and fixed.eta=0."
_HOW_TO_ESTIMATE = {
    "N_super": _NO_SIZES,
    "N": _NO_SIZES,
    "eta": "It needs model=telemetry or model=open, and three or more occasions.",
    "survival": "It needs deaths=true, and animals that return. Where none do, survival is phi: give target_parameter=phi.",
    "growth": _NO_TURNOVER,
    "recruitment": _NO_TURNOVER,
}


@dataclass(frozen=True)
class Goal:
    parameter: str
    cv: float
    trend: float | None
    costs: Mapping[str, float]

    def __post_init__(self) -> None:
        require_choice("target_parameter", self.parameter, JUDGED)
        if not require_number("target_cv", self.cv, 0) < 1:
            raise OscrError(f"target_cv={self.cv} is not a share. For {self.cv}%, write {float(self.cv) / 100:g}.")
        if self.trend is not None:
            require_number("trend", self.trend, -0.99, 10)

    def for_model(self, model: Model) -> "Goal":
        """With one occasion, N_super is N. Refuses a goal that a closed model cannot have."""
        if not model.form.closed:
            return self
        is_single = len(model.design.occasions) == 1
        if self.parameter != "N" and not (is_single and self.parameter == "N_super"):
            raise OscrError(
                f"target_parameter={self.parameter} is not in a closed model, which has only each occasion's N. Give "
                "target_parameter=N" + ("." if is_single else ", or use an open model.")
            )
        if self.trend is not None and (is_single or model.settings.formula.get("N") == "1"):
            raise OscrError(
                "trend needs two or more occasions, each with its own N. Remove it, or give more occasions and "
                "formula.N=occasion or formula.N=time."
            )
        return replace(self, parameter="N")


@dataclass(frozen=True, eq=False)
class Designs:
    """The results of `design`."""

    table: pd.DataFrame
    """A row for each design, cheapest first. docs/designing.md describes the columns."""
    cheapest: pd.Series | None
    """The row of the cheapest design that meets the target, if any does."""
    verdict: str
    warnings: tuple[str, ...]
    _goal: Goal

    @property
    def _judged(self) -> list[str]:
        """The parameters that have a screened CV."""
        screened = self.table.dropna(axis=1, how="all")
        return [name for name in JUDGED if f"screened_cv_{name}" in screened]

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *(f"Warning: {warning}" for warning in self.warnings)])


def _require_estimated(goal: Goal, trial: Trial) -> None:
    if (name := goal.parameter) not in trial.parameters:
        raise OscrError(f"target_parameter={name} is not in the fitted model. {_HOW_TO_ESTIMATE[name]}")
    if goal.trend is not None and "trend" not in trial.parameters:
        raise OscrError("trend is a change in N, which likelihood=cjs does not estimate. Remove one or the other.")


def _about_occasions(baseline: Baseline, longest: Trial, goal: Goal) -> Iterator[str]:
    labels = np.array(longest.model.design.occasions)
    if not longest.occasions.all():
        yield f"N is not judged in the occasions that have no surveys: {', '.join(labels[~longest.occasions])}."
    if len(baseline.study.occasions) == 2 < len(labels) and not baseline.closed:
        yield "A design of two occasions has no eta, so no animal returns in the longer ones. Start from three or more."
    if goal.trend is not None and meets_animals_again(longest.model, longest.process):
        yield f"{NEW_ANIMALS} Screened power is then rough: go by the simulated power."


def _screen(plan: Plan, trial: Trial, goal: Goal) -> dict[str, Any]:
    found = trial.screen()
    row = asdict(plan) | {"cost": plan.cost(goal.costs, found["tagged"])}
    row |= {name: found[name] for count in ("seen", "recaptured", "tagged") for name in (count, f"{count}_se")}
    row |= {f"screened_cv_{name}": found[f"cv_{name}"] for name in trial.judged}
    return row | ({} if goal.trend is None else {"screened_power": screened_power(goal.trend, found["trend_se"])})


def on_frontier(cv: pd.Series) -> pd.Series:
    """Of designs in order of cost, those more precise than every cheaper one, by more than rounding."""
    return cv < (1 - 1e-6) * cv.fillna(np.inf).cummin().shift(fill_value=np.inf)


def _promising(cv: pd.Series, target: float) -> list[int]:
    """Designs in the order in which to simulate them: those that may meet the target by cost, then the nearest misses."""
    hopeful, frontier = cv <= MARGIN * target, on_frontier(cv)
    return [*cv.index[hopeful & frontier], *cv[~hopeful & frontier].sort_values().index, *cv.index[~frontier]]


def describe(row: pd.Series) -> str:
    tagging = f"{row['tags']:g} tags" if "tags" in row else f"tagging probability {row['tag_probability']:g}"
    length = f" of {row['km']:g} km" if "km" in row else ""
    return f"{tagging}, and {row['trips']:g} trips{length} in each of {row['occasions']:g} occasions"


def _cautions(row: pd.Series, goal: Goal) -> Iterator[str]:
    name = goal.parameter
    if row["replicates"] == 0:
        yield "No design was simulated, so bias, coverage and failed fits are unknown. Raise shortlist."
        return
    if row[f"cv_{name}"] + 2 * row[f"cv_{name}_se"] > goal.cv:
        yield "The chosen design meets the target by less than twice its Monte Carlo error. Raise replicates to be sure."
    if abs(bias := row[f"bias_{name}"]) > 2 * row[f"bias_{name}_se"] + row[f"cv_{name}"] * row[f"truth_{name}"] / 2:
        yield f"In the chosen design {name} has a bias of {bias / row[f'truth_{name}']:+.1%}, which the CV does not show."


def _conclude(table: pd.DataFrame, goal: Goal, doubts: Sequence[str] = ()) -> Designs:
    name, simulated = goal.parameter, table["replicates"] > 0
    cv = table[f"cv_{name}" if simulated.any() else f"screened_cv_{name}"]
    table["meets_target"] = cv.fillna(table[f"screened_cv_{name}"]) <= goal.cv
    # A CV among the fits that happened to converge flatters a design whose fits often fail.
    table.loc[table["converged"] < 0.95, "meets_target"] = False
    warnings = [*doubts] + [
        f"{1 - row['converged']:.1%} of the fits of design {row['design']} failed, and are not in its CV, bias or coverage."
        for _, row in table[table["converged"] < 1].iterrows()
    ]
    aim = f"a CV of {100 * goal.cv:.3g}% for {name}"
    if not (good := table["meets_target"] & cv.notna()).any():
        verdict = f"No design reaches {aim}."
        if cv.notna().any():
            best = table[on_frontier(cv)].iloc[-1]
            verdict += f" The most precise is design {best['design']}, at {100 * cv[best.name]:.3g}%: {describe(best)}."
        return Designs(table, None, verdict, tuple(warnings), goal)
    best = table[good].iloc[0]
    verdict = (
        f"The cheapest design with {aim} is design {best['design']}: {describe(best)}. It costs {best['cost']:,.0f}, and its "
        f"{'simulated' if simulated.any() else 'screened'} CV is {100 * cv[best.name]:.3g}%."
    )
    near = table[: best.name][(cv - 2 * table[f"cv_{name}_se"] <= goal.cv)[: best.name]].query("converged >= 0.95")
    warnings += [
        f"The cheaper design {design} misses the target by less than twice its Monte Carlo error. Raise replicates to be sure."
        for design in near["design"][:1]
    ]
    return Designs(table, best, verdict, (*warnings, *_cautions(best, goal)), goal)


def search_designs(
    source: Imagined | Piloted,
    doubts: Sequence[str],
    settings: Settings,
    grid: Mapping[str, Any],
    goal: Goal,
    shortlist: int | None,
    replicates: int,
    seed: int,
    folder: Path,
    resources: Resources,
) -> Designs:
    """`shortlist` designs are simulated, and then any that may be the cheapest to meet the target. None simulates all."""
    baseline = source.on((replace(resources, device="cpu") if resources.scheduler else resources).engine())
    with_tags = settings.spatial and not settings.closed
    plans = make_plans(baseline.study, grid, with_tags)
    horizon = max(plan.occasions for plan in plans)
    earlier = ShardFolder(folder).earlier_formulas(settings, baseline.study)

    def job(plan: Plan) -> TrialJob:
        return TrialJob(source, settings, plan, horizon, seed, earlier)

    def trial(plan: Plan) -> Trial:
        return job(plan).trial(baseline)

    # The two ends of the grid. Bad settings fail here, before anything is written.
    first, last = trial(plans[0]), trial(plans[-1])
    goal = goal.for_model(last.model).for_model(first.model)
    _require_estimated(goal, first)
    cautions = dict.fromkeys([*first.cautions(), *last.cautions(), *_about_occasions(baseline, last, goal)])
    values = {name: list(dict.fromkeys(getattr(plan, name) for plan in plans)) for name in PLAN_COLUMNS}
    model = asdict(settings) | ({} if earlier else reading(settings.formula.values(), baseline.study))
    ShardFolder(folder).claim({"kind": "design"} | source.identity() | model | values | {"seed": seed})
    rows = []
    with progress.task("Screening", len(plans)) as advance:
        for plan in plans:
            rows.append(_screen(plan, trial(plan), goal))
            advance(1)
    table = pd.DataFrame(rows).drop(columns=[name for name in PLAN_COLUMNS if values[name] == [None]])
    table = table.sort_values("cost", kind="stable").assign(replicates=0, converged=np.nan)
    table.insert(0, "design", range(1, len(table) + 1))
    scores = [f"{score}_{name}{end}" for name in first.judged for score in SCORES for end in ("", "_se")]
    scores += [f"{score}_{name}" for score in ("truth", "with_interval") for name in first.judged]
    scores += ["power", "power_se"] * (goal.trend is not None)
    table = table.reindex(columns=[*table, *scores])
    screened = table[f"screened_cv_{goal.parameter}"]
    with local_cluster(resources if shortlist != 0 else Resources()) as remote:
        for done, place in enumerate(_promising(screened, goal.cv) if shortlist != 0 else []):
            met = (table[f"cv_{goal.parameter}"] <= goal.cv) & (table["converged"] >= 0.95)
            beaten = (table["cost"][met] <= table.at[place, "cost"]).any()
            if shortlist is not None and done >= shortlist and (beaten or not screened[place] <= goal.cv):
                continue
            own = trial(plans[place])
            label = f"Simulating design {table.at[place, 'design']}"
            store = run_job(job(plans[place]), replicates, folder / "trials" / plans[place].label, remote, label)
            for column, value in simulated_scores(store, replicates, own.parameters, goal.trend).items():
                if column in table:
                    table.at[place, column] = value
    return _conclude(table.reset_index(drop=True), goal, [*doubts, *cautions])
