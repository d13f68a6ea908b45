"""Fits that have no proper maximum: a ridge, or the boundary of the positive definite matrices."""

import torch
from torch import Tensor

from torchprobit.model.parameters import Parameters, ParameterSpace

#: An eigenvalue of the scaled information below this is a flat direction.
FLAT = 1e-10
#: An eigenvalue of the correlation matrix below the first is the boundary; so is one below the second that still falls.
SINGULAR, NEARLY_SINGULAR = 1e-3, 0.03
#: A variance this many times another has run away.
RUNAWAY = 100.0


def diagnose(
    parameters: Parameters, space: ParameterSpace, information: Tensor, settled: bool
) -> tuple[Tensor | None, dict[str, list[int]]]:
    """The estimates' covariance `[D, D]` if it exists, and by warning kind the coordinates involved in a degeneracy."""
    covariance, flat = invert(information)
    (a, b), deviations = space.leading_entries.T, parameters.sigma.diagonal().sqrt()
    smallest, direction = _thinnest(parameters.sigma)
    if smallest < (SINGULAR if settled and covariance is not None else NEARLY_SINGULAR):
        return covariance, {"boundary": _largest((direction[a] * direction[b]).square(), space.n_coefficients)}
    if covariance is None:
        return None, {"ridge": _largest(flat.square().sum(1))}
    # The data do not determine a correlation whose standard error is above 1, nor a variance whose is above itself.
    # Half of that is enough to explain why a fit did not settle.
    vagueness = covariance.diagonal()[space.n_coefficients :] / (deviations[a] * deviations[b]).square()
    if (vagueness > torch.where(a == b, 1.0 if settled else 0.25, 1.0)).any() or has_run_away(parameters):
        return covariance, {"ridge": _largest(vagueness, space.n_coefficients)}
    return covariance, {}


def invert(information: Tensor) -> tuple[Tensor | None, Tensor]:
    """The inverse `[D, D]` if it is positive definite, and the directions `[D, n]` along which it is not."""
    scale = information.diagonal().abs().clamp(min=1e-300).rsqrt()
    values, vectors = torch.linalg.eigh(information * scale[:, None] * scale)
    covariance = (vectors / values) @ vectors.T * scale[:, None] * scale if values[0] > FLAT else None
    return covariance, vectors[:, values <= FLAT]


def is_nearly_singular(parameters: Parameters) -> bool:
    return _thinnest(parameters.sigma)[0] < NEARLY_SINGULAR


def has_run_away(parameters: Parameters) -> bool:
    """Whether sigma is so close to singular, or its variances so unlike, that going on is pointless."""
    variances = parameters.sigma.diagonal()
    return _thinnest(parameters.sigma)[0] < SINGULAR or bool(variances.max() > RUNAWAY * variances.min())


def _thinnest(sigma: Tensor) -> tuple[float, Tensor]:
    """The correlation matrix's smallest eigenvalue, and its direction `[p]`."""
    scale = sigma.diagonal().rsqrt()
    values, vectors = torch.linalg.eigh(sigma * scale.outer(scale))
    return float(values[0]), vectors[:, 0]


def _largest(shares: Tensor, offset: int = 0) -> list[int]:
    """The coordinates with a sizeable share, the largest first."""
    size, order = shares.sort(descending=True)
    return (order[size >= size[0] / 10] + offset).tolist()
