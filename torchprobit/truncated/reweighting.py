"""Box probabilities that autograd can differentiate.

Particles drawn for one target also serve those near it: each keeps its place relative to the box's edges, and is
reweighted by the ratio of the densities. That estimate is smooth in mean, covariance and edges.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchprobit.model.target import Target
from torchprobit.numerics.normal import LOG_SQRT_TAU, log_interval_mass
from torchprobit.samplers import GHK


def smooth_log_probs(targets: Sequence[Target], n_particles: int, generator: torch.Generator) -> Tensor:
    """Log probabilities `[S, N]` of S float64 targets that hardly differ, on the first one's particles."""
    first = targets[0]
    if first.mean.shape[1] == 1 and first.is_normal:
        return torch.stack([univariate_log_prob(target) for target in targets])
    anchor = Target(
        first.mean.detach(), first.covariance.detach(), first.lower.detach(), first.upper.detach(), first.dof
    )
    particles, _ = GHK()(anchor, n_particles, generator)
    assert particles.log_prob is not None
    points = particles.values.mT
    base = particles.log_weights - anchor.log_density(points)
    has_lower, has_upper = anchor.lower.isfinite(), anchor.upper.isfinite()
    both = has_lower & has_upper
    width = (anchor.upper - anchor.lower).where(both, 1.0)
    share = ((points - anchor.lower.where(both, 0.0)[..., None]) / width[..., None]).clamp(0, 1) if both.any() else None
    log_ratios = []
    for target in targets:
        below, above = _moved(target.lower, anchor.lower), _moved(target.upper, anchor.upper)
        # A coordinate without edges follows its mean, which then has no effect.
        shift = below.where(has_lower, above.where(has_upper, target.mean - anchor.mean))
        growth, moved = (above - below) * both, points + shift[..., None]
        if share is not None:
            moved = moved + share * growth[..., None]
        log_ratios.append((base + target.log_density(moved)).logsumexp(1) + (growth / width).log1p().sum(1))
    return particles.log_prob + torch.stack(log_ratios)


def univariate_log_prob(target: Target) -> Tensor:
    """The exact log probability `[N]` for one normal coordinate, with exact first derivatives."""
    scale = target.deviations
    with torch.no_grad():
        standard = [(edge - target.mean) / scale for edge in (target.lower, target.upper)]
        log_mass = log_interval_mass(standard[0], standard[1], (target.upper - target.lower) / scale)
    total = log_mass
    for sign, edge, fixed in zip((-1, 1), (target.lower, target.upper), standard, strict=True):
        live = (edge.where(edge.isfinite(), 0.0) - target.mean) / scale
        total = total + sign * (-fixed.square() / 2 - LOG_SQRT_TAU - log_mass).exp() * (live - live.detach())
    return total[:, 0]


def _moved(edge: Tensor, anchor: Tensor) -> Tensor:
    return edge.where(anchor.isfinite(), 0.0) - anchor.where(anchor.isfinite(), 0.0)
