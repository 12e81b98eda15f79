"""The inner loop of the forward algorithm, with its adjoint written out.

At each point of a track the mass over states and cells is multiplied by the point's emission, moved between states, and
carried to the next occasion's cells. Autograd would store a dozen arrays a point; this stores one.

Masses have the axes (state, batch, group, point, cell). Even states are `present`, and only they emit.
"""

from typing import Any

import torch
from torch import Tensor

from oscr_torch.likelihood.tracks import Links


def _rows(index: Tensor, rows: int) -> Tensor:
    strata = torch.arange(index.shape[:2].numel(), device=index.device).view(*index.shape[:2], 1)
    return index.add(strata, alpha=rows).flatten()


def pick(table: Tensor, index: Tensor, axis: int = 0) -> Tensor:
    """table[..., b, c, index[b, c, i], ...], with b at `axis`. Copying whole rows is far quicker than gather."""
    flat = table.flatten(axis, axis + 2).index_select(axis, _rows(index, table.shape[axis + 2]))
    return flat.unflatten(axis, index.shape)


def _emitted(arrived: Tensor, emission: Tensor) -> list[Tensor]:
    return [mass if state % 2 else mass * emission for state, mass in enumerate(arrived)]


def _combine(weights: Tensor, masses: list[Tensor] | Tensor, out: Tensor) -> Tensor:
    """out[j] = sum over i of weights[i, j] * masses[i]"""
    torch.mul(weights[0], masses[0], out=out)
    for weight, mass in zip(weights[1:], masses[1:], strict=True):
        out.addcmul_(weight, mass)
    return out


class Follow(torch.autograd.Function):
    """Returns the mass arriving at each track's last point, and the constant that each point's mass was divided by.

    starts: (state, batch, group, start, cell)
    emission: (batch, group, point, cell)
    kept, redrawn: (state, next state, batch, group, point, 1): moves in which the centre is kept, or drawn from `density`
    density: (occasion, batch, group, 1, cell)
    steps: (batch, group, cell, cell), a random walk of the kept centres
    entries: (occasion, batch, group, 1, cell), for waiting points
    """

    @staticmethod
    def forward(
        ctx: Any,
        starts: Tensor,
        emission: Tensor,
        kept: Tensor,
        redrawn: Tensor | None,
        density: Tensor,
        steps: Tensor | None,
        entries: Tensor,
        links: tuple[Links, ...],
    ) -> tuple[Tensor, Tensor]:
        widths = [link.source.shape[2] for link in links]
        new = [link.destination.shape[2] - width for link, width in zip(links, [0, *widths], strict=False)]
        starting, emissions, keeps = starts.split(new, 3), emission.split(widths, 2), kept.split(widths, 4)
        redraws = None if redrawn is None else redrawn.split(widths, 4)
        weights = (kept if redrawn is None else kept + redrawn).sum(1).split(widths, 3)
        sources, arrivals, sums, scales, ends = starting[0], [], [], [], []
        for t, link in enumerate(links):
            arrived = pick(sources, link.source, 1)
            if link.waiting is not None:
                arrived[0] += link.waiting[..., None] * entries[t]
            masses = _emitted(arrived, emissions[t])
            total = torch.stack([mass.sum(-1, keepdim=True) for mass in masses])
            # Dividing by a constant guards against underflow, and leaves the gradient of the log as it is.
            scale = (weights[t] * total).sum(0)
            scale = scale.masked_fill_(scale == 0, 1)
            if t + 1 < len(links) and (waiting := links[t + 1].waiting) is not None:
                scale.masked_fill_(waiting[..., None], 1)  # entries are added unscaled
            arrivals.append(arrived)
            sums.append(total)
            scales.append(scale)
            ends.append(pick(arrived, link.ending, 1))
            if t + 1 == len(links):
                break
            sources = arrived.new_empty(*arrived.shape[:3], widths[t] + new[t + 1], arrived.shape[4])
            carried = _combine(keeps[t] / scale, masses, sources[..., : widths[t], :])
            if redraws is not None:
                carried.addcmul_((redraws[t] * total[:, None]).sum(0) / scale, density[t + 1])
            if steps is not None:
                carried.copy_(carried @ steps)
            sources[..., widths[t] :, :] = starting[t + 1]
        ctx.saved = (links, arrivals, sums, scales, emissions, keeps, redraws, density, steps)
        all_scales = torch.cat(scales, 2)[..., 0]
        ctx.mark_non_differentiable(all_scales)
        return torch.cat(ends, 3), all_scales

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_end: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        links, arrivals, sums, scales, emissions, keeps, redraws, density, steps = ctx.saved
        by_ends = by_end.split([link.ending.shape[2] for link in links], 3)
        by_start, by_emission = [], [torch.zeros_like(emissions[-1])]
        by_kept, by_redrawn = [torch.zeros_like(keeps[-1])], [torch.zeros_like(keeps[-1])]
        by_density, by_steps = torch.zeros_like(density), None if steps is None else torch.zeros_like(steps)
        by_entries, by_carried = torch.zeros_like(density), None
        for t in reversed(range(len(links))):
            arrived, width = arrivals[t], arrivals[t].shape[3]
            padded = arrived.new_empty(*arrived.shape[:3], width + 1, arrived.shape[4])
            padded[..., width:, :].zero_()  # the gradient of sources that become no point
            by_arrived = padded[..., :width, :]
            if by_carried is None:
                by_arrived.zero_()
            else:
                masses, scale = _emitted(arrived, emissions[t]), scales[t]
                if by_steps is not None:
                    by_steps += (_combine(keeps[t] / scale, masses, torch.empty_like(arrived)).mT @ by_carried).sum(0)
                    by_carried = by_carried @ steps.mT
                by_kept.append(torch.stack([(by_carried * mass).sum(-1, keepdim=True) for mass in masses]) / scale)
                _combine((keeps[t] / scale).transpose(0, 1), by_carried, by_arrived)
                if redraws is not None:
                    by_fresh = (by_carried * density[t + 1]).sum(-1, keepdim=True) / scale
                    by_redrawn.append(sums[t][:, None] * by_fresh)
                    by_arrived += (redraws[t] * by_fresh).sum(1)
                    if ctx.needs_input_grad[4]:
                        fresh = (redraws[t] * sums[t][:, None]).sum(0) / scale
                        by_density[t + 1] = (fresh * by_carried).sum((0, 3))[:, :, None]
                if ctx.needs_input_grad[1]:
                    present = by_arrived[::2] * arrived[::2]
                    by_emission.append(present.sum(0) if len(present) > 1 else present[0])
                by_arrived[::2] *= emissions[t]
            padded.flatten(1, 3).index_add_(1, _rows(links[t].ending, width + 1), by_ends[t].flatten(1, 3))
            if links[t].waiting is not None:
                by_entries[t] = (links[t].waiting[..., None] * by_arrived[0]).sum(2, keepdim=True)
            by_source, earlier = pick(padded, links[t].destination, 1), arrivals[t - 1].shape[3] if t else 0
            by_carried = by_source[..., :earlier, :]
            by_start.append(by_source[..., earlier:, :].clone())
        return (
            torch.cat(by_start[::-1], 3),
            torch.cat(by_emission[::-1], 2) if ctx.needs_input_grad[1] else None,
            torch.cat(by_kept[::-1], 4),
            None if redraws is None else torch.cat(by_redrawn[::-1], 4),
            by_density,
            by_steps,
            by_entries,
            None,
        )
