"""Normal probabilities of boxes in up to three dimensions, to about ten digits however small they are.

Plackett's (1954) identity says that the derivative of a box's probability P by a correlation is a sum over corners:

    dP / d rho_ij = sum over the edges e of i and f of j of  sign(e) sign(f) phi_2(e, f) P(the rest | z_i = e, z_j = f)

Integrating it from the point where the first coordinate is independent of the others takes a few nodes. Where that
sum cancels, because the correlations make the box unlikely, the first coordinate is integrated out in logs instead.

Throughout, `lower` and `upper` are `[N, p]` in standard deviations from the mean, `correlation` is `[N or 1, p, p]`,
and all are float64.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchprobit.numerics.normal import LOG_SQRT_TAU, cdf, log_interval_mass

#: Plackett's identity leaves a single integral for up to three dimensions.
MOST_DIMENSIONS = 3
#: Gauss-Legendre nodes in a panel, and the numbers of panels that are tried in turn.
NODES, PANELS = 16, (1, 4, 16, 64)
#: A rule has resolved an integrand whose last Legendre coefficients are this small. Its error is about their square.
RESOLVED = 1e-5
#: Plackett's sum is not trusted below this share of its first term, nor near underflow.
CANCELLED, UNDERFLOW = 1e-4, 1e-200
#: A log integrand is followed until it has fallen this far, to 1e-12 of its peak.
LOG_RANGE = 28.0
#: A guard on the search for where an integrand matters. Each zoom at least halves the interval.
MAX_ZOOMS = 20
#: Bounds the memory of the rules with many panels.
MOST_NODES = 2**18


def log_box_probability(lower: Tensor, upper: Tensor, correlation: Tensor) -> Tensor:
    """log P(lower < z <= upper), `[N]`."""
    if lower.shape[1] <= 1:
        return log_interval_mass(lower, upper).sum(1)
    correlation = correlation.expand(len(lower), -1, -1)
    apart = log_interval_mass(lower[:, 0], upper[:, 0]).add_(
        log_box_probability(lower[:, 1:], upper[:, 1:], correlation[:, 1:, 1:])
    )
    apart = apart.exp_()
    probability, resolved = _integral(_plackett_integrand, (lower, upper, correlation), apart, CANCELLED * apart)
    log_probability = probability.log()
    if (rows := ~resolved | (probability < CANCELLED * apart + UNDERFLOW)).any():
        log_probability[rows] = _by_conditioning(lower[rows], upper[rows], correlation[rows])
    return log_probability.clamp_(max=0)


def finite_edges(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The edges `[N, p, E]` and their signs: 1 above, -1 below, 0 for none. E is 1 unless an interval has two ends."""
    below, above = lower > -torch.inf, upper < torch.inf
    parts = (lower.where(below, 0.0), upper.where(above, 0.0)), (-below.to(lower.dtype), above.to(lower.dtype))
    is_paired = (below & above).any()
    edges, signs = (torch.stack(pair, dim=2) if is_paired else (pair[0] + pair[1])[..., None] for pair in parts)
    return edges, signs


def log_face(lower: Tensor, upper: Tensor, correlation: Tensor, fixed: Sequence[int], values: Tensor) -> Tensor:
    """The log density `[N, C]` of the `fixed` coordinates at `values` `[N, C, s]` with the others in their box."""
    n_rows, n_values, size = values.shape
    fixed = list(fixed)
    rest = [i for i in range(lower.shape[1]) if i not in fixed]
    among_fixed, across = correlation[:, fixed][:, :, fixed], correlation[:, rest][:, :, fixed]
    precision = among_fixed if size == 1 else among_fixed.inverse()
    log_density = (times(precision, values) * values).sum(2) / -2 - size * LOG_SQRT_TAU
    if size > 1:
        log_density -= among_fixed.det().log()[:, None] / 2
    if not rest:
        return log_density
    slopes = across @ precision
    covariance = correlation[:, rest][:, :, rest] - slopes @ across.mT
    deviations = covariance.diagonal(dim1=1, dim2=2).sqrt()[:, None]
    centre = times(slopes, values)
    low, high = (((edge[:, None, rest] - centre) / deviations).flatten(0, 1) for edge in (lower, upper))
    partial = covariance / (deviations * deviations.mT)
    partial = partial if len(partial) == 1 else partial.repeat_interleave(n_values, dim=0)
    return log_density + log_box_probability(low, high, partial).view(n_rows, n_values)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`[N or 1, m, n]` times each of `[N, C, n]`."""
    return vectors @ (matrices[0] if len(matrices) == 1 else matrices).mT


def _plackett_integrand(nodes: Tensor, lower: Tensor, upper: Tensor, correlation: Tensor) -> Tensor:
    """dP `[N, M]` at `nodes` `[M]` in (0, 1), as the first coordinate's correlations grow in proportion.

    Its multiple correlation with the others is the tanh of a multiple of the node, which crowds the nodes where the
    matrix nears singularity.
    """
    edges, signs = finite_edges(lower, upper)
    p = lower.shape[1]
    first = correlation[:, 0, :, None]
    if p == 2:
        multiple = first[:, 1].abs()
    else:
        between = correlation[:, 1, 2, None]
        multiple = (first[:, 1] ** 2 + (first[:, 2] - between * first[:, 1]) ** 2 / (1 - between**2)).sqrt()
    multiple = multiple.clamp(1e-30, 1 - 1e-15)
    reach = multiple.atanh()
    grown = (reach * nodes).tanh_()
    unexplained = 1 - grown.square()
    share = grown / multiple
    total = torch.zeros_like(grown)
    for j in range(1, p):
        rho = share * first[:, j]
        variance = 1 - rho.square()
        scale = first[:, j] * variance.rsqrt()
        if p == 3:
            other = share * first[:, 3 - j]
            slope = (between - rho * other) / variance
            spread = (variance / (unexplained * (1 - between**2))).sqrt_()
        for e, f in np.ndindex(edges.shape[2], edges.shape[2]):
            edge_0, gap = edges[:, 0, e, None], edges[:, j, f, None] - rho * edges[:, 0, e, None]
            term = (gap.square().div_(variance).add_(edge_0.square())).mul_(-0.5).clamp_(min=-600).exp_().mul_(scale)
            if p == 3:
                centre = (slope * gap).addcmul_(other, edge_0)
                low, high = ((edge[:, 3 - j, None] - centre).mul_(spread) for edge in (lower, upper))
                term *= cdf(torch.minimum(high, -low)).sub_(cdf(torch.minimum(low, -high)))
            total.addcmul_(term, (signs[:, 0, e] * signs[:, j, f])[:, None])
    return total.mul_(unexplained).mul_(reach / multiple / math.tau)


def _by_conditioning(lower: Tensor, upper: Tensor, correlation: Tensor) -> Tensor:
    """The log of the integral over the first coordinate, whose integrand is log-concave."""

    def log_integrand(nodes: Tensor, start: Tensor, width: Tensor, *box: Tensor) -> Tensor:
        return log_face(box[0], box[1], box[2], [0], (start + width * nodes)[..., None])

    box = (lower, upper, correlation)
    grid = torch.linspace(0, 1, 17, dtype=lower.dtype, device=lower.device)
    likeliest = torch.zeros_like(lower[:, :1]).clamp_(lower[:, :1], upper[:, :1])
    # The integrand lies under the normal density, so its value at one point bounds where it matters.
    reach = (2 * (LOG_RANGE - log_integrand(grid[:1], likeliest, likeliest, *box))).sqrt()
    start = lower[:, :1].maximum(-reach)
    width = upper[:, :1].minimum(reach) - start
    for _ in range(MAX_ZOOMS):
        heights = log_integrand(grid, start, width, *box)
        peak = heights.amax(1, keepdim=True)
        matters = heights >= peak - LOG_RANGE
        first = (grid.where(matters, 1).amin(1, keepdim=True) - grid[1]).clamp_(min=0)
        last = (grid.where(matters, 0).amax(1, keepdim=True) + grid[1]).clamp_(max=1)
        start, width = start + width * first, width * (last - first)
        if (last - first > 0.5).all():
            break

    def integrand(nodes: Tensor, peak: Tensor, *rest: Tensor) -> Tensor:
        return (log_integrand(nodes, *rest) - peak).clamp_(-600, 600).exp_()

    nothing = torch.zeros_like(peak[:, 0])
    area, _ = _integral(integrand, (peak, start, width, *box), nothing, nothing)
    return area.log() + (peak + width.log())[:, 0]


def _integral(
    integrand: Callable[..., Tensor], by_row: Sequence[Tensor], constant: Tensor, negligible: Tensor
) -> tuple[Tensor, Tensor]:
    """`constant` `[N]` plus the integral over (0, 1), and whether it was resolved, to its size or to `negligible`."""
    total = constant.clone()
    resolved = torch.zeros_like(constant, dtype=torch.bool)
    for n_panels in PANELS:
        nodes, weights = _rule(n_panels, constant.device)
        for rows in (~resolved).nonzero()[:, 0].split(MOST_NODES // len(nodes)):
            parts = by_row if len(rows) == len(total) else [part[rows] for part in by_row]
            sums = integrand(nodes, *parts).view(len(rows), n_panels, NODES) @ weights
            total[rows] = found = constant[rows] + sums[..., 0].sum(1)
            resolved[rows] = sums[..., 1:].abs().sum((1, 2)) <= RESOLVED * found.maximum(negligible[rows]) + UNDERFLOW
        if resolved.all():
            break
    return total, resolved


@cache
def _rule(n_panels: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The nodes in (0, 1), and a panel's weights `[NODES, 3]` for its integral and last two Legendre coefficients."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    polynomials = np.polynomial.legendre.legvander(nodes, NODES - 1)[:, [0, -2, -1]] * [1, 2 * NODES, 2 * NODES]
    spread = (np.arange(n_panels)[:, None] + (nodes + 1) / 2).ravel() / n_panels
    return torch.tensor(spread, device=device), torch.tensor(
        polynomials * weights[:, None] / 2 / n_panels, device=device
    )
