"""Direct draws: of independent truncated coordinates, and of the untruncated law."""

import torch
from torch import Tensor

from torchprobit.model.particles import Particles
from torchprobit.model.target import Target
from torchprobit.numerics.normal import truncated_normal


def is_independent(target: Target) -> bool:
    """Whether the coordinates are independent. Those of a Student t never are, since they share a radius."""
    return not target.family.n_radii and not target.covariance.triu(1).any()


def draw_independent(target: Target, n_particles: int, generator: torch.Generator) -> Particles:
    """Exact draws and box probabilities, were the coordinates independent normals with the target's variances."""
    mean, lower, upper = target.mean[..., None], target.lower[..., None], target.upper[..., None]
    scale = target.deviations[..., None]
    uniform = mean.new_empty(*target.mean.shape, n_particles).uniform_(generator=generator)
    draws, log_mass = truncated_normal((lower - mean) / scale, (upper - mean) / scale, uniform, (upper - lower) / scale)
    points = draws.mul_(scale).add_(mean).clamp_(lower, upper)
    return Particles.equally_weighted(points.mT, log_mass[..., 0].double().sum(1))


def draw_untruncated(target: Target, n_draws: int, generator: torch.Generator) -> Tensor:
    """Independent draws `[N, p, M]` that ignore the box."""
    noise = target.mean.new_empty(*target.mean.shape, n_draws).normal_(generator=generator)
    radii = target.family.draw_radii(noise[:, 0], generator)
    return radii[:, None].dividing(target.structure.correlated(noise)).add_(target.mean[..., None])
