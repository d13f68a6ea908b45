"""The direct draw, for a diagonal covariance."""

import torch
from torch import Tensor

from torchprobit.model.particles import Particles
from torchprobit.model.target import Target
from torchprobit.numerics.normal import truncated_normal


def is_diagonal(covariance: Tensor) -> bool:
    return not covariance.triu(1).any()


def draw_independent(target: Target, n_particles: int, generator: torch.Generator) -> Particles:
    """Exact draws and box probabilities, were the coordinates independent with the target's variances."""
    mean, lower, upper = target.mean[..., None], target.lower[..., None], target.upper[..., None]
    scale = target.covariance.diagonal().sqrt()[:, None]
    uniform = mean.new_empty(*target.mean.shape, n_particles).uniform_(generator=generator)
    draws, log_mass = truncated_normal((lower - mean) / scale, (upper - mean) / scale, uniform)
    points = draws.mul_(scale).add_(mean).clamp_(lower, upper)
    return Particles.equally_weighted(points.mT, log_mass[..., 0].double().sum(1))
