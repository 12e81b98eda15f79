"""Profile-likelihood intervals, with every limit of every quantity as one problem in a batch.

Most quantities are not coordinates of the model, so none is held fixed. A quadratic penalty pulls it toward a target
instead. Wherever that fit ends is an exact point of the profile, and the penalty's pull is the profile's slope there,
so Newton's method on the root of the deviance finds the limit in a few rounds.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from oscr_torch import progress
from oscr_torch.errors import OscrError, require_choice
from oscr_torch.fitting.maximise import Optimum, maximise
from oscr_torch.fitting.objective import Penalty
from oscr_torch.likelihood.batches import take
from oscr_torch.optimize.lbfgs import Status
from oscr_torch.plurals import counted
from oscr_torch.results.estimates import Z
from oscr_torch.results.fit import Fit
from oscr_torch.results.movement import NOT_MEASURED
from oscr_torch.results.quantities import EXTRAS, label_rows, quantities, stack_values

_ROUNDS = 15
_STIFFNESS = 20.0
"""The penalty's curvature, as a multiple of the profile's."""
_UNBOUNDED = 12.0
"""A limit this far out on a log scale is reported as 0 or infinity."""


def _find_limits(optimum: Optimum, pull: Penalty, side: Tensor, edge: Tensor, advance: progress.Advance) -> Tensor:
    """`pull` holds the estimates as its targets. `edge` is how far each can go. NaN where no limit was found."""
    estimate, x = pull.target, optimum.x.expand(len(side), -1).clone()
    limits, rows = torch.full_like(estimate, torch.nan), torch.arange(len(side), device=side.device)
    reach = Z * (_STIFFNESS / pull.weight).sqrt() * (1 + 1 / _STIFFNESS)
    for _ in range(_ROUNDS):
        penalty = replace(take(pull, rows), target=estimate[rows] + side[rows] * reach)
        result = maximise(replace(optimum.objective.select(torch.zeros_like(rows)), penalty=penalty), x[rows])
        moved = (side[rows] * (penalty.value(result.x) - estimate[rows])).clamp(min=1e-12)
        root = (2 * (result.value - penalty(result.x) - optimum.nll)).clamp(min=1e-12).sqrt()
        slope = (penalty.weight * (reach - moved)).clamp(min=1e-12)
        distance = (moved + (Z - root) * root / slope).clamp(moved / 3, (3 * moved).maximum(reach / 3))

        sound = result.status == Status.CONVERGED
        found, open_ended = sound & ((root - Z).abs() < 0.01), sound & (root < Z) & (moved > edge[rows] - 1e-4)
        distance = torch.where(open_ended, torch.inf, distance)
        done = found | open_ended
        limits[rows[done]] = (estimate[rows] + side[rows] * distance)[done]
        x[rows] = result.x
        advance(int(done.sum()))
        rows, reach = rows[~done], (distance + slope / penalty.weight * (Z / root).clamp(max=3))[~done]
        if not len(rows):
            break
    return limits


def chosen_rows(estimates: pd.DataFrame, parameters: Collection[str] | None, possible: pd.Series) -> np.ndarray:
    """The rows of a fit's estimates that are to get another kind of interval."""
    parameters = [parameters] if isinstance(parameters, str) else parameters
    for name in parameters or ():
        if (rows := estimates["parameter"] == name).any() and not possible[rows].any():
            raise OscrError(f"interval_parameters: {name} has no profile likelihood. Use intervals=bootstrap for it.")
        require_choice("interval_parameters", name, list(estimates["parameter"][possible].unique()))
    wanted = possible & estimates["note"].isin(["", "boundary", NOT_MEASURED])
    return np.flatnonzero(wanted & estimates["parameter"].isin(parameters) if parameters else wanted)


def with_intervals(fit: Fit, rows: np.ndarray, limits: np.ndarray, method: str, warnings: list[str]) -> Fit:
    """`limits` is (2, row)."""
    table = fit.estimates.copy()
    table.loc[rows, ["lower", "upper"]] = limits.T
    notes = np.where(np.isnan(limits).any(0), f"{method} limit not found", f"{method} interval")
    table.loc[rows, "note"] = ["; ".join(filter(None, pair)) for pair in zip(table["note"][rows], notes, strict=True)]
    return replace(fit, estimates=table, warnings=(*fit.warnings, *warnings))


def profile_intervals(fit: Fit, parameters: Collection[str] | None = None) -> Fit:
    optimum, table = fit._optimum, fit.estimates
    link = label_rows(quantities(optimum.model, optimum.x))["link"].reindex(table.index)
    # Realised sizes are not parameters, and a size of 0 cannot be pulled along a log scale.
    no_spread = (table["parameter"] == "heterogeneity") & (table["note"] == "boundary")
    at_zero = no_spread | ((link == "log") & (table["estimate"] < 1e-5))
    rows = chosen_rows(table, parameters, link.notna() & ~at_zero)
    brief = not table["parameter"][rows].isin(EXTRAS).any()
    logged = torch.tensor((link.dropna() == "log").to_numpy().copy(), device=optimum.x.device)

    def on_working_scale(x: Tensor) -> Tensor:
        values = stack_values(quantities(optimum.model, x, brief))
        use_log = logged[: values.shape[1]]
        return torch.where(use_log, values.masked_fill(~use_log, 1).clamp(min=1e-300).log(), values)

    both, side = np.tile(rows, 2), np.repeat([-1.0, 1.0], len(rows))
    estimate, kind = table["estimate"].to_numpy()[both], link.to_numpy()[both]
    scale = np.nan_to_num(table["se"].to_numpy()[both] / np.where(kind == "log", estimate, 1), nan=0.05)
    edge = np.select(
        [kind == "logit", kind == "log"], [np.where(side > 0, 1 - estimate, estimate), _UNBOUNDED], 50 * scale
    )
    limits = np.empty(len(both))
    size = max(2, optimum.objective.capacity())
    with progress.task("Profile limits", len(both)) as advance:
        for start in range(0, len(both), size):
            part = slice(start, start + size)
            index, weight, sides, edges = (
                torch.tensor(values[part], device=logged.device) for values in (both, _STIFFNESS / scale**2, side, edge)
            )
            pull = Penalty(on_working_scale, index, on_working_scale(optimum.x)[0, index], weight)
            limits[part] = _find_limits(optimum, pull, sides, edges, advance).cpu().numpy()
    limits[kind == "log"] = np.exp(limits[kind == "log"])
    limits[kind == "logit"] = limits[kind == "logit"].clip(0, 1)
    missing = int(np.isnan(limits).sum())
    blank = counted(missing, "profile limit was not found, and is", "profile limits were not found, and are")
    warnings = [f"{blank} blank. Try intervals=bootstrap."] * bool(missing)
    return with_intervals(fit, rows, limits.reshape(2, -1), "profile", warnings)
