"""Truncated normals whose probabilities and moments need only one-dimensional integrals.

With one factor f the coordinates are independent given it, so that

    P = integral of phi(f) prod_i [Phi((upper_i - l_i f) / s_i) - Phi((lower_i - l_i f) / s_i)] df,

where s_i^2 = 1 - l_i^2. A Markov chain x_i = rho x_(i-1) + noise is a finite one on Gauss-Legendre nodes in each
interval, which the forward and backward recursions solve.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from scipy.special import roots_legendre
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model import Particles, Target
from torchprobit.numerics.normal import LOG_SQRT_TAU, log_interval_mass, mean_and_variance

#: In standard deviations: a log-concave density is negligible further than this from its centre.
REACH = 9.0
#: Beyond it the integrands have steps too sharp for the nodes.
LARGEST_CORRELATION = 0.999
#: The nodes of the trapezoid rule over the factor, which resolve the steps at LARGEST_CORRELATION.
FACTOR_NODES = 2001


@dataclass(frozen=True)
class ExactBoxes:
    """N normals with unit variances, each cut to a box, and their answers to about nine digits.

    Attributes:
        target: in float64, as a sampler takes it.
        log_prob, mean, covariance: `[N]`, `[N, p]` and `[N, p, p]`, of the truncated laws.
    """

    target: Target
    log_prob: Tensor
    mean: Tensor
    covariance: Tensor

    @classmethod
    def factor(cls, mean: Any, loadings: Any, lower: Any, upper: Any) -> "ExactBoxes":
        """Correlations loadings_i loadings_j from `[p]`. The mean and the edges broadcast to `[N, p]`."""
        loadings = _correlations("loadings", loadings, LARGEST_CORRELATION**0.5)
        target = _target(mean, loadings.outer(loadings).fill_diagonal_(1), lower, upper)
        return cls._by_row(target, lambda lower, upper: _factor_row(loadings, lower, upper))

    @classmethod
    def markov(cls, mean: Any, rho: float, lower: Any, upper: Any) -> "ExactBoxes":
        """Correlations rho^|i - j|."""
        rho = float(_correlations("rho", rho, LARGEST_CORRELATION))
        places = torch.arange(_target(mean, torch.empty(0), lower, upper).mean.shape[1], device="cpu")
        target = _target(mean, rho ** (places[:, None] - places).abs().double(), lower, upper)
        return cls._by_row(target, lambda lower, upper: _markov_row(rho, lower, upper))

    @classmethod
    def _by_row(cls, target: Target, solve: Callable[[Tensor, Tensor], tuple[Tensor, ...]]) -> "ExactBoxes":
        rows = map(solve, target.lower - target.mean, target.upper - target.mean)
        log_prob, mean, covariance = map(torch.stack, zip(*rows, strict=True))
        return cls(target, log_prob, mean + target.mean, covariance)

    def __getitem__(self, rows: slice) -> "ExactBoxes":
        return ExactBoxes(self.target[rows], self.log_prob[rows], self.mean[rows], self.covariance[rows])

    def repeated(self, times: int, dtype: torch.dtype = torch.float32) -> Target:
        """Each row repeated this many times, as independent replicates for a sampler."""
        return self.target[torch.arange(len(self.target), device="cpu").repeat_interleave(times)].to(dtype)

    def errors(self, particles: Particles) -> tuple[Tensor, Tensor]:
        """The errors of the first and second moments, `[n, p]` and `[n, p, p]`, in units of the true standard
        deviations.

        The particles are of the target, or of `repeated`. Second moments are about the true mean.
        """
        times = len(particles.values) // len(self.mean)
        mean, covariance = (part.repeat_interleave(times, dim=0) for part in (self.mean, self.covariance))
        scale = covariance.diagonal(dim1=1, dim2=2).sqrt()
        values = (particles.values.double().cpu() - mean[:, None]) / scale[:, None]
        weighted = values * particles.log_weights.double().cpu().exp()[..., None]
        return weighted.sum(1), weighted.mT @ values - covariance / scale[:, None] / scale[..., None]


def _correlations(name: str, values: Any, largest: float) -> Tensor:
    if not ((found := torch.as_tensor(values, dtype=torch.float64, device="cpu")).abs() <= largest).all():
        raise ProbitError(f"{name} must lie between -{largest:.4g} and {largest:.4g}.")
    return found


def _target(mean: Any, covariance: Tensor, lower: Any, upper: Any) -> Target:
    parts = [torch.as_tensor(part, dtype=torch.float64, device="cpu") for part in (mean, lower, upper)]
    try:
        mean, lower, upper, _ = torch.broadcast_tensors(*parts, covariance[:1] if len(covariance) else parts[0])
    except RuntimeError as error:
        raise ProbitError(f"The mean, the edges and any loadings must broadcast to [N, p]: {error}") from error
    mean, lower, upper = (part.contiguous() for part in torch.atleast_2d(mean, lower, upper))
    if mean.ndim != 2 or not (mean.isfinite() & (lower < upper)).all():
        raise ProbitError("The mean must be finite and [N, p], and each lower edge below its upper one.")
    return Target(mean, covariance, lower, upper)


def _depth(lower: Tensor, upper: Tensor) -> float:
    return float(torch.maximum(lower, -upper).clamp(min=0).max())


def _factor_row(loadings: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, ...]:
    spread = (1 - loadings**2).sqrt()
    far = REACH + _depth(lower, upper) * len(loadings) ** 0.5 * 2
    # A loading near 1 can pull the factor as far as the deepest edge, and many small ones further.
    ends = far, -far
    for _ in range(3):  # Close in on where the integrand is not negligible.
        nodes = torch.linspace(min(ends), max(ends), FACTOR_NODES, dtype=torch.float64, device="cpu")
        centres = nodes[:, None] * loadings
        edges = (lower - centres) / spread, (upper - centres) / spread
        heights = log_interval_mass(*edges).sum(1) - nodes**2 / 2
        gap = float(nodes[1] - nodes[0])
        inside = nodes[heights > heights.max() - REACH**2 / 2]
        ends = float(inside[0]) - gap, float(inside[-1]) + gap
    shares = heights.softmax(0)
    means, variances = mean_and_variance(*edges)
    given = centres + means * spread
    mean = shares @ given
    centred = given - mean
    covariance = (centred.T * shares) @ centred + (shares @ variances * spread**2).diag()
    return heights.logsumexp(0) + math.log(gap) - LOG_SQRT_TAU, mean, covariance


def _markov_row(rho: float, lower: Tensor, upper: Tensor) -> tuple[Tensor, ...]:
    spread = math.sqrt(1 - rho**2)
    centre = torch.zeros_like(lower)
    reach = REACH + _depth(lower, upper)
    unit_nodes, unit_weights = map(torch.from_numpy, roots_legendre(int(np.clip(60 / spread, 200, 1200))))
    for _ in range(2):  # Then about the means that the first pass finds.
        low = lower.maximum(centre - reach)[:, None]
        high = upper.minimum(centre + reach)[:, None]
        nodes = (low + high + (high - low) * unit_nodes) / 2
        log_weights = ((high - low) / 2 * unit_weights).log()
        ahead = torch.zeros_like(unit_nodes)
        transitions = list[Tensor]()
        for i in range(len(lower) - 1, 0, -1):
            logs = ((nodes[i] - rho * nodes[i - 1, :, None]) / spread).square() / -2 + log_weights[i] + ahead
            ahead = logs.logsumexp(1) - math.log(spread) - LOG_SQRT_TAU
            transitions.insert(0, logs.softmax(1))
        first = ahead + log_weights[0] - nodes[0] ** 2 / 2 - LOG_SQRT_TAU
        marginals = torch.stack([*accumulate(transitions, torch.matmul, initial=first.softmax(0))])
        centre, reach = (marginals * nodes).sum(1), REACH
    centred = nodes - centre[:, None]
    covariance = lower.new_zeros(len(lower), len(lower))
    carried = centred[:0]  # For each earlier coordinate, its centred value summed over the ways to each node.
    for i in range(len(lower)):
        carried = torch.cat([carried @ transitions[i - 1] if i else carried, (marginals[i] * centred[i])[None]])
        covariance[i, : i + 1] = covariance[: i + 1, i] = carried @ centred[i]
    return first.logsumexp(0), centre, covariance
