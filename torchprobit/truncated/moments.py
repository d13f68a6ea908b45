"""The mean and covariance after truncation."""

from dataclasses import replace

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.particles import mean_and_covariance
from torchprobit.model.target import Target
from torchprobit.samplers import GHK
from torchprobit.samplers.base import row_blocks

#: The heaviest Student t that particles are drawn from.
FEWEST_DOF = 0.1


@torch.no_grad()
def truncated_moments(
    target: Target, order: int, n_particles: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The mean `[N, p]` of a float64 target and, if `order` is 2, its covariance `[N, p, p]`."""
    if target.dof < order + FEWEST_DOF - 1e-9 and (target.upper - target.lower).isinf().any():
        name = "mean" if order == 1 else "variance"
        raise ProbitError(f"On an unbounded box the {name} needs at least {order + FEWEST_DOF:g} degrees of freedom.")
    # A Student t's moments come from rare, far points. With `order` fewer degrees of freedom they are not rare.
    heavier = replace(target, dof=max(target.dof - order, FEWEST_DOF))
    mean, covariance = torch.empty_like(target.mean), target.mean.new_empty(*target.mean.shape, target.mean.shape[1])
    for rows in row_blocks(sampler := GHK(), target, n_particles):
        particles, _ = sampler(heavier[rows], n_particles, generator)
        points, log_weights = particles.values.mT, particles.log_weights
        if not target.is_normal:
            log_weights = log_weights + target[rows].log_density(points) - heavier[rows].log_density(points)
        mean[rows], covariance[rows] = mean_and_covariance(points, log_weights.softmax(1))
    if not mean.isfinite().all():
        raise ProbitError("A box is too far in the tail for its moments to be computed.")
    return mean, covariance
