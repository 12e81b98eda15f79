"""Helpers for records whose tensors all have a leading batch axis."""

from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

Batched = TypeVar("Batched")


def take(batch: Batched, rows: Tensor | slice) -> Batched:
    """The same record, tuple or tensor for the chosen data sets only."""
    item: Any = batch
    if isinstance(item, Tensor):
        item = item[rows] if isinstance(rows, slice) else item.index_select(0, rows)
    elif isinstance(item, tuple):
        item = tuple(take(part, rows) for part in item)
    elif is_dataclass(item) and not isinstance(item, type):
        item = replace(item, **{field.name: take(getattr(item, field.name), rows) for field in fields(item)})
    return item


def slots(keys: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """For sorted `keys` below `size`: each item's place among those with its key, and the count of each key."""
    counts = torch.bincount(keys, minlength=size)
    return torch.arange(len(keys), device=keys.device) - (counts.cumsum(0) - counts)[keys], counts


def compact(mask: Tensor) -> tuple[Tensor, Tensor]:
    """Indices of the true entries of the last axis, padded to a common length, and which of them are real."""
    width = max(int(mask.sum(-1).max()), 1)
    order = (~mask).to(torch.uint8).argsort(dim=-1, stable=True)[..., :width]
    return order, mask.gather(-1, order)


def safe_log(probability: Tensor) -> Tensor:
    """log, whose gradient at exactly 0 is 0 and so cannot poison a sum that does not use the value."""
    zero = probability == 0
    return probability.masked_fill(zero, 1).log().masked_fill(zero, -torch.inf)
