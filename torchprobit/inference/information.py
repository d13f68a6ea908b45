"""The observed information by Louis's identity: the complete-data information less the variance of the score.

With u = sigma^-1 (z - X beta), the complete-data score is X'u for beta and u_a u_b - (sigma^-1)_ab for the entry (a, b)
of sigma, or half of that on the diagonal.
"""

import torch
from torch import Tensor

from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters, ParameterSpace
from torchprobit.model.particles import Particles
from torchprobit.numerics.linalg import cholesky

#: Elements in the largest temporary, which holds products of pairs of coordinates.
CHUNK_ELEMENTS = 2**19
#: The eigenvalue of the scaled information below which a direction counts as flat.
FLAT = 1e-10


def row_scores(
    observations: Observations, parameters: Parameters, space: ParameterSpace, mean: Tensor, covariance: Tensor
) -> Tensor:
    """Each row's score `[N, D]` by Fisher's identity, from E[z] `[N, p]` and Cov[z] `[N, p, p]` given the data."""
    precision = torch.cholesky_inverse(cholesky(parameters.sigma))
    a, b = space.entries.T
    u = (mean.double() - observations.design.means(parameters.beta)) @ precision
    spread = (covariance.double() @ precision).mT @ precision - precision
    by_sigma = (spread[:, a, b] + u[:, a] * u[:, b]) * (1 - (a == b).double() / 2)
    return torch.cat([observations.design.pull_back(u), by_sigma], dim=1)


def louis_information(
    observations: Observations, parameters: Parameters, space: ParameterSpace, particles: Particles
) -> Tensor:
    """The information `[D, D]` in some rows, from their particles. It adds up over blocks of rows."""
    design, counts = observations.design, observations.weights
    precision = torch.cholesky_inverse(cholesky(parameters.sigma))
    a, b = space.entries.T
    half = 1 - (a == b).double() / 2
    dtype = particles.values.dtype
    u = precision.to(dtype) @ (particles.values.mT - design.means(parameters.beta).to(dtype)[..., None])
    mean, spread, cross, pair_spread = _score_moments(u, particles.log_weights.exp(), counts, space)

    by_beta = design.gram(precision - spread, counts)
    expected_cross = precision[:, a] * mean[:, None, b] + precision[:, b] * mean[:, None, a]
    mixed = design.transposed((expected_cross - cross) * counts[:, None, None]) * half

    def pairs(left: Tensor, right: Tensor) -> Tensor:
        return left[a][:, a] * right[b][:, b] + left[a][:, b] * right[b][:, a]

    second = torch.tensordot(counts, spread + mean[:, :, None] * mean[:, None, :], dims=1)
    complete = pairs(precision, second) + pairs(second, precision) - counts.sum() * pairs(precision, precision)
    by_sigma = (complete - pair_spread) * half.outer(half)
    return torch.cat([torch.cat([by_beta, mixed], dim=1), torch.cat([mixed.T, by_sigma], dim=1)])


def _score_moments(u: Tensor, weights: Tensor, counts: Tensor, space: ParameterSpace) -> tuple[Tensor, ...]:
    """Moments in float64 of u `[N, p, M]` and its F products v = u_a u_b.

    They are E[u] `[N, p]`, Cov[u] `[N, p, p]`, Cov[u, v] `[N, p, F]`, and the counted sum of Cov[v] `[F, F]`.
    """
    (a, b), (_, p, n_particles) = space.entries.T, u.shape
    size = max(1, CHUNK_ELEMENTS // ((p + len(a)) * n_particles))
    means, covariances, total = [], [], counts.new_zeros(len(a), len(a))
    for rows, row_weights, row_counts in zip(u.split(size), weights.split(size), counts.split(size), strict=True):
        features = torch.cat([rows, rows.index_select(1, a).mul_(rows.index_select(1, b))], dim=1)
        mean = (row_weights[:, None] @ features.mT).mT
        features.sub_(mean).mul_(row_weights.sqrt()[:, None])
        covariance = (features @ features.mT).double()
        means.append(mean[:, :p, 0].double())
        covariances.append(covariance[:, :p])
        total += torch.tensordot(row_counts, covariance, dims=1)[p:, p:]
    with_u = torch.cat(covariances)
    return torch.cat(means), with_u[..., :p], with_u[..., p:], total


def invert_information(information: Tensor) -> tuple[Tensor | None, list[int]]:
    """The covariance `[D, D]`; or None, and the coordinates along which the likelihood is flat or curves upward."""
    scale = information.diagonal().abs().clamp(min=1e-300).rsqrt()
    values, vectors = torch.linalg.eigh(information * scale[:, None] * scale)
    if values[0] > FLAT:
        return (vectors / values) @ vectors.T * scale[:, None] * scale, []
    return None, involved(vectors[:, values <= FLAT])


def involved(directions: Tensor) -> list[int]:
    """The coordinates that take a sizeable part in some directions `[D, n]`, the largest first."""
    size, order = directions.square().sum(1).sort(descending=True)
    return order[size >= size[0] / 10].tolist()
