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


def row_scores(
    observations: Observations, parameters: Parameters, space: ParameterSpace, mean: Tensor, covariance: Tensor
) -> Tensor:
    """Each row's score `[N, D]` by Fisher's identity, from E[z] `[N, p]` and Cov[z] `[N, p, p]` given the data."""
    precision = torch.cholesky_inverse(cholesky(parameters.sigma))
    a, b = space.entries.T
    u = (mean.double() - observations.design.means(parameters.beta)) @ precision
    spread = (covariance.double() @ precision).mT @ precision - precision
    by_sigma = (spread[:, a, b] + u[:, a] * u[:, b]) * _half(space)
    return space.chain(torch.cat([observations.design.pull_back(u), by_sigma], dim=1), parameters)


def louis_information(
    observations: Observations, parameters: Parameters, space: ParameterSpace, particles: Particles
) -> Tensor:
    """The information `[D, D]` in some rows, from their particles. It adds up over blocks of rows."""
    design, counts = observations.design, observations.weights
    precision = torch.cholesky_inverse(cholesky(parameters.sigma))
    a, b = space.entries.T
    half = _half(space)
    dtype = particles.values.dtype
    u = precision.to(dtype) @ (particles.values.mT - design.means(parameters.beta).to(dtype)[..., None])
    mean, spread, cross, pair_spread = _score_moments(u, particles.log_weights.exp(), counts, space)

    by_beta = design.gram(precision - spread, counts)
    expected_cross = precision[:, a] * mean[:, None, b] + precision[:, b] * mean[:, None, a]
    mixed = design.transposed((expected_cross - cross) * counts[:, None, None]) * half

    second = torch.tensordot(counts, spread + mean[:, :, None] * mean[:, None, :], dims=1)
    excess = second - counts.sum() / 2 * precision
    by_sigma = _pairs(precision, excess, space) + _pairs(excess, precision, space) - pair_spread * half.outer(half)
    information = torch.cat([torch.cat([by_beta, mixed], dim=1), torch.cat([mixed.T, by_sigma], dim=1)])
    return space.chain_information(information, parameters, (second - counts.sum() * precision)[a, b] * half)


def complete_information(observations: Observations, parameters: Parameters, space: ParameterSpace) -> Tensor:
    """The expected information `[D, D]`, were the latent vectors observed."""
    precision = torch.cholesky_inverse(cholesky(parameters.sigma))
    by_sigma = observations.weights.sum() * _pairs(precision, precision, space)
    by_beta = observations.design.gram(precision, observations.weights)
    return space.chain_information(torch.block_diag(by_beta, by_sigma), parameters)


def _half(space: ParameterSpace) -> Tensor:
    """`[F]`: one half for a variance, and one for a covariance, which stands in sigma twice."""
    return 1 - (space.entries[:, 0] == space.entries[:, 1]).double() / 2


def _pairs(left: Tensor, right: Tensor, space: ParameterSpace) -> Tensor:
    """The symmetrised Kronecker product `[F, F]` of two `[p, p]`, on the free entries."""
    (a, b), half = space.entries.T, _half(space)
    return (left[a][:, a] * right[b][:, b] + left[a][:, b] * right[b][:, a]) * half.outer(half)


def _score_moments(u: Tensor, weights: Tensor, counts: Tensor, space: ParameterSpace) -> tuple[Tensor, ...]:
    """Moments in float64 of u `[N, p, M]` and its F products v = u_a u_b.

    They are E[u] `[N, p]`, Cov[u] `[N, p, p]`, Cov[u, v] `[N, p, F]`, and the counted sum of Cov[v] `[F, F]`.
    """
    (a, b), (_, p, n_particles) = space.entries.T, u.shape
    size = max(1, CHUNK_ELEMENTS // ((p + len(a)) * n_particles), 2 * len(a) // n_particles)
    means, with_u, total = [], [], counts.new_zeros(len(a), len(a))
    for rows, row_weights, row_counts in zip(u.split(size), weights.split(size), counts.split(size), strict=True):
        # With the features first, the sum over rows and particles is one matrix product.
        features = rows.new_empty(p + len(a), len(rows), n_particles)
        features[:p] = rows.transpose(0, 1)
        torch.index_select(features[:p], 0, a, out=features[p:]).mul_(features[:p].index_select(0, b))
        mean = row_weights[:, None] @ features.permute(1, 2, 0)
        by_row = features.sub_(mean.permute(2, 0, 1)).mul_(row_weights.sqrt()).transpose(0, 1)
        means.append(mean[:, 0, :p].double())
        with_u.append((by_row[:, :p] @ by_row.mT).double())
        products = features[p:].mul_(row_counts.sqrt().to(u.dtype)[:, None]).flatten(1)
        total += products @ products.T
    covariances = torch.cat(with_u)
    return torch.cat(means), covariances[..., :p], covariances[..., p:], total
