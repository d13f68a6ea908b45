"""What is settled for each row before any particle is drawn: the order of its coordinates, and their tilts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprobit.model.latent import Latent
from torchprobit.model.space import as_correlations
from torchprobit.model.target import Target
from torchprobit.numerics import compiled
from torchprobit.numerics.linalg import cholesky
from torchprobit.numerics.normal import half_line_moments, mean_and_variance
from torchprobit.numerics.slicing import rounded_up

#: A guard on the search for the tilt, whose steps may be halved many times near a singular covariance.
MAX_TILT_STEPS = 400
#: The search ends at a step shorter than this. Any tilt gives unbiased weights, so a rough one will do.
TOLERANCE = 0.25
#: With more coordinates, factorising a matrix costs as much as hundreds of products with it, so conjugate gradients are
#: used.
MANY_COORDINATES = 300
#: Conjugate gradients leave no more than this share of the residual's square.
RESIDUAL = 1e-6
#: For ordering and tilting, a narrower interval acts as one of this width, whose moments can be computed.
NARROWEST = 1e-4


@dataclass(frozen=True)
class Plan:
    """z = mean + loadings x, where in turn x_k is normal about tilt_k with `lower_k < x_k + (slopes x)_k <= upper_k`.

    Attributes:
        loadings, slopes: `[N, p, p]`; the slopes are strictly lower triangular.
        lower, upper, width, tilt: `[N, p]`. Coordinates are mirrored so that a half-line always has its bound above.
        saddle: `[N, p]`, how each coordinate's log probability changes with its shift, at the tilt's saddle point.
        order, mirrored: `[N, p]`, the coordinate of z drawn at each turn, and whether each of z is mirrored.
        radius: `[N]`, the typical radius of a Student t, for which the rest is planned; otherwise 1.
        two_sided: whether any interval has two ends.
    """

    loadings: Tensor
    slopes: Tensor
    lower: Tensor
    upper: Tensor
    width: Tensor
    tilt: Tensor
    saddle: Tensor
    order: Tensor
    mirrored: Tensor
    radius: Tensor
    family: Latent
    two_sided: bool

    def __getitem__(self, rows: slice | Tensor) -> "Plan":
        return self._mapped(lambda part: part[rows])

    def to(self, dtype: torch.dtype) -> "Plan":
        return self._mapped(lambda part: part.to(dtype) if part.is_floating_point() else part)

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "Plan":
        parts: list[Any] = [change(part) if isinstance(part, Tensor) else part for part in vars(self).values()]
        return Plan(*parts)

    def log_constant(self) -> Tensor:
        """What the tilt adds to every log weight of a row, `[N]` in float64."""
        return self.tilt.double().square().sum(1) / -2


def make_plan(target: Target, tilt: bool, tolerance: float = TOLERANCE) -> Plan:
    """The plan, in float64. `tolerance` is the length of step at which the search for the tilt ends."""
    target = target.to(torch.float64)
    cholesky(target.covariance)
    sign, lower, upper, width, two_sided = _mirrored(target)

    def root_at(radius: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return _ordered_root(target.covariance, sign, upper * radius, width * radius, two_sided)

    radius = target.family.likely_radius(lambda radius: root_at(radius)[2:], torch.ones_like(sign[:, :1]))
    order, loadings, expected, _ = root_at(radius)
    root = loadings.mT.gather(2, order[:, None].expand_as(loadings)).triu_().mT
    scale = root.diagonal(dim1=1, dim2=2)
    lower, upper, width = (part.gather(1, order) * radius / scale for part in (lower, upper, width))
    unit_root = root / scale[..., None]
    slopes = unit_root.mT.triu(1).mT.contiguous()
    saddle = _saddle_point(unit_root, upper, width if two_sided else None, expected, tolerance) if tilt else sign * 0
    tilts = _times(slopes.mT, saddle)
    loadings *= (sign / radius)[..., None]
    parts = loadings, slopes, lower, upper, width, tilts, saddle, order, sign < 0, radius[:, 0]
    return Plan(*parts, target.family, two_sided)


def plan_of_probabilities(target: Target, least_variance: float) -> Plan | None:
    """The plan for a normal with very many coordinates, by a compiled kernel. Its slopes are in float32, and it has no
    loadings.

    None if a coordinate keeps less than that share of its variance, given the earlier ones.
    """
    n_rows, p = target.mean.shape
    sign, lower, upper, width, two_sided = _mirrored(target)
    deviations = target.deviations.expand(n_rows, p)
    correlations = as_correlations(target.covariance).float().view(-1, p, p)
    order = torch.empty_like(sign, dtype=torch.long)
    root = correlations.new_zeros(n_rows, p, rounded_up(p, 32))
    given = (sign, upper / deviations, width.clamp(min=NARROWEST) / deviations)
    expected = root.new_empty(n_rows, p)
    if not compiled.ran(
        "order", correlations, *(part.float() for part in given), order, root, expected, module="ordering"
    ):
        return None
    root = root[..., :p]
    scale = root.diagonal(dim1=1, dim2=2).clone()
    if not scale.square().min() >= least_variance:
        return None
    lower, upper, width = ((part / deviations).gather(1, order) / scale for part in (lower, upper, width))
    saddle = _saddle_point(
        root.div_(scale[..., None]), upper, width if two_sided else None, expected.double(), TOLERANCE
    )
    root.diagonal(dim1=1, dim2=2).zero_()
    parts = root[:, :0], root, lower, upper, width, _times(root.mT, saddle), saddle, order, sign < 0, sign[:, 0].abs()
    return Plan(*parts, target.family, two_sided)


def _mirrored(target: Target) -> tuple[Tensor, Tensor, Tensor, Tensor, bool]:
    """The signs, the centred lower and upper edges and the widths, each `[N, p]`; and whether any has two ends."""
    lower, upper = target.lower - target.mean, target.upper - target.mean
    sign = 1 - 2 * (lower > -upper).double()
    lower, upper = torch.minimum(lower, -upper), torch.minimum(upper, -lower)
    return sign, lower, upper, target.upper - target.lower, bool(lower.isfinite().any())


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`[N, m, n]` times `[N, n]`. With the vectors on the left, PyTorch has a quicker kernel."""
    return (vectors[:, None].to(matrices) @ matrices.mT)[:, 0].to(vectors)


def _moments(upper: Tensor, width: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean and variance of a standard normal on an interval, or without a width on a half-line."""
    if width is None:
        return half_line_moments(upper)
    return mean_and_variance((upper - width.clamp(min=NARROWEST)).where(width.isfinite(), -torch.inf), upper)


def _ordered_root(
    covariance: Tensor, sign: Tensor, upper: Tensor, width: Tensor, two_sided: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A pivoted Cholesky factor of each row's mirrored covariance, with the most constrained coordinate next.

    Returns the order `[N, p]`, the factor `[N, p, p]` with its rows in the original order, and for each coordinate
    `[N, p]` a rough mean and the variance that its truncation takes away.
    """
    n_rows, p = sign.shape
    columns = sign.new_zeros(n_rows, p, p)
    covariance = covariance.expand(n_rows, p, p)
    rows = torch.arange(n_rows, device=sign.device)
    variance = covariance.diagonal(dim1=1, dim2=2).clone()
    centre, taken = sign.new_zeros(2, n_rows, p)
    floor, order, expected, kept = 1e-14 * variance, [], [], []
    for k in range(p):
        scale = variance.maximum(floor).sqrt_()
        high = (upper - centre).div_(scale)
        # How far the box reaches past the conditional mean; for a half-line that ranks as its probability does.
        reach = torch.minimum(high, width / scale) if two_sided else high
        pick = reach.clamp(max=1e6).add_(taken, alpha=1e30).argmin(1, keepdim=True)
        its_scale, high = scale.gather(1, pick), high.gather(1, pick)
        column = covariance[rows, pick[:, 0]] * sign * sign.gather(1, pick)
        column -= _times(columns[:, :k].mT, columns[:, :k].gather(2, pick[:, None].expand(-1, k, 1))[..., 0])
        column = column.div_(its_scale).mul_(1 - taken).scatter_(1, pick, its_scale)
        mean, left = _moments(high, width.gather(1, pick) / its_scale if two_sided else None)
        columns[:, k] = column
        variance.addcmul_(column, column, value=-1)
        centre.addcmul_(column, mean)
        taken.scatter_(1, pick, 1.0)
        order.append(pick)
        expected.append(mean)
        kept.append(left)
    return torch.cat(order, 1), columns.mT, torch.cat(expected, 1), 1 - torch.cat(kept, 1)


def _saddle_point(unit_root: Tensor, upper: Tensor, width: Tensor | None, expected: Tensor, tolerance: float) -> Tensor:
    """The g `[N, p]` of Botev's (2017) minimax tilt. Any tilt gives unbiased weights, so a rough one does.

    With g the mean of each tilted coordinate less its tilt, and L the unit root, the tilt is (L' - I) g and the
    intervals are shifted by (L L' - I) g. That leaves p equations for g, solved by Newton's method.
    """
    found = expected.clone()
    rows = torch.arange(len(upper), device=upper.device)
    g = expected
    step = torch.zeros_like(expected)
    miss = torch.full_like(expected[:, :1], torch.inf)
    for _ in range(MAX_TILT_STEPS):
        trial = g + step
        mean, variance = _moments(upper[rows] - _coupled(unit_root, trial), None if width is None else width[rows])
        onward = _newton_step(unit_root, 1 - variance, mean - trial)
        # Near a singular covariance a whole step may overshoot without end, so one that misses by more is halved.
        trial_miss = (mean - trial).square().sum(1, keepdim=True)
        better = trial_miss < miss
        g = trial.where(better, g)
        step = onward.where(better, step / 2)
        miss = trial_miss.where(better, miss)
        size = step.abs().amax(1, keepdim=True)
        arrived = better & (size <= tolerance) & (trial_miss < 1)
        found[rows] = (g + step).where(arrived, g)
        going = (~arrived & (size > 1e-12))[:, 0].nonzero()[:, 0]
        if not len(going):
            break
        if len(going) < len(rows):
            rows, unit_root, g, step, miss = (part[going] for part in (rows, unit_root, g, step, miss))
    return found


def _coupled(unit_root: Tensor, g: Tensor) -> Tensor:
    """(L L' - I) g."""
    return _times(unit_root, _times(unit_root.mT, g)) - g


def _newton_step(unit_root: Tensor, lost: Tensor, miss: Tensor) -> Tensor:
    """Solves (I + lost (L L' - I)) step = miss. Over the lost variances, that is symmetric and positive definite."""
    p, weights = miss.shape[1], 1 / lost.clamp(min=1e-12)
    step, residual = torch.zeros_like(miss), miss * weights
    direction, size = miss, (residual * miss).sum(1, keepdim=True)
    for _ in range(p // 16 if p > MANY_COORDINATES else 0):  # Conjugate gradients, for as long as they are the cheaper.
        pushed = _coupled(unit_root, direction) + direction * weights
        length = (size / (direction * pushed).sum(1, keepdim=True)).nan_to_num()
        step, residual = step + length * direction, residual - length * pushed
        if ((scaled := residual / weights).square().sum(1) <= RESIDUAL * miss.square().sum(1)).all():
            return step
        earlier, size = size, (residual * scaled).sum(1, keepdim=True)
        direction = scaled + (size / earlier).nan_to_num() * direction
    root = unit_root.double()
    matrix = root @ root.mT * lost[..., None]
    matrix.diagonal(dim1=1, dim2=2).add_(1 - lost)
    return torch.linalg.solve_ex(matrix, miss)[0]
