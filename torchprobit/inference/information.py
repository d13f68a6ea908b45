"""The observed information by Louis's identity: the complete-data information less the variance of the score.

With r = z - X beta and u = sigma^-1 r, the complete-data score is u for the mean, and u_a u_b - (sigma^-1)_ab for the
entry (a, b) of sigma, or half of that on the diagonal.

Thresholds are not in that likelihood, since they only bound z. So let z keep its place relative to its interval: moving
an edge then shifts r, as moving the mean does, and stretches it, for which the score is 1 - u r.

A Student t is a normal over s. With s among the complete data, all that depends on z is multiplied by s^2.
"""

import math

import torch
from torch import Tensor

from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters, ParameterSpace
from torchprobit.model.particles import Particles
from torchprobit.numerics.linalg import cholesky

#: Elements in the largest temporary, which holds products of pairs of coordinates.
CHUNK_ELEMENTS = 2**19


def row_scores(
    observations: Observations,
    parameters: Parameters,
    space: ParameterSpace,
    mean: Tensor,
    covariance: Tensor,
    mass: Tensor | None = None,
) -> Tensor:
    """Each row's score `[N, D]` by Fisher's identity, from the parts of its RowMoments."""
    precision = torch.cholesky_inverse(cholesky(parameters.sigma))
    (a, b), scale = space.entries.T, 1.0 if mass is None else mass[:, None]
    residual = mean.double() - observations.design.means(parameters.beta)
    u, spread = residual @ precision, covariance.double() @ precision
    if observations.thresholds is None:
        scores = [observations.design.pull_back(scale * u)]
    else:
        by_mean = scale * u * _answered(observations)
        by_stretch = 1 - scale * (spread.diagonal(dim1=1, dim2=2) + u * residual)
        by_threshold = torch.cat([by_mean, by_stretch], dim=1)[:, None] @ _threshold_effects(observations, parameters)
        scores = [observations.design.pull_back(by_mean), by_threshold[:, 0]]
    scores.append((scale * ((spread.mT @ precision)[:, a, b] + u[:, a] * u[:, b]) - precision[a, b]) * _half(space))
    return space.chain(torch.cat(scores, dim=1), parameters)


def louis_information(
    observations: Observations, parameters: Parameters, space: ParameterSpace, particles: Particles
) -> Tensor:
    """The information `[D, D]` in some rows, from particles of their target. It adds up over blocks of rows."""
    counts, sigma, (a, b), half = observations.weights, parameters.sigma, space.entries.T, _half(space)
    precision = torch.cholesky_inverse(cholesky(sigma))
    mean, spread, cross, pair_spread = _score_moments(observations, parameters, space, particles)
    mean = mean[:, : len(sigma)]
    if math.isinf(observations.dof):
        curvature, square = precision, spread[:, : len(sigma), : len(sigma)] + mean[:, :, None] * mean[:, None, :]
    else:
        centre, covariance, mass = observations.row_moments(parameters, particles)
        assert mass is not None
        u = (centre.double() - observations.design.means(parameters.beta)) @ precision
        square = mass[:, None, None] * (precision @ covariance.double() @ precision + u[:, :, None] * u[:, None, :])
        curvature = mass[:, None, None] * precision
    with_sigma = precision[:, a] * mean[:, None, b] + precision[:, b] * mean[:, None, a]
    if observations.thresholds is not None:
        with_r = sigma @ square
        shift_stretch = -precision * (mean @ sigma)[:, None, :]
        stretch_stretch = precision * (with_r @ sigma) + torch.eye(len(sigma), device=sigma.device)
        curvature = _symmetric(curvature.expand_as(square), shift_stretch, stretch_stretch)
        with_sigma = torch.cat([with_sigma, -precision[:, a] * with_r[:, :, b] - precision[:, b] * with_r[:, :, a]], 1)
    by_location, mixed = _by_locations(observations, parameters, curvature - spread, (with_sigma - cross) * half)

    second = torch.tensordot(counts, square, dims=1)
    excess = second - counts.sum() / 2 * precision
    by_sigma = _pairs(precision, excess, space) + _pairs(excess, precision, space) - pair_spread * half.outer(half)
    entry_score = (second - counts.sum() * precision)[a, b] * half
    return space.chain_information(_symmetric(by_location, mixed, by_sigma), parameters, entry_score)


def complete_information(observations: Observations, parameters: Parameters, space: ParameterSpace) -> Tensor:
    """The expected information `[D, D]`, were the latent vectors observed; for thresholds, a rough stand-in."""
    precision = torch.cholesky_inverse(cholesky(parameters.sigma))
    by_sigma = observations.total_weight() * _pairs(precision, precision, space)
    if observations.thresholds is None:
        by_location = observations.design.gram(precision, observations.weights)
    else:
        local = torch.block_diag(precision, precision.diagonal().diag())
        by_location = precision.new_zeros(space.n_coefficients, space.n_coefficients)
        for rows in observations.thresholds.blocks():
            curvature = local.expand(len(observations.weights[rows]), -1, -1)
            by_location += _by_locations(observations[rows], parameters, curvature, curvature[..., :0])[0]
    return space.chain_information(torch.block_diag(observations.total(by_location), by_sigma), parameters)


def _by_locations(
    observations: Observations, parameters: Parameters, own: Tensor, mixed: Tensor
) -> tuple[Tensor, Tensor]:
    """From each row's information on its L means and stretches, to the total on the coefficients and thresholds.

    `own` `[N, L, L]` becomes `[K, K]`, and `mixed` `[N, L, F]`, the information shared with sigma, `[K, F]`.
    """
    design, counts, p = observations.design, observations.weights, observations.design.n_outcomes
    if observations.thresholds is not None:
        answered = _answered(observations).repeat(1, 2)[..., None]
        own, mixed = own * answered * answered.mT, mixed * answered
    by_beta, with_beta = design.gram(own[:, :p, :p], counts), design.transposed(mixed[:, :p] * counts[:, None, None])
    if observations.thresholds is None:
        return by_beta, with_beta
    effects = _threshold_effects(observations, parameters)
    counted = effects * counts[:, None, None]
    reach = own @ counted
    by_location = _symmetric(by_beta, design.transposed(reach[:, :p]), effects.flatten(0, 1).T @ reach.flatten(0, 1))
    return by_location, torch.cat([with_beta, counted.flatten(0, 1).T @ mixed.flatten(0, 1)])


def _answered(observations: Observations) -> Tensor:
    """`[N, p]`: false for a missing response, whose mean the likelihood does not depend on.

    Its particles would give that zero only up to noise, which no threshold shares. With a covariate far from zero,
    such as a year, the noise would swamp the little that tells its coefficient from the thresholds.
    """
    return observations.lower.isfinite() | observations.upper.isfinite()


def _threshold_effects(observations: Observations, parameters: Parameters) -> Tensor:
    """`[N, 2 p, T]`: the changes of the p means and the p stretches that raising each threshold amounts to."""
    assert observations.thresholds is not None
    target = observations.target(parameters)
    lower, upper = target.lower - target.mean, target.upper - target.mean
    inverse_width = (1 / (upper - lower))[..., None]
    shift = (torch.stack([-upper, lower], dim=2) * inverse_width).where(inverse_width > 0, -1.0)
    stretch = torch.cat([-inverse_width, inverse_width], dim=2)
    return torch.cat([observations.thresholds.spread(shift), observations.thresholds.spread(stretch)], dim=1)


def _symmetric(first: Tensor, between: Tensor, second: Tensor) -> Tensor:
    return torch.cat([torch.cat([first, between], dim=-1), torch.cat([between.mT, second], dim=-1)], dim=-2)


def _half(space: ParameterSpace) -> Tensor:
    """`[F]`: one half for a variance, and one for a covariance, which stands in sigma twice."""
    return 1 - (space.entries[:, 0] == space.entries[:, 1]).double() / 2


def _pairs(left: Tensor, right: Tensor, space: ParameterSpace) -> Tensor:
    """The symmetrised Kronecker product `[F, F]` of two `[p, p]`, on the free entries."""
    (a, b), half = space.entries.T, _half(space)
    return (left[a][:, a] * right[b][:, b] + left[a][:, b] * right[b][:, a]) * half.outer(half)


def _score_moments(
    observations: Observations, parameters: Parameters, space: ParameterSpace, particles: Particles
) -> tuple[Tensor, ...]:
    """Moments in float64 of the L scores l for the means and stretches, and of the F products v = u_a u_b.

    They are E[l] `[N, L]`, Cov[l] `[N, L, L]`, Cov[l, v] `[N, L, F]`, and the counted sum of Cov[v] `[F, F]`.
    """
    particles, counts, (a, b) = observations.latent(particles), observations.weights, space.entries.T
    (_, n_particles, p), dtype = particles.values.shape, particles.values.dtype
    residual = particles.values.mT - observations.design.means(parameters.beta).to(dtype)[..., None]
    u, weights = torch.cholesky_inverse(cholesky(parameters.sigma)).to(dtype) @ residual, particles.log_weights.exp()
    radius = None if math.isinf(observations.dof) else observations.squared_radius(parameters, particles)
    n_local = p if observations.thresholds is None else 2 * p
    size = max(1, CHUNK_ELEMENTS // ((n_local + len(a)) * n_particles), 2 * len(a) // n_particles)
    means, with_local, total = [], [], counts.new_zeros(len(a), len(a))
    for first in range(0, len(u), size):
        rows = slice(first, first + size)
        # With the features first, the sum over rows and particles is one matrix product.
        features = u.new_empty(n_local + len(a), len(u[rows]), n_particles)
        features[:p] = u[rows].transpose(0, 1)
        torch.index_select(features[:p], 0, a, out=features[n_local:]).mul_(features[:p].index_select(0, b))
        if n_local > p:
            features[p:n_local] = -(u[rows] * residual[rows]).transpose(0, 1)
        if radius is not None:
            features *= radius[rows]
        mean = weights[rows, None] @ features.permute(1, 2, 0)
        root_weights = weights[rows].sqrt()
        if radius is None:
            features.sub_(mean.permute(2, 0, 1)).mul_(root_weights)
        else:  # Given z, s^2 still varies: its variance is 2 / (dof + p) times its squared mean.
            given_z = features * math.sqrt(2 / (observations.dof + p))
            features = torch.cat([(features - mean.permute(2, 0, 1)) * root_weights, given_z * root_weights], dim=2)
        by_row = features.transpose(0, 1)
        means.append(mean[:, 0, :n_local].double())
        with_local.append((by_row[:, :n_local] @ by_row.mT).double())
        products = features[n_local:].mul_(counts[rows].sqrt().to(dtype)[:, None]).flatten(1)
        total += products @ products.T
    covariances = torch.cat(with_local)
    return torch.cat(means), covariances[..., :n_local], covariances[..., n_local:], total
