"""A weighted sample for each row, and the sufficient statistics that the M step takes from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.numerics import compiled

#: Particles are single precision, whose rounding is far below their Monte Carlo error. Their sums are double.
PARTICLE_DTYPE = torch.float32
#: With more coordinates than this, a matrix product finds the moments sooner than the kernel does.
MOST_COMPILED = 16
#: The batches for batch means: few enough that each holds whole chains or families of copies, and enough to measure
#: their spread.
BATCHES = 16


class RowMoments(NamedTuple):
    """The mean `[N, p]` and covariance `[N, p, p]` of each latent vector given its data.

    For a Student t, a normal over s, they are weighted by s^2, whose own mean is `mass` `[N]`.
    """

    mean: Tensor
    covariance: Tensor
    mass: Tensor | None = None

    def summed(self, weights: Tensor, log_prob: Tensor | None) -> "Moments":
        """The first rows' sufficient statistics, with row j counted `weights[j]` times."""
        n = len(weights)
        mass = None if self.mass is None else self.mass[:n]
        scatter = torch.tensordot(weights if mass is None else weights * mass, self.covariance[:n].double(), dims=1)
        return Moments(self.mean[:n].double(), scatter, log_prob, mass)


@dataclass(frozen=True)
class Moments:
    """All that the M step sees of the latent vectors, in float64.

    Attributes:
        mean: `[N, p]`, E[z] given the data.
        scatter: `[p, p]`, the weighted sum over rows of Cov[z] given the data.
        log_prob: `[N]`, the log probability of each box; None if the sampler does not estimate it.
        mass: `[N]`, for a Student t, as in RowMoments.
    """

    mean: Tensor
    scatter: Tensor
    log_prob: Tensor | None
    mass: Tensor | None = None

    def __post_init__(self) -> None:
        if not self.scatter.isfinite().all():
            raise ProbitError("The sampler returned particles or weights that are NaN or infinite.")

    def toward(self, other: "Moments", share: float, weights: Tensor) -> "Moments":
        """The moments of a mixture in which `other` has this share, for rows with these weights `[N]`."""
        ones, gap = torch.ones_like(weights), other.mean - self.mean
        ours = (1 - share) * (ones if self.mass is None else self.mass)
        theirs = share * (ones if other.mass is None else other.mass)
        between = (gap.T * weights * ours * theirs / (ours + theirs)) @ gap
        mean = self.mean + gap * (theirs / (ours + theirs))[:, None]
        mass = None if self.mass is None else ours + theirs
        return Moments(mean, self.scatter.lerp(other.scatter, share) + between, other.log_prob, mass)

    @classmethod
    def join(cls, blocks: Sequence["Moments"]) -> "Moments":
        """The moments of consecutive blocks of rows, as one."""

        def joined(parts: list[Tensor | None]) -> Tensor | None:
            return None if parts[0] is None else torch.cat([part for part in parts if part is not None])

        return cls(
            mean=torch.cat([block.mean for block in blocks]),
            scatter=torch.stack([block.scatter for block in blocks]).sum(0),
            log_prob=joined([block.log_prob for block in blocks]),
            mass=joined([block.mass for block in blocks]),
        )


@dataclass(frozen=True)
class Particles:
    """M weighted draws for each of N rows.

    Attributes:
        values: `[N, M, p]`, usually a view of `[N, p, M]` storage, which vectorises better.
        log_weights: `[N, M]`, normalised over M.
        log_prob: `[N]` in float64, the log probability of each box; None if the sampler does not estimate it.
    """

    values: Tensor
    log_weights: Tensor
    log_prob: Tensor | None = None

    @classmethod
    def equally_weighted(cls, values: Tensor, log_prob: Tensor | None = None) -> "Particles":
        return cls(values, values.new_full(values.shape[:2], -math.log(values.shape[1])), log_prob)

    def ess(self) -> Tensor:
        """The effective sample size `[N]`, as a share of M."""
        return effective_share(self.log_weights.exp())

    def mean_and_covariance(self) -> tuple[Tensor, Tensor]:
        """`[N, p]` and `[N, p, p]`."""
        return mean_and_covariance(self.values.mT, self.log_weights.exp())

    def moments(self, weights: Tensor) -> Moments:
        """The sufficient statistics, with row j counted `weights[j]` times."""
        return RowMoments(*self.mean_and_covariance()).summed(weights, self.log_prob)


@dataclass(frozen=True, kw_only=True)
class RadialParticles(Particles):
    """Particles of a Student t, a normal over s, that know the s^2 `[N, M]` they were drawn with."""

    squared_radius: Tensor


def effective_share(weights: Tensor) -> Tensor:
    """ESS / M for normalised weights `[N, M]`."""
    return 1 / (weights.square().sum(-1) * weights.shape[-1])


def measured_share(points: Tensor, weights: Tensor) -> Tensor:
    """The ESS / M `[N]` implied by the batch means of points `[N, p, M]`, which allows for correlated draws.

    Copies and the states of a chain must lie side by side. With S_b the sum of w (z - mean) over batch b, the variance
    of a mean is about the sum of the S_b^2, and the ESS is the variance of z divided by that.
    """
    count = points.shape[2]
    n_batches = min(BATCHES, count // 2)
    if n_batches < 2:
        return effective_share(weights)
    kept = count - count % n_batches
    centred = points[..., :kept] - points[..., :1]
    normalised = weights[:, None, :kept] / weights[:, None, :kept].sum(2, keepdim=True)
    weighted = centred * normalised
    sums, masses = (part.unflatten(2, (n_batches, -1)).sum(3) for part in (weighted, normalised))
    mean = sums.sum(2, keepdim=True)
    variance = weighted.mul_(centred).sum(2) - mean[..., 0].square()
    error = (sums - mean * masses).square().sum(2) * n_batches / (n_batches - 1)
    return 1 / (kept * (error / variance).nan_to_num(1.0, 1.0).clamp(1e-3 / kept, 1).mean(1))


def mean_and_covariance(points: Tensor, weights: Tensor, part: slice = slice(None)) -> tuple[Tensor, Tensor]:
    """The mean `[N, p]` and covariance `[N, p, p]` of points `[N, p, M]`, or a part of them, with weights `[N, M]`."""
    (n_rows, p, count) = points.shape
    if compiled.can_compile(points) and compiled.can_compile(weights) and p <= MOST_COMPILED:
        found = points.new_empty(n_rows, p), points.new_empty(n_rows, p, p)
        if compiled.ran("moments", points, weights, *part.indices(count)[:2], *found):
            return found
    points = points[..., part]
    weights = weights[:, part] / weights[:, part].sum(1, keepdim=True)
    mean = (weights[:, None, :] @ points.mT).mT
    scaled = (points - mean).mul_(weights.sqrt()[:, None, :])
    return mean.squeeze(-1), scaled @ scaled.mT
