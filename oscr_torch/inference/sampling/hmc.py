"""Hamiltonian Monte Carlo for several chains of many data sets at once.

In a standard normal posterior a path is a circle, which can be followed exactly. So each leapfrog step turns along the
circle of an `Approximation`, and only the difference of the posterior from that limits the step size.

A data set's chains share a step size and an approximation. Nothing that happens to them depends on any other data set.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from oscr_torch.inference.sampling.approximation import Approximation
from oscr_torch.inference.sampling.target import Target
from oscr_torch.likelihood.batches import choose, repeat, replace_rows, take

_DURATION = 1.9
"""The length of the average path. In a normal posterior just over a quarter turn forgets the start."""
_MOST_STEPS = 100
_DIVERGED = 1000.0
"""A path should keep its energy constant. An error this large shows that the steps are far too long for that place."""
_GOLDEN = (5**0.5 - 1) / 2
"""The fractional parts of its multiples spread evenly between 0 and 1."""


@dataclass(frozen=True)
class Point:
    """Where the chains are, with the result of calling the `Target` there. Each tensor starts with (data set, chain)."""

    scores: Tensor
    value: Tensor
    gradient: Tensor

    @classmethod
    def at(cls, scores: Tensor, target: Target) -> "Point":
        value, gradient = target(scores.flatten(0, 1))
        return cls(scores, value.view(scores.shape[:2]), gradient.view_as(scores))


@dataclass(frozen=True)
class Proposals:
    """What became of each chain's proposal, as (data set, chain)."""

    acceptance: Tensor
    """The chance of accepting it, had the surrogate been exact. Only this part of the error falls with the step size."""
    diverged: Tensor


@dataclass(frozen=True)
class _State:
    """A point as the paths see it, in the positions of an `Approximation`."""

    point: Point
    position: Tensor
    potential: Tensor
    """The negative log density of the position."""
    force: Tensor
    """What pushes a path off the circle that it would follow if the approximation were exact."""

    @classmethod
    def of(cls, point: Point, straightened: Tensor, position: Tensor, approximation: Approximation) -> "_State":
        log_jacobian, gradient = approximation.bend.change_of_variable(straightened, point.gradient)
        return cls(
            point, position, point.value - log_jacobian, position.baddbmm(gradient, approximation.root, alpha=-1)
        )

    def energy(self, momentum: Tensor) -> Tensor:
        return self.potential + momentum.square().sum(-1) / 2


@dataclass(frozen=True)
class _Path:
    """The end of each chain's leapfrog path so far."""

    state: _State
    momentum: Tensor
    step: Tensor
    """The step size, as (data set, chain, 1). It becomes 0 when a path diverges, which then stays where it is."""
    first_energy: Tensor

    @classmethod
    def starting(cls, point: Point, momentum: Tensor, step: Tensor, approximation: Approximation) -> "_Path":
        straightened = approximation.bend.straightened(point.scores)
        state = _State.of(point, straightened, approximation.position(straightened), approximation)
        return cls(state, momentum, step, state.energy(momentum))

    @property
    def energy_error(self) -> Tensor:
        return self.state.energy(self.momentum) - self.first_energy

    def leapfrog(self, target: Target, approximation: Approximation) -> "_Path":
        """Half a push, a turn through the angle `step`, and the other half of the push."""
        pushed = self.momentum.addcmul(self.step, self.state.force, value=0.5)
        cosine = self.step.cos()
        sine = self.step.sin()
        position = cosine * self.state.position + sine * pushed
        turned = cosine * pushed - sine * self.state.position
        straightened = approximation.straightened(position)
        point = Point.at(approximation.bend.scores(straightened), target)
        state = _State.of(point, straightened, position, approximation)
        path = _Path(state, turned.addcmul(self.step, state.force, value=0.5), self.step, self.first_energy)
        sound = path.energy_error.abs() < _DIVERGED
        if not target.objective.data.engine.on_gpu and sound.all():  # asking a GPU would mean waiting for it
            return path
        return choose(sound, path, replace(self, step=torch.zeros_like(self.step)))


class Chains:
    """The chains of a batch of data sets. Each data set has one of the `streams` of random numbers."""

    def __init__(
        self,
        target: Target,
        scores: Tensor,
        approximation: Approximation,
        step: Tensor,
        streams: Sequence[np.random.Generator],
        is_exact: bool = True,
    ) -> None:
        """`step` is in the standard deviations of each approximation. Unless `is_exact`, any surrogate goes uncorrected."""
        self._target = target
        self._target_by_chain = repeat(target, scores.shape[1])
        self._streams = streams
        self._is_exact = is_exact
        self.approximation = approximation
        self.step = step
        self.point = Point.at(scores, self._target_by_chain)
        self._correction = self._surrogate_correction(self.point)

    def select(self, rows: Tensor) -> "Chains":
        streams = [self._streams[row] for row in rows.tolist()]
        scores, approximation, step = take((self.point.scores, self.approximation, self.step), rows)
        return Chains(self._target.select(rows), scores, approximation, step, streams)

    def make_exact(self) -> None:
        """From now on, sample the exact posterior."""
        self._is_exact = True
        self._correction = self._surrogate_correction(self.point)

    def _surrogate_correction(self, point: Point) -> Tensor:
        """The exact negative log posterior, less the surrogate's."""
        if self._target.surrogate is None or not self._is_exact:
            return torch.zeros_like(point.value)
        exact = self._target_by_chain.exact(point.scores.flatten(0, 1))
        return exact.view_as(point.value) - point.value

    def _follow(self, path: _Path, steps: Tensor) -> _Path:
        """Take each data set's number of steps, after which it leaves the batch. The host waits once, to learn those."""
        chains = torch.arange(path.step.shape[1], device=steps.device)
        longest_first = steps.argsort(descending=True, stable=True)
        lengths = steps.cpu().numpy()
        steps_taken = 0
        for stop in np.unique(lengths).tolist():
            rows = longest_first[: np.count_nonzero(lengths >= stop)].sort().values
            target = self._target_by_chain
            unfinished = path
            approximation = self.approximation
            is_everyone = len(rows) == len(steps)
            if not is_everyone:
                target = target.select_for_steering((rows[:, None] * len(chains) + chains).flatten())
                unfinished, approximation = take((path, approximation), rows)
            for _ in range(stop - steps_taken):
                unfinished = unfinished.leapfrog(target, approximation)
            path = unfinished if is_everyone else replace_rows(path, rows, unfinished)
            steps_taken = stop
        return path

    def advance(self, iteration: int) -> Proposals:
        """Make one draw for each chain. Durations and steps vary, so that no path keeps coming back to where it began."""
        _, chains, size = self.point.scores.shape
        normal = np.stack([stream.standard_normal((chains, 2 + size)) for stream in self._streams])
        noise = self.point.scores.new_tensor(normal)
        jitter, uniform = torch.special.ndtr(noise[..., :2]).unbind(-1)
        momentum = noise[..., 2:]

        duration = _DURATION * (0.75 + 0.5 * (iteration * _GOLDEN % 1))
        steps = (duration / self.step).round().clamp(1, _MOST_STEPS).long()
        step = self.step[:, None] * (0.75 + 0.5 * jitter)
        start = _Path.starting(self.point, momentum, step[..., None], self.approximation)
        path = self._follow(start, steps)

        diverged = path.step[..., 0] == 0
        error = path.energy_error.masked_fill(diverged, torch.inf)
        correction = self._surrogate_correction(path.state.point)
        accepted = uniform.log() < -(error + correction - self._correction)
        self.point = choose(accepted, path.state.point, self.point)
        self._correction = correction.where(accepted, self._correction)
        return Proposals(acceptance=(-error).clamp(max=0).exp(), diverged=diverged)
