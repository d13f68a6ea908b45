"""The gradient of a box's log probability, by its mean, covariance, lower and upper edges."""

import torch
from torch import Tensor

from torchprobit.model.target import Target
from torchprobit.numerics.threads import Streams
from torchprobit.samplers.base import block_elements
from torchprobit.samplers.ghk import fused
from torchprobit.samplers.ghk.sampler import probability_blocks
from torchprobit.samplers.ghk.smooth import is_univariate_normal, smooth_log_probs

#: More particles than this are drawn in rounds, which bounds the memory; the second is for the torch code's gradient.
ROUND, ROUND_IN_TORCH = 2**16, 2**14


def gradients(target: Target, slope: Tensor, n_particles: int, generator: torch.Generator) -> list[Tensor]:
    """Of the sum of the log probabilities times `slope` `[N]`, each in the shape of the target's own tensor.

    The compiled kernel has the random numbers that gave those values.
    """
    parts = target.mean, target.covariance, target.lower, target.upper
    totals, streams = [torch.zeros_like(part) for part in parts], Streams(generator)

    def add(rows: slice | Tensor, found: list[Tensor], count: int) -> None:
        for total, part in zip(totals, found, strict=True):
            total[slice(None) if total is totals[1] and total.ndim == 2 else rows] += part * (count / n_particles)

    is_fused = fused.can_fuse(target) and not is_univariate_normal(target)
    #: The particles that each row still lacks.
    lacking, size = torch.full_like(slope, n_particles, dtype=torch.long), min(n_particles, ROUND)
    for rows in probability_blocks(target) if is_fused else ():
        own = streams[rows]
        for _ in range(n_particles // size):
            found, hard = _by_kernel(target[rows], slope[rows], size, own)
            add(rows, found, size)
            lacking[rows] -= size * ~hard
    size = min(n_particles, ROUND_IN_TORCH)
    for drawn in range(0, n_particles, size):
        left = (lacking > drawn).nonzero()[:, 0]
        for some in (
            left.split(max(1, block_elements(slope.device) // (size * target.mean.shape[1]))) if len(left) else ()
        ):
            add(some, _by_autograd(target[some], slope[some], size, generator), size)
    return totals


def _by_kernel(
    target: Target, slope: Tensor, n_particles: int, generator: torch.Generator
) -> tuple[list[Tensor], Tensor]:
    """Also returns the hard rows `[N]`, which it leaves at zero."""
    p, covariance = target.mean.shape[1], target.covariance
    a, b = entries = torch.triu_indices(p, p, device=slope.device)
    boxes = fused.new_boxes(target, n_particles, generator, least_variance=fused.FOR_PROBABILITIES)
    hard = torch.from_numpy(fused.run(boxes, found := fused.new_gradient(target, entries.T)).figures[3] > 0)
    by_edge, by_entry = (
        torch.from_numpy(part).flatten(1).masked_fill_(hard[:, None], 0) * slope[:, None]
        for part in (found.by_edge, found.by_entry)
    )
    by_lower, by_upper, upper_half = by_edge[:, ::2], by_edge[:, 1::2], torch.zeros_like(covariance)
    upper_half[..., a, b] = by_entry if covariance.ndim == 3 else by_entry.sum(0)
    return [-by_lower - by_upper, (upper_half + upper_half.mT) / 2, by_lower, by_upper], hard


def _by_autograd(target: Target, slope: Tensor, n_particles: int, generator: torch.Generator) -> list[Tensor]:
    leaves = [part.detach().requires_grad_() for part in (target.mean, target.covariance, target.lower, target.upper)]
    with torch.enable_grad():
        (log_prob,) = smooth_log_probs(
            [Target(leaves[0], leaves[1], leaves[2], leaves[3], target.dof)], n_particles, generator
        )
        total = log_prob @ slope
    return list(torch.autograd.grad(total, leaves))
