"""Answers that owe nothing to the package: quadrature, SciPy and plain rejection sampling."""

import numpy as np
import pandas as pd
import torch
from scipy.integrate import quad_vec
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri, owens_t

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)


def orthant_log_probs(means, sigma, responses):
    """log P(y) for each row, by nested Gauss-Legendre quadrature."""
    signs = 2.0 * responses - 1
    root = np.linalg.cholesky(sigma * signs[:, :, None] * signs[:, None, :])
    # The substitution u = 3t^2 - 2t^3 tames the integrand at both ends.
    t = (NODES + 1) / 2
    u, du = 3 * t**2 - 2 * t**3, 3 * t * (1 - t) * NODE_WEIGHTS
    room, weight = (signs * means)[:, :, None], np.ones((len(means), 1))
    for k in range(len(sigma) - 1):
        mass = ndtr(room[:, k] / root[:, k, k, None])
        draws = ndtri(np.maximum(mass[..., None] * u, 1e-300))
        room = (room[..., None] - root[:, :, k, None, None] * draws[:, None]).reshape(len(means), len(sigma), -1)
        weight = ((weight * mass)[..., None] * du).reshape(len(means), -1)
    return np.log((weight * ndtr(room[:, -1] / root[:, -1, -1, None])).sum(1))


def bivariate_cdf(h, k, rho):
    """By Owen's T function, for any correlation."""
    h, k = (np.where(edge == 0, 1e-100, edge) for edge in (h, k))
    parts = [owens_t(one, (other - rho * one) / (one * np.sqrt(1 - rho**2))) for one, other in ((h, k), (k, h))]
    return (ndtr(h) + ndtr(k) - (h * k < 0)) / 2 - sum(parts)


def hard_orthant_log_probs(means, sigma, responses):
    """The same for unit variances in two or three dimensions, with missing responses and any correlations."""
    signs = np.where(responses == 0, -1.0, 1.0)
    h, rho = np.where(np.isnan(responses), 12, signs * means).clip(-12, 12).T, sigma * signs[:, None] * signs[..., None]
    if len(sigma) == 2:
        with np.errstate(divide="ignore", invalid="ignore"):  # Far in a tail the difference rounds to 0 or below.
            return np.log(bivariate_cdf(*h, rho[:, 0, 1]))
    slopes = rho[:, 0, 1:].T
    spreads = np.sqrt(1 - slopes**2)
    partial = (rho[:, 1, 2] - slopes.prod(0)) / spreads.prod(0)

    def integrand(share):
        x = -9 + share * (h[0].clip(max=9) + 9)
        return (h[0].clip(max=9) + 9) * np.exp(-(x**2) / 2) * bivariate_cdf(*(h[1:] - slopes * x) / spreads, partial)

    return np.log(quad_vec(integrand, 0, 1, epsabs=1e-8, epsrel=0, norm="max")[0] / np.sqrt(2 * np.pi))


def hessian(function, point, step=1e-3):
    shifts = step * np.eye(len(point))
    result = np.zeros((len(point),) * 2)
    for i, j in zip(*np.triu_indices(len(point)), strict=True):
        corners = [a * b * function(point + a * shifts[i] + b * shifts[j]) for a in (1, -1) for b in (1, -1)]
        result[i, j] = result[j, i] = sum(corners) / (4 * step**2)
    return result


def symmetric(values, p, unit):
    """The matrix with these free entries of its upper triangle, and 1 for its first `unit` variances."""
    sigma = np.eye(p)
    free = [(i, j) for i in range(p) for j in range(i, p) if i != j or i >= unit]
    for (i, j), value in zip(free, values, strict=True):
        sigma[i, j] = sigma[j, i] = value
    return sigma


class Panel:
    """A small long data set with three occasions, and its exact maximum likelihood fits."""

    formula = "y ~ x"

    def __init__(self, n=120, seed=0):
        rng = np.random.default_rng(seed)
        self.x = rng.normal(size=(n, 3))
        sigma = np.array([[1, 0.5, -0.2], [0.5, 1.2, 0.2], [-0.2, 0.2, 0.8]])
        self.y = (0.3 + 0.8 * self.x + rng.multivariate_normal(np.zeros(3), sigma, n) > 0).astype(int)
        columns = {"id": np.arange(n).repeat(3), "t": np.tile(np.arange(3), n)}
        self.frame = pd.DataFrame({**columns, "x": self.x.ravel(), "y": self.y.ravel()})

    def loglik(self, point, unit):
        sigma = symmetric(point[2:], 3, unit)
        if np.linalg.eigvalsh(sigma)[0] < 1e-3:
            return -1e6
        return orthant_log_probs(point[0] + point[1] * self.x, sigma, self.y).sum()

    def maximum(self, unit):
        """The estimates, their standard errors and the log-likelihood."""
        start = [0.3, 0.8, *([0, 0, 0] if unit == 3 else [0, 0, 1, 0, 1])]
        found = minimize(lambda point: -self.loglik(point, unit), start, method="BFGS")
        information = -hessian(lambda point: self.loglik(point, unit), found.x)
        return found.x, np.sqrt(np.diag(np.linalg.inv(information))), -found.fun


def rejection_moments(mean, sigma, lower, upper, size=2_000_000):
    """The mean and second moments of a truncated normal, with their standard errors."""
    draws = np.random.default_rng(0).multivariate_normal(mean, sigma, size)
    draws = draws[((draws > lower) & (draws <= upper)).all(1)]
    features = np.hstack([draws, (draws[:, :, None] * draws[:, None, :]).reshape(len(draws), -1)])
    return features.mean(0), features.std(0) / np.sqrt(len(draws))


def one_factor_log_prob(mean, loadings, lower, upper):
    """log P(box) `[N]` for unit variances and correlations loadings_i loadings_j, as a differentiable integral."""
    with torch.no_grad():  # Far in the tail the integrand is a narrow peak, so find it first.
        coarse = torch.linspace(-60, 60, 481, dtype=torch.float64).expand(len(mean), -1)
        peak = coarse.gather(1, factor_integrand(coarse, mean, loadings, lower, upper).argmax(1, keepdim=True))
    nodes = peak + torch.linspace(-8, 8, 641, dtype=torch.float64)
    return factor_integrand(nodes, mean, loadings, lower, upper).logsumexp(1) + np.log(0.025 / np.sqrt(2 * np.pi))


def factor_integrand(nodes, mean, loadings, lower, upper):
    centre, scale = mean[:, None] + nodes[..., None] * loadings[..., None, :], (1 - loadings**2).sqrt()[..., None, :]
    low, high = ((edge.clamp(-1e3, 1e3)[:, None] - centre) / scale for edge in (lower, upper))
    low, high = (torch.special.log_ndtr(edge) for edge in (torch.minimum(low, -high), torch.minimum(high, -low)))
    return (high + (-(low - high).expm1()).log()).sum(2) - nodes**2 / 2


def one_factor_orthants(n, p, seed=0, depth=0.0):
    """Means, loadings of both signs, the covariance, and the orthant of a draw; `depth` pushes the means out of it."""
    generator = torch.Generator().manual_seed(seed)
    mean, noise = torch.randn(2, n, p, generator=generator, dtype=torch.float64)
    loadings = torch.rand(p, generator=generator, dtype=torch.float64).mul(0.5).add(0.3) * (-1) ** torch.arange(p)
    covariance = loadings.outer(loadings).fill_diagonal_(1)
    positive = mean / 2 + noise @ torch.linalg.cholesky(covariance).T > 0
    lower, upper = torch.where(positive, 0, -torch.inf).double(), torch.where(positive, torch.inf, 0).double()
    return mean / 2 - depth * (2 * positive - 1), loadings, covariance, lower, upper


def household_means(params, frame):
    """The latent means `[N, 3]` of the fixture `household_fit`, with the formula worked by hand."""
    x, urban, region = frame.x, frame.urban, frame.region
    columns = [np.ones(len(frame)), x, urban, np.log(frame.income), region == "north", region == "west", x * urban]
    return np.column_stack(columns).astype(float) @ params[:21].reshape(3, 7).T


def gradient(function, point, step=1e-4):
    return np.array([function(point + shift) - function(point - shift) for shift in step * np.eye(len(point))]) / (
        2 * step
    )
