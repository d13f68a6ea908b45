"""The mean and covariance after truncation."""

from dataclasses import replace

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.particles import mean_and_covariance
from torchprobit.model.target import Target
from torchprobit.numerics.modes import default_modes
from torchprobit.samplers import GHK
from torchprobit.samplers.base import row_blocks
from torchprobit.samplers.factors import Factors, suits


@torch.no_grad()
@default_modes()
def truncated_moments(
    target: Target, order: int, n_particles: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The mean `[N, p]` of a float64 target and, if `order` is 2, its covariance `[N, p, p]`."""
    is_bounded = bool((target.upper - target.lower).isfinite().all())
    heavier = replace(target, dof=target.family.for_moments(order, is_bounded).dof)
    mean = torch.empty_like(target.mean)
    covariance = target.mean.new_empty(*target.mean.shape, target.mean.shape[1] * (order - 1))
    sampler = Factors() if suits(target) else GHK()
    for rows in row_blocks(sampler, target, n_particles):
        particles, _ = sampler(heavier[rows], n_particles, generator)
        points, log_weights = particles.values.mT, particles.log_weights
        if heavier.family != target.family:
            log_weights = log_weights + target[rows].log_density(points) - heavier[rows].log_density(points)
        if order == 1:
            mean[rows] = (points @ log_weights.softmax(1)[..., None])[..., 0]
        else:
            mean[rows], covariance[rows] = mean_and_covariance(points, log_weights.softmax(1))
    if not mean.isfinite().all():
        raise ProbitError("A box is too far in the tail for its moments to be computed.")
    return mean, covariance
