"""What is settled for each row before any particle is drawn: the order of its coordinates, and their tilts."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchprobit.model.target import Target
from torchprobit.numerics.linalg import cholesky
from torchprobit.numerics.normal import hermite_means

MAX_TILT_STEPS = 30


@dataclass(frozen=True)
class Plan:
    """z = mean + loadings x, where in turn x_k is normal about tilt_k with `lower_k < x_k + (slopes x)_k <= upper_k`.

    Attributes:
        loadings, slopes: `[N, p, p]`; the slopes are strictly lower triangular.
        lower, upper, tilt: `[N, p]`. Coordinates are mirrored so that a half-line always has its bound above.
        pull: `[N, p]`, how each coordinate's log probability changes with its shift, at the tilt's saddle point.
    """

    loadings: Tensor
    slopes: Tensor
    lower: Tensor
    upper: Tensor
    tilt: Tensor
    pull: Tensor

    def __getitem__(self, rows: slice | Tensor) -> "Plan":
        return Plan(*(getattr(self, part.name)[rows] for part in fields(self)))


def make_plan(target: Target, tilt: bool) -> Plan:
    dtype, target = target.mean.dtype, target.to(torch.float64)
    cholesky(target.covariance)
    lower, upper = target.lower - target.mean, target.upper - target.mean
    sign = 1 - 2 * (lower > -upper).double()
    lower, upper = torch.minimum(lower, -upper), torch.minimum(upper, -lower)
    order, loadings, expected = _ordered_root(target.covariance, sign, lower, upper)
    root = loadings.take_along_dim(order[..., None], dim=1).tril_()
    scale = root.diagonal(dim1=1, dim2=2)
    unit_root, lower, upper = root / scale[..., None], lower.gather(1, order) / scale, upper.gather(1, order) / scale
    slopes = unit_root.tril(-1)
    pull = _saddle_point(unit_root, lower, upper, expected) if tilt else torch.zeros_like(lower)
    tilts = (slopes * pull[..., None]).sum(1)
    return Plan(*(part.to(dtype) for part in (loadings * sign[..., None], slopes, lower, upper, tilts, pull)))


def _ordered_root(covariance: Tensor, sign: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A pivoted Cholesky factor of each row's mirrored covariance, with the most constrained coordinate next.

    Returns the order `[N, p]`, the factor `[N, p, p]` with its rows in the original order, and rough means `[N, p]`.
    """
    n_rows, p = sign.shape
    columns = sign.new_zeros(n_rows, p, p)
    variance, centre, taken = covariance.diagonal().repeat(n_rows, 1), torch.zeros_like(sign), torch.zeros_like(sign)
    order, expected = [], []
    for k in range(p):
        scale = variance.clamp(min=1e-14).sqrt_()
        low, high = (lower - centre) / scale, (upper - centre) / scale
        # How far the box reaches past the conditional mean; for a half-line that ranks as its probability does.
        pick = torch.minimum(high, high - low).clamp_(max=1e6).add_(taken, alpha=1e30).argmin(1, keepdim=True)
        column = covariance[pick[:, 0]] * sign * sign.gather(1, pick)
        column -= (columns[:, :k].take_along_dim(pick[:, None], dim=2) * columns[:, :k]).sum(1)
        column = column.div_(scale.gather(1, pick)).mul_(1 - taken).scatter_(1, pick, scale.gather(1, pick))
        (mean,) = hermite_means(low.gather(1, pick), high.gather(1, pick), 1)
        columns[:, k] = column
        variance.addcmul_(column, column, value=-1)
        centre.addcmul_(column, mean)
        taken.scatter_(1, pick, 1.0)
        order.append(pick)
        expected.append(mean)
    return torch.cat(order, 1), columns.mT, torch.cat(expected, 1)


def _saddle_point(unit_root: Tensor, lower: Tensor, upper: Tensor, expected: Tensor) -> Tensor:
    """The g `[N, p]` of Botev's (2017) minimax tilt. Any tilt gives unbiased weights, so a rough one does.

    With g the mean of each tilted coordinate less its tilt, and L the unit root, the tilt is (L' - I) g and the
    intervals are shifted by (L L' - I) g. That leaves p equations for g, solved by Newton's method.
    """
    identity = torch.eye(lower.shape[1], dtype=lower.dtype, device=lower.device)
    coupling = unit_root @ unit_root.mT - identity
    g, rows = expected.clone(), torch.arange(len(lower), device=lower.device)
    for _ in range(MAX_TILT_STEPS):
        shift = (coupling * g[rows, None]).sum(2)
        mean, second = hermite_means(lower - shift, upper - shift, 2)
        lost_variance = (mean.square() - second).clamp_(0, 1 - 1e-9)
        step = torch.linalg.solve(torch.addcmul(identity, lost_variance[..., None], coupling), mean - g[rows])
        g[rows] += step
        going = step.abs().amax(1) > 0.25
        if not going.any():
            break
        rows, coupling, lower, upper = rows[going], coupling[going], lower[going], upper[going]
    return g
