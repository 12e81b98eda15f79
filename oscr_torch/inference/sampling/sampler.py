"""Sampling a batch of posteriors, each in rounds until its draws are enough."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from oscr_torch._support import progress
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.inference.fitting.maximise import Outcome
from oscr_torch.inference.fitting.mixtures import with_sorted_classes
from oscr_torch.inference.fitting.objective import Objective
from oscr_torch.inference.sampling import warm_up
from oscr_torch.inference.sampling.diagnostics import diagnose
from oscr_torch.inference.sampling.hmc import Chains
from oscr_torch.inference.sampling.options import Sampling
from oscr_torch.inference.sampling.priors import Prior
from oscr_torch.inference.sampling.target import Target
from oscr_torch.likelihood.batches import repeat

# What every quantity should reach.
R_HAT = 1.01
EFFECTIVE_DRAWS = 400
# Beyond these limits, the fit has failed.
_USABLE_R_HAT = 1.05
_USABLE_DRAWS = 100
_USABLE_DIVERGENT_SHARE = 0.01
# After divergences, sampling may start again with shorter steps.
_MOST_RESTARTS = 2
_STEP_FACTOR = 0.55
_LEAST_ACCEPTED = 0.4
"""A chain that accepts a smaller share of its proposals is stuck. About 0.9 is usual."""

Monitored = Callable[[Tensor], Tensor]
"""Takes coordinates, and gives the (batch, quantity) values whose draws must be enough."""


@dataclass(frozen=True)
class Mixing:
    """The worst of each diagnostic, over all quantities."""

    r_hat: float
    effective_draws: float
    divergences: int
    restarts: int
    """How often earlier draws were set aside because some had diverged."""

    @property
    def is_enough(self) -> bool:
        return self.r_hat <= R_HAT and self.effective_draws >= EFFECTIVE_DRAWS


@dataclass(frozen=True)
class Draws:
    """The draws of one data set, as (chain, draw, ...)."""

    x: Tensor
    sds: Tensor
    """The standard deviations of the random effects."""
    mixing: Mixing

    @property
    def outcome(self) -> Outcome:
        is_usable = (
            self.mixing.r_hat <= _USABLE_R_HAT
            and self.mixing.effective_draws >= _USABLE_DRAWS
            and self.mixing.divergences <= _USABLE_DIVERGENT_SHARE * self.x.shape[:2].numel()
        )
        return Outcome.CONVERGED if is_usable else Outcome.NOT_MIXED


def varying(draws: np.ndarray) -> np.ndarray:
    """Which columns of (draw, quantity) differ by more than rounding."""
    return np.ptp(draws, axis=0) > 1e-12 * np.abs(draws).max(0)


def _worst_diagnostics(values: Tensor, chains: int) -> tuple[float, float]:
    """The highest R-hat and the fewest effective draws. `values` is (draw, quantity), one chain after another."""
    draws = values.cpu().numpy()
    # A constant rate comes once for each occasion. A few draws are enough to find such copies.
    _, distinct = np.unique(draws[:: len(draws) // 16], axis=1, return_index=True)
    draws = draws[:, distinct]
    draws = draws[:, varying(draws)]
    diagnostics = diagnose(draws.reshape(chains, -1, draws.shape[1]))
    r_hat = np.nan_to_num(diagnostics.r_hat, nan=99, posinf=99)
    effective_draws = np.nan_to_num(np.minimum(diagnostics.bulk, diagnostics.tail))
    return float(r_hat.max()), float(effective_draws.min())


def _with_classes_in_order(objective: Objective, x: Tensor) -> Tensor:
    """Sort the latent classes in each draw of one data set, wherever that leaves the likelihood as it was."""
    if not objective.model.inputs.groups.latent:
        return x
    moved = with_sorted_classes(objective.model, x)
    (rows,) = torch.where((moved - x).abs().amax(1) > 1e-6)
    for start in range(0, len(rows), 256):
        some = rows[start : start + 256]
        repeated = repeat(objective, len(some))
        change = repeated.values(moved[some]) - repeated.values(x[some])
        same = some[change.abs() < 1e-6]
        x = x.index_copy(0, same, moved[same])
    return x


@dataclass
class _Rounds:
    """The rounds of draws that one data set has so far."""

    target: Target
    restarts: int = 0
    divergences: int = 0
    x: list[Tensor] = field(default_factory=list)
    sds: list[Tensor] = field(default_factory=list)

    def add(self, scores: Tensor, divergences: int) -> None:
        x, sds = self.target.prior(scores.flatten(0, 1))
        x = _with_classes_in_order(self.target.objective, x)
        self.x.append(x.unflatten(0, scores.shape[:2]))
        self.sds.append(sds.unflatten(0, scores.shape[:2]))
        self.divergences += divergences

    def draws(self, monitored: Monitored) -> Draws:
        x = torch.cat(self.x, 1)
        sds = torch.cat(self.sds, 1)
        values = torch.cat([monitored(x.flatten(0, 1)), sds.flatten(0, 1)], 1)
        r_hat, effective_draws = _worst_diagnostics(values, chains=len(x))
        return Draws(x, sds, Mixing(r_hat, effective_draws, self.divergences, self.restarts))


def _one_round(chains: Chains, draws: int, advance: progress.Advance) -> tuple[Tensor, list[int]]:
    """Return the scores, as (data set, chain, draw, score), and each data set's number of divergences."""
    scores = []
    diverged = []
    for iteration in range(draws):
        diverged.append(chains.advance(iteration).diverged)
        scores.append(chains.point.scores)
        advance(1)
    return torch.stack(scores, 2), torch.cat(diverged, 1).sum(1).tolist()


def _has_stuck_chain(scores: Tensor) -> bool:
    moved = (scores[:, 1:] != scores[:, :-1]).any(-1)
    return bool(moved.double().mean(1).min() < _LEAST_ACCEPTED)


def _until_enough(target: Target, chains: Chains, sampling: Sampling, monitored: Monitored) -> list[Draws | None]:
    """Each data set's draws, or None if one of its chains is stuck in a place that the surrogate gets wrong."""
    results: list[Draws | None] = [None] * len(target)
    unfinished = {row: _Rounds(target.select(slice(row, row + 1))) for row in range(len(target))}
    for rounds_left in reversed(range(sampling.rounds)):
        description = "Sampling" if rounds_left == sampling.rounds - 1 else "Sampling on"
        with progress.task(description, sampling.draws) as advance:
            scores, divergences = _one_round(chains, sampling.draws, advance)
        rows = list(unfinished)
        for place, row in enumerate(rows):
            rounds = unfinished[row]
            rounds.add(scores[place], divergences[place])
            may_restart = rounds.restarts < _MOST_RESTARTS and rounds_left >= sampling.rounds / 2
            if target.surrogate is not None and _has_stuck_chain(scores[place]):
                del unfinished[row]
            elif rounds.divergences and may_restart:
                unfinished[row] = _Rounds(rounds.target, restarts=rounds.restarts + 1)
                chains.step[place] *= _STEP_FACTOR
            else:
                draws = rounds.draws(monitored)
                if draws.mixing.is_enough or rounds_left == 0:
                    results[row] = draws
                    del unfinished[row]
        if not unfinished:
            break
        places = [place for place, row in enumerate(rows) if row in unfinished]
        chains = chains.select(torch.tensor(places, device=scores.device))
    return results


def sample(
    prior: Prior,
    data: DataSets,
    sampling: Sampling,
    streams: warm_up.Streams,
    monitored: Monitored,
) -> list[Draws | Outcome]:
    """For each data set, return its draws, or why it has none."""
    whole_batch = Target(prior, data.objective(prior.model))
    mode = warm_up.find_mode(whole_batch, data.histories)
    has_sightings = data.histories.count.any(1)
    results: list[Draws | Outcome] = [
        Outcome.IMPOSSIBLE_START if any_seen else Outcome.NO_SIGHTINGS for any_seen in has_sightings
    ]
    (possible,) = torch.where(mode.value.isfinite() & has_sightings)
    if not len(possible):
        return results
    target = whole_batch.select(possible)
    modes = mode.x[possible]
    streams = [streams[row] for row in possible]
    roots = warm_up.curvature_root(target, modes)

    serves = warm_up.surrogate_serves(target, modes, roots, streams)
    for use_surrogate in (True, False):
        (rows,) = torch.where(serves == use_surrogate)
        if not len(rows):
            continue
        part = target.select(rows)
        if use_surrogate:
            part = part.with_surrogate(modes[rows])
        own_streams = [streams[row] for row in rows]
        chains = warm_up.start_chains(part, modes[rows], roots[rows], sampling.chain_count, own_streams)
        with progress.task("Warming up", sum(warm_up.window_lengths(sampling.chain_count))) as advance:
            warm_up.warm_up(chains, advance)
        sampled = _until_enough(part, chains, sampling, monitored)
        for row, draws in zip(rows.tolist(), sampled, strict=True):
            if draws is None:
                serves[row] = False  # so it is sampled again, without a surrogate
            else:
                results[int(possible[row])] = draws
    return results
