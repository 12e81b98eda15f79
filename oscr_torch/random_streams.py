"""Random numbers that belong to a replicate, whatever batch or device it is in."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor


class RandomStreams:
    """One stream for each replicate, and the size of its population."""

    def __init__(
        self, seed: int, replicates: Sequence[int], mean_size: float, fixed: bool, device: torch.device
    ) -> None:
        # NumPy's streams take a full 128-bit seed; PyTorch's CPU generator keeps 32 bits, and large runs would collide.
        self._streams, self._device = [np.random.default_rng([seed, replicate]) for replicate in replicates], device
        self._seeds = [[seed, replicate] for replicate in replicates]
        self.sizes = [round(mean_size) if fixed else int(stream.poisson(mean_size)) for stream in self._streams]

    def uniform(self, columns: int) -> Tensor:
        """(column, batch, animal)"""
        numbers = np.empty((len(self.sizes), columns, max(1, *self.sizes)))
        for own, stream, size in zip(numbers, self._streams, self.sizes, strict=True):
            if size == own.shape[1]:
                stream.random(out=own)
            else:
                own[:, :size], own[:, size:] = stream.random((columns, size)), 0
        return torch.from_numpy(numbers).to(self._device).transpose(0, 1)

    def branch(self, number: int, rows: list[int]) -> Callable[[int], Tensor]:
        """Draws of (row, column) from further streams, with so many rows for each replicate in turn."""
        streams = [np.random.default_rng([*seed, 1 + number]) for seed in self._seeds]

        def uniform(columns: int) -> Tensor:
            numbers = [stream.random((count, columns)) for stream, count in zip(streams, rows, strict=True)]
            return torch.from_numpy(np.concatenate(numbers)).to(self._device)

        return uniform


def choose(probabilities: Tensor, row: Tensor, uniform: Tensor) -> Tensor:
    """Draw a column from `probabilities[row]`, with one search through all rows laid end to end."""
    rows, columns = probabilities.shape
    cumulative = probabilities.cumsum(1)
    ladder = cumulative / cumulative[:, -1:] + torch.arange(rows, device=row.device)[:, None]
    return (torch.searchsorted(ladder.flatten(), uniform + row, right=True) - row * columns).clamp(0, columns - 1)
