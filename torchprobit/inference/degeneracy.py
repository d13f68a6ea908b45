"""Fits that have no proper maximum: a ridge, or the boundary of the positive definite matrices."""

import torch
from torch import Tensor

from torchprobit.model.parameters import Parameters
from torchprobit.model.space import ParameterSpace

#: An eigenvalue of the scaled information below this is a flat direction.
FLAT = 1e-10
#: So is one with a larger variance than this, in working coordinates, whose units are latent standard deviations.
BOUNDLESS = 1e6
#: A fit that has not settled is at the boundary if its correlation matrix has an eigenvalue below this.
NEARLY_SINGULAR = 0.03
#: Below this eigenvalue rounding takes over from the data.
SINGULAR = 1e-7
#: A variance this many times another has run away.
RUNAWAY = 100.0


def invert(information: Tensor, free: Tensor | None = None) -> tuple[Tensor | None, Tensor]:
    """The inverse `[D, D]` if it is positive definite, and the directions `[D, n]` along which it is not.

    Coordinates that are not `free` `[D]` are held, and have zeros in both.
    """
    axes = torch.eye(len(information), dtype=information.dtype, device=information.device)
    if free is not None:
        axes, information = axes[:, free], information[free][:, free]
    scale = information.diagonal().abs().clamp(min=1 / BOUNDLESS).rsqrt()
    values, vectors = torch.linalg.eigh(information * scale[:, None] * scale)
    directions = axes * scale @ vectors
    flat = (values <= FLAT) | (directions.square().sum(0) > BOUNDLESS * values)
    return None if flat.any() else (directions / values) @ directions.T, directions[:, flat]


def thinnest(sigma: Tensor) -> float:
    """The correlation matrix's smallest eigenvalue."""
    return float(_correlation_axes(sigma)[0][0])


def has_run_away(parameters: Parameters) -> bool:
    """Whether sigma is so close to singular, or its variances so unlike, that going on is pointless."""
    variances = parameters.sigma.diagonal()
    return thinnest(parameters.sigma) < SINGULAR or bool(variances.max() > RUNAWAY * variances.min())


def at_boundary(parameters: Parameters, space: ParameterSpace) -> Tensor:
    """`[D - K]`: which parameters of sigma have a sizeable share in a direction that has almost no variance."""
    (a, b), (values, vectors) = space.leading_entries.T, _correlation_axes(parameters.sigma)
    thin = vectors[:, values < min(NEARLY_SINGULAR, max(10 * float(values[0]), 1e-3))]
    shares = (thin @ thin.T)[a, b].square()
    return shares >= shares.max() / 10


def vagueness(parameters: Parameters, space: ParameterSpace, covariance: Tensor) -> Tensor:
    """`[D - K]`: the squared standard error of each correlation, or of each variance as a share of itself."""
    (a, b), variances = space.leading_entries.T, parameters.sigma.diagonal()
    return (
        covariance.diagonal()[space.n_coefficients :]
        * space.leading_slopes(parameters) ** 2
        / (variances[a] * variances[b])
    )


def _correlation_axes(sigma: Tensor) -> tuple[Tensor, Tensor]:
    scale = sigma.diagonal().rsqrt()
    return torch.linalg.eigh(sigma * scale.outer(scale))
