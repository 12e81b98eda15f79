"""Getting chains ready: the posterior's mode and curvature, then a step size and an approximation that suit it."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from oscr_torch._support import progress
from oscr_torch.inference.fitting.mixtures import best_of, class_starts
from oscr_torch.inference.fitting.starts import detection_start, start_tables
from oscr_torch.inference.sampling.approximation import Approximation
from oscr_torch.inference.sampling.hmc import Chains
from oscr_torch.inference.sampling.options import SMALL_EVALUATION
from oscr_torch.inference.sampling.target import Target
from oscr_torch.likelihood.batches import repeat
from oscr_torch.likelihood.optimize.curvature import hessian_products, identity_like, preconditioner
from oscr_torch.likelihood.optimize.lbfgs import Minimum, Stopping, minimise
from oscr_torch.likelihood.plain.data import Histories

Streams = Sequence[np.random.Generator]
"""The random numbers of each data set."""

_WINDOWS = (15, 25, 50, 35)
"""The iterations in each window of the warm-up, for 8 chains. After each but the last, the approximation is made anew."""
_ACCEPTANCE = 0.9
"""The step size is tuned for this share of proposals to be accepted."""
_ROUGHLY = Stopping(decrease=0.02, gradient=torch.inf, evaluations=25, longest_step=0.5)
_FIRST_SD = 0.4
"""The search for the mode starts with this standard deviation for each random effect."""
_PROBES = 32
_LARGEST_ERROR = 1.0
"""A surrogate serves if its error in the log posterior has a smaller standard deviation, over `_PROBES` points."""
_STRICTER = 0.3
"""Where an evaluation is small, a surrogate saves little, and may have only this share of that error."""


def _covariance(target: Target, scores: Tensor) -> Tensor:
    """The inverse of the curvature at these points, but never wider than the prior."""
    hessian = hessian_products(partial(repeat, target), scores, identity_like(scores), capacity=64, step=1e-6)
    return preconditioner((hessian + hessian.mT) / 2, floor=1.0)


def _local_mode(target: Target, scores: Tensor) -> Minimum:
    steps_per_wait = target.objective.data.engine.steps_per_wait
    for _ in range(3):
        result = minimise(target.select, scores, _covariance(target, scores), _ROUGHLY, steps_per_wait)
        scores = result.x
    return result


def find_mode(target: Target, histories: Histories) -> Minimum:
    """Find each posterior's mode roughly. With latent classes, it is the best from several starts."""
    model = target.objective.model
    sds = torch.full((len(target), len(model.random_terms)), _FIRST_SD, dtype=torch.float64, device=model.inputs.device)
    tables = start_tables(model, histories, detection_start(model, histories))
    starts = [target.prior.scores(model.solve(start), sds).clamp(-3, 3) for start in class_starts(model, tables)]
    modes = (_local_mode(target, start) for start in starts)
    return best_of(modes, rank=lambda mode: mode.value.nan_to_num(torch.inf))


def curvature_root(target: Target, mode: Tensor) -> Tensor:
    """The first `Approximation.root`, from the curvature at the mode."""
    return torch.linalg.cholesky(_covariance(target, mode))


def _scattered(target: Target, mode: Tensor, root: Tensor, count: int, streams: Streams) -> Tensor:
    """Points as (data set, count, score). They are wider than the posterior, so that chains which fail to mix disagree."""
    size = mode.shape[1]
    noise = mode.new_tensor(np.stack([stream.standard_normal((count, size)) for stream in streams]))
    offsets = 1.5 * noise @ root.mT
    repeated = repeat(target, count)
    worst = target.exact(mode)[:, None] + 2 * size + 15
    for _ in range(8):  # the posterior can fall away much faster than its curvature suggests
        values = repeated.exact((mode[:, None] + offsets).flatten(0, 1))
        is_plausible = values.view(len(mode), count, 1) < worst[..., None]
        if is_plausible.all():
            break
        offsets = offsets.where(is_plausible, offsets / 2)
    return mode[:, None] + offsets.where(is_plausible, 0)


def surrogate_serves(target: Target, mode: Tensor, root: Tensor, streams: Streams) -> Tensor:
    """Whether a surrogate can steer each data set. With few recaptures, detection is too uncertain for one series."""
    model = target.objective.model
    if not (target.objective.separable and model.detection_size and len(model.survey.cells) > 1):
        return torch.zeros_like(mode[:, 0], dtype=torch.bool)
    points = _scattered(target, mode, root, _PROBES, streams).flatten(0, 1)
    repeated = repeat(target.with_surrogate(mode), _PROBES)
    approximate, _ = repeated(points)
    errors = repeated.exact(points) - approximate
    is_small = target.objective.footprint.total < SMALL_EVALUATION
    return errors.view(len(mode), _PROBES).std(1) < _LARGEST_ERROR * (_STRICTER if is_small else 1)


def start_chains(target: Target, mode: Tensor, root: Tensor, count: int, streams: Streams) -> Chains:
    step = torch.full_like(root[:, 0, 0], 0.8 / root.shape[1] ** 0.25)
    scores = _scattered(target, mode, root, count, streams)
    return Chains(target, scores, Approximation.normal(mode, root), step, streams, is_exact=False)


def window_lengths(chains: int) -> list[int]:
    """More chains give the draws for tuning sooner, but each still needs time to leave its start."""
    share = min(max(8 / chains, 0.6), 1)
    return [round(share * length) for length in _WINDOWS]


def warm_up(chains: Chains, advance: progress.Advance) -> None:
    """Tune the chains' `step` and `approximation` in place.

    A surrogate is near enough for tuning. Only the last window needs the exact posterior, in which it leaves the chains.
    """
    for window, length in enumerate(window_lengths(chains.point.scores.shape[1]), 1):
        is_last = window == len(_WINDOWS)
        if is_last:
            chains.make_exact()
        points = []
        steps = []
        for iteration in range(1, length + 1):
            surplus = chains.advance(iteration).acceptance.mean(1) - _ACCEPTANCE
            chains.step = (chains.step * (1.2 * surplus / iteration**0.5).exp()).clamp(max=1.0)
            points.append(chains.point)
            steps.append(chains.step)
            advance(1)
        chains.step = torch.stack(steps[length // 3 :]).log().mean(0).exp()
        if not is_last:
            settled = points[length // 5 :]
            scores = torch.cat([point.scores for point in settled], 1)
            gradients = torch.cat([point.gradient for point in settled], 1)
            chains.approximation = chains.approximation.improved(scores, gradients)
