"""The gradient of a box's log probability, by its mean, covariance, lower and upper edges."""

import torch
from torch import Tensor

from torchprobit.model.target import Target
from torchprobit.numerics.threads import Streams
from torchprobit.samplers.base import block_elements
from torchprobit.samplers.ghk import fused
from torchprobit.samplers.ghk.sampler import probability_blocks
from torchprobit.samplers.ghk.smooth import is_univariate_normal, smooth_log_probs

#: More particles than this are drawn in rounds, which bounds the memory.
ROUND = 2**16
#: The same for the gradient in PyTorch, which keeps every particle.
ROUND_IN_TORCH = 2**14


def gradients(target: Target, slope: Tensor, n_particles: int, generator: torch.Generator) -> list[Tensor]:
    """The gradients of the sum of the log probabilities times `slope` `[N]`, in the shapes of the target's tensors.

    For up to MANY_COORDINATES, the compiled kernel uses the same random numbers as gave those probabilities.
    """
    parts = target.mean, target.covariance, target.lower, target.upper
    totals = [torch.zeros_like(part) for part in parts]
    streams = Streams(generator)

    def add(rows: slice | Tensor, found: list[Tensor], count: int) -> None:
        for total, part in zip(totals, found, strict=True):
            total[slice(None) if total is totals[1] and total.ndim == 2 else rows] += part * (count / n_particles)

    is_fused = fused.can_fuse(target) and not is_univariate_normal(target)
    #: The particles that each row still lacks.
    lacking = torch.full_like(slope, n_particles, dtype=torch.long)
    size = min(n_particles, ROUND)
    for rows in probability_blocks(target) if is_fused else ():
        stream = streams[rows]
        for _ in range(n_particles // size):
            found, hard = _by_kernel(target[rows], slope[rows], size, stream)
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
    """The gradients by the compiled kernel, and marks `[N]` of the hard rows, which it leaves at zero."""
    p, covariance = target.mean.shape[1], target.covariance
    a, b = entries = torch.triu_indices(p, p, device=slope.device)
    boxes = fused.new_boxes(target, n_particles, generator, least_variance=fused.FOR_PROBABILITIES)
    found = fused.new_gradient(target, entries.T)
    hard = torch.from_numpy(fused.run(boxes, found).figures[3] > 0)
    by_edge, by_entry = (
        torch.from_numpy(part).flatten(1).masked_fill_(hard[:, None], 0) * slope[:, None]
        for part in (found.by_edge, found.by_entry)
    )
    by_lower = by_edge[:, ::2]
    by_upper = by_edge[:, 1::2]
    upper_half = torch.zeros_like(covariance)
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
