"""The gradient of a box's log probability, by its mean, covariance, lower and upper edges."""

import torch
from torch import Tensor

from torchprobit.kernels.arguments import new_derivatives
from torchprobit.model.target import Target
from torchprobit.numerics.quadrature import finite_edges
from torchprobit.samplers.base import block_elements
from torchprobit.samplers.ghk import fused
from torchprobit.samplers.ghk.smooth import is_univariate_normal, smooth_log_probs

#: More particles than this are drawn in rounds, which bounds the memory.
ROUND = 2**14
#: Where the other coordinates leave one less than this share of its variance, hazards are noisier than paths.
LEAST_VARIANCE = 0.1


def gradients(target: Target, slope: Tensor, n_particles: int, generator: torch.Generator) -> list[Tensor]:
    """Of the sum of the log probabilities times `slope` `[N]`, each in the shape of the target's own tensor."""
    parts = target.mean, target.covariance, target.lower, target.upper
    totals, size = [torch.zeros_like(part) for part in parts], min(n_particles, ROUND)

    def add(rows: Tensor, found: list[Tensor]) -> None:
        for total, part in zip(totals, found, strict=True):
            total[slice(None) if total is totals[1] and total.ndim == 2 else rows] += part * (size / n_particles)

    everything, p = torch.arange(len(slope), device=slope.device), target.mean.shape[1]
    for _ in range(n_particles // size):
        left = [everything]
        if fused.can_fuse(target) and not is_univariate_normal(target):
            left = []
            for rows in everything.split(max(16, block_elements(slope.device) // p**2)):
                found, hard = _by_hazards(target[rows], slope[rows], size, generator)
                add(rows, found)
                left.append(rows[hard])
        for rows in torch.cat(left).split(max(1, block_elements(slope.device) // (size * p))):
            if len(rows):
                add(rows, _by_paths(target[rows], slope[rows], size, generator))
    return totals


def _by_hazards(
    target: Target, slope: Tensor, n_particles: int, generator: torch.Generator
) -> tuple[list[Tensor], Tensor]:
    """By the fused kernel, as a fit's scores are found. Also returns the rows `[N]` that it left at zero."""
    (n_rows, p), covariance = target.mean.shape, target.covariance
    precision = covariance.inverse()
    hard = ((precision * covariance).diagonal(dim1=-2, dim2=-1).amax(-1) > 1 / LEAST_VARIANCE).expand(n_rows)
    if hard.all():
        return [torch.zeros_like(part) for part in (target.mean, covariance, target.lower, target.upper)], hard
    edges, signs = finite_edges(target.lower - target.mean, target.upper - target.mean)
    a, b = entries = torch.triu_indices(p, p, device=slope.device)
    given = fused.single(precision.reshape(-1, p, p)), fused.single(edges.flatten(1)), fused.single(signs.flatten(1))
    found = new_derivatives(*given, entries.T.contiguous().numpy())
    hard = hard | torch.from_numpy(fused.run(target, n_particles, generator, derivatives=found).figures[3] > 0)
    by_edge, by_entry = (
        torch.from_numpy(part).masked_fill_(hard[:, None], 0) * slope[:, None]
        for part in (found.by_edge, found.by_entry)
    )
    by_lower, by_upper = ((by_edge.view_as(signs) * (signs == side)).sum(2) for side in (-1, 1))
    upper_half = torch.zeros_like(covariance)
    upper_half[..., a, b] = by_entry if covariance.ndim == 3 else by_entry.sum(0)
    return [-by_lower - by_upper, (upper_half + upper_half.mT) / 2, by_lower, by_upper], hard


def _by_paths(target: Target, slope: Tensor, n_particles: int, generator: torch.Generator) -> list[Tensor]:
    """By differentiating the particles along their paths."""
    leaves = [part.detach().requires_grad_() for part in (target.mean, target.covariance, target.lower, target.upper)]
    with torch.enable_grad():
        (log_prob,) = smooth_log_probs(
            [Target(leaves[0], leaves[1], leaves[2], leaves[3], target.dof)], n_particles, generator
        )
        total = log_prob @ slope
    return list(torch.autograd.grad(total, leaves))
