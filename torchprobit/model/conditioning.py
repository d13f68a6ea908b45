"""The law of a target's other coordinates given its points, which are the intervals with no width.

Let r hold the points less their means, and zeros elsewhere. Let W be the inverse of the points' own covariance, also
padded with zeros, and u = W r. The coordinates that are left, less their regression on the points, are M z for

    M = (I - sigma W)[left],    so their mean moves by (sigma u)[left], and their covariance is M sigma M'.

A Student t with c points has c more degrees of freedom, and its scale matrix grows by (dof + r'u) / (dof + c) (Ding
2016). All of this is differentiable.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprobit.model.target import Target
from torchprobit.numerics.linalg import cholesky
from torchprobit.numerics.normal import LOG_SQRT_TAU, over
from torchprobit.numerics.places import marked_first
from torchprobit.numerics.quadrature import times


@dataclass(frozen=True)
class Conditional:
    """The conditional law of n rows of p coordinates, of which b are left in each.

    A tensor that all rows share has a first dimension of 1.

    Attributes:
        is_point, left: `[1 or n, p]`, and the places `[1 or n, b]`.
        precision, residuals: W `[1 or n, p, p]` and M `[1 or n, b, p]`.

        weighted_points: u, `[n, p]`.
        log_density: `[n]`, of the points.
        target: of the coordinates that are left, less their `centre` `[n, b]` and over their `stretch` `[n, 1]`.
    """

    is_point: Tensor
    left: Tensor
    precision: Tensor
    residuals: Tensor
    weighted_points: Tensor
    log_density: Tensor
    target: Target
    centre: Tensor
    stretch: Tensor

    @classmethod
    def of(cls, whole: Target, keeps_open: bool = False) -> "Conditional":
        """Condition on the points. Coordinates with no edge are integrated out, unless `keeps_open`.

        For a Student t, all rows must have the same number of points.
        """
        n, p = whole.mean.shape
        marks = torch.stack(points_and_left(whole, keeps_open))
        is_point, is_left = marks[:, :1] if (marks == marks[:, :1]).all() else marks
        left = marked_first(is_left)[:, : int(is_left[0].sum())]
        counts = is_point.sum(1)
        sigma = whole.covariance.reshape(-1, p, p)
        identity = whole.mean.new_ones(p).diag()
        both = is_point[:, :, None] & is_point[:, None]
        root = cholesky(sigma.where(both, identity))
        precision = torch.cholesky_solve(identity, root) * both
        points = (whole.upper - whole.mean).where(is_point, 0.0)
        weighted_points = times(precision, points[:, None])
        across = sigma.take_along_dim(left[..., None], 1)
        residuals = identity[left] - across @ precision
        distance = (points * weighted_points[:, 0]) @ points.new_ones(p)
        covariance = residuals @ across.mT
        dof = whole.dof + int(counts[0])
        stretch = distance.new_ones(n, 1)
        lower, upper, mean = (part.gather(1, left.expand(n, -1)) for part in (whole.lower, whole.upper, whole.mean))
        centre = mean + times(across, weighted_points)[:, 0]
        lower = lower - centre
        upper = upper - centre
        log_density = -distance / 2 - counts.to(distance) * LOG_SQRT_TAU
        if dof != whole.dof:
            log_density = whole.family.log_density(distance, int(counts[0]))
            stretch = ((whole.dof + distance[:, None]) / dof).sqrt()
            lower, upper = over(lower, stretch), over(upper, stretch)
        covariance = (covariance + covariance.mT) / 2
        target = Target(torch.zeros_like(centre), covariance[0] if len(root) == 1 else covariance, lower, upper, dof)
        log_density = log_density - root.diagonal(dim1=1, dim2=2).log().sum(1)
        return cls(is_point, left, precision, residuals, weighted_points[:, 0], log_density, target, centre, stretch)

    def filled(self, whole: Target, values: Tensor) -> Tensor:
        """Map values `[n, b, M]` of `target` back to all coordinates `[n, p, M]`. It needs `keeps_open`."""
        values = self.centre[..., None] + self.stretch[..., None] * values
        points = whole.upper[..., None].expand(-1, -1, values.shape[2])
        return points.scatter(1, self.left[..., None].expand_as(values), values)


def has_points(target: Target) -> bool:
    return bool((target.lower == target.upper).any())


def points_and_left(target: Target, keeps_open: bool = False) -> tuple[Tensor, Tensor]:
    """Marks `[N, p]` of the points, and of the coordinates that are left to integrate."""
    is_point = target.lower == target.upper
    return is_point, ~is_point if keeps_open else ~is_point & ((target.lower > -torch.inf) | (target.upper < torch.inf))


def alike_rows(target: Target, keeps_open: bool = False) -> Iterator[Tensor]:
    """Split the rows into sets, each of which can make up one Conditional, and yield their indices."""
    n_points, n_left = (marks.sum(1) for marks in points_and_left(target, keeps_open))
    key = n_left * (target.mean.shape[1] + 1) + n_points * (not target.is_normal)
    for value in key.unique():
        yield (key == value).nonzero()[:, 0]


def log_probs_given_points(targets: Sequence[Target], integrate: Callable[[list[Target]], Tensor]) -> Tensor:
    """Log probabilities `[S, N]` for S versions of the same rows.

    Each is the log density of the points, plus what `integrate` gives for the other coordinates.
    """
    found = targets[0].mean.new_zeros(len(targets), len(targets[0]))
    for rows in alike_rows(targets[0]):
        versions = [Conditional.of(target[rows]) for target in targets]
        part = torch.stack([each.log_density for each in versions])
        found[:, rows] = part + integrate([each.target for each in versions]) if versions[0].left.numel() else part
    return found
