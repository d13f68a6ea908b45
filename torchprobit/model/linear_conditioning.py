"""Conditioning a Markov series, or members that share factors, on some points, at a cost linear in the group's size.

The conditional law has the same kind of structure. The points stay in their places as coordinates with no edges, so all
shapes stay `[n, p]`. All of this is differentiable.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.model.structures import LowRank, Markov, Structure
from torchprobit.model.target import Target
from torchprobit.numerics.normal import LOG_SQRT_TAU, over


class _Given(NamedTuple):
    """The conditional law.

    Attributes:
        log_density: `[n]`, of the points, without the terms in 2 pi.
        structure: of the other coordinates, less their `means` and over their `deviations`.
    """

    log_density: Tensor
    structure: Structure
    means: Tensor
    deviations: Tensor


def given_its_points(target: Target) -> tuple[Tensor, Target]:
    """The log density `[n]` of the points, and the target of the rest."""
    is_point, structure = target.lower == target.upper, target.structure
    structure.require_valid()
    points = (target.upper - target.mean).where(is_point, 0.0)
    if isinstance(structure, Markov):
        given = _in_a_series(structure, points, is_point)
    else:
        assert isinstance(structure, LowRank)
        given = _with_factors(structure, points, is_point)
    lower, upper = (over(edge - target.mean - given.means, given.deviations) for edge in (target.lower, target.upper))
    lower = lower.masked_fill(is_point, -torch.inf)
    upper = upper.masked_fill(is_point, torch.inf)
    rest = Target(torch.zeros_like(points), given.structure, lower, upper)  # type: ignore[arg-type]
    return given.log_density - is_point.sum(1).to(points) * LOG_SQRT_TAU, rest


def _with_factors(structure: LowRank, points: Tensor, is_point: Tensor) -> _Given:
    """By Woodbury's identity. The points r turn the factors' variance v into v / B, where B = I + v L' U^-1 L."""
    variance = structure.factor_variance
    uniquenesses = structure.uniquenesses.expand_as(points)
    loadings = structure.loadings.expand(*points.shape, -1)
    weighted = loadings * (is_point / uniquenesses)[..., None]
    root = torch.linalg.cholesky(points.new_ones(loadings.shape[2]).diag() + variance * weighted.mT @ loadings)
    loadings, weighted = (torch.linalg.solve_triangular(root, part.mT, upper=False).mT for part in (loadings, weighted))
    scores = weighted.mT @ points[..., None]
    distance = (points.square() / uniquenesses).sum(1) - variance * scores.square().sum((1, 2))
    log_determinant = (uniquenesses.log() * is_point).sum(1) + 2 * root.diagonal(dim1=1, dim2=2).log().sum(1)
    rest = LowRank(loadings * ~is_point[..., None], uniquenesses, variance)
    return _Given(-(distance + log_determinant) / 2, rest, variance * (loadings @ scores)[..., 0], points.new_ones(()))


def _in_a_series(structure: Markov, points: Tensor, is_point: Tensor) -> _Given:
    """A member depends only on the nearest point before it and the nearest after, with the correlations a and b."""
    links = structure.correlations.expand(len(points), -1)
    a, forecast = _from_the_last_point(links, points, is_point)
    b, backcast = (part.flip(1) for part in _from_the_last_point(links.flip(1), points.flip(1), is_point.flip(1)))
    after = 1 - a.square()
    before = 1 - b.square()
    both = 1 - (a * b).square()
    log_density = -(((points - forecast).square() / after + after.log()) * is_point).sum(1) / 2
    deviations = (after * before / both).sqrt()
    covariances = links * after[:, :-1] * before[:, 1:] / both[:, :-1]
    links = covariances / (deviations[:, :-1] * deviations[:, 1:]) * ~(is_point[:, :-1] | is_point[:, 1:])
    return _Given(log_density, Markov(links), (before * forecast + after * backcast) / both, deviations)


def _from_the_last_point(links: Tensor, points: Tensor, is_point: Tensor) -> Tensor:
    """`[2, n, p]`: each member's correlation with the last point before it, and its mean given that; or zeros.

    Both follow a linear recurrence, which is solved in steps that double.
    """
    found = pad(links * torch.stack([is_point.to(points), points])[..., :-1], (1, 0))
    carried, lag = pad(links * ~is_point[:, :-1], (1, 0)), 1
    while lag < points.shape[1]:
        found = found + carried * pad(found[..., :-lag], (lag, 0))
        carried = carried * pad(carried[:, :-lag], (lag, 0))
        lag = 2 * lag
    return found
