"""Direct draws: of independent truncated coordinates, and of the untruncated law."""

import torch
from torch import Tensor

from torchprobit.model.particles import Particles
from torchprobit.model.target import Target
from torchprobit.numerics.linalg import cholesky
from torchprobit.numerics.normal import truncated_normal


def is_independent(target: Target) -> bool:
    """The coordinates of a Student t share its radius, so they never are."""
    return target.is_normal and not target.covariance.triu(1).any()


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
    points = cholesky(target.covariance) @ noise
    if not target.is_normal:
        points *= (chi_squared(target.dof, noise[:, 0], generator) / target.dof).rsqrt()[:, None]
    return points.add_(target.mean[..., None])


def chi_squared(dof: float, like: Tensor, generator: torch.Generator) -> Tensor:
    """Draws with the shape `[N, M]` of `like`. PyTorch's public gamma distribution takes no generator."""
    if dof in (1, 2, 3, 4):  # A few normals are quicker than one gamma.
        return like.new_empty(len(like), int(dof), like.shape[1]).normal_(generator=generator).square_().sum(1)
    return 2 * torch._standard_gamma(torch.full_like(like, dof / 2), generator=generator)
