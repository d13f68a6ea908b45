"""From the derivatives of a box given some points, to those of the whole row. A point stands as an upper edge.

In the symbols of `model.conditioning`, a row's log-likelihood is

    -r'u / 2 + log |W| / 2 + log P(edges - m; S),    with  m = (sigma u)[left]  and  S = M sigma M'.

A change d of sigma, and dr of the points, gives

    dW = -W d W,    du = W (dr - d u),    dM = -M d W,    dm = M (d u - dr),    dS = M d M'.

Let g be the slope of log P by a shift of the box, v = M'g, and G its slope by S. The slope by sigma is then

    Gamma = M'G M + (u u' - u v' - v u' - W) / 2.

The second derivatives are those of log P along the changes above; and beside them -W by two points, W d (u - v) by a
point and sigma, and -tr(d W d' (2 Gamma + W / 2)) by sigma twice.
"""

import torch
from torch import Tensor

from torchprobit.inference.box_terms import BoxCurvature, BoxSlopes
from torchprobit.model.conditioning import Conditional
from torchprobit.model.space import ParameterSpace
from torchprobit.numerics.quadrature import times


def entries_left(given: Conditional) -> Tensor:
    """The row and column `[G, 2]` of each entry of S, the covariances before the variances."""
    b = given.left.shape[1]
    pairs = torch.triu_indices(b, b, 1, device=given.left.device).T
    return torch.cat([pairs, torch.arange(b, device=pairs.device)[:, None].expand(-1, 2)])


def whole_slopes(inner: BoxSlopes, space: ParameterSpace) -> BoxSlopes:
    """The slopes by all p E edges of the row, and by sigma's free entries."""
    if (given := inner.given) is None:
        return inner
    n, _, n_edges = inner.signs.shape
    a, b = space.entries.T
    u = given.weighted_points
    by_edge = times(_edge_map(given, n_edges).mT, inner.by_edge[:, None].double())[:, 0]
    by_edge[:, n_edges - 1 :: n_edges] -= u
    v = _slope_by_shifts(inner, given)
    by_entry = (u[:, a] * (u - v)[:, b] - v[:, a] * u[:, b] - given.precision[:, a, b]) * space.halves()
    by_entry += inner.by_free_entries(inner.by_entry[:, None].double())[:, 0]
    signs = inner.signs.new_zeros(n, u.shape[1], n_edges)
    signs.scatter_(1, given.left[..., None].expand_as(inner.signs), inner.signs)[..., -1] += given.is_point
    return BoxSlopes(signs, by_edge, by_entry, None)


def whole_curvature(inner: BoxSlopes, second: BoxCurvature, space: ParameterSpace, weights: Tensor) -> BoxCurvature:
    """The weighted second derivatives by all p E edges of the row, and by sigma's free entries."""
    if (given := inner.given) is None:
        return second
    n_edges = inner.signs.shape[2]
    a, b = space.entries.T
    u = given.weighted_points
    precision = given.precision
    edge_map = _edge_map(given, n_edges).mT
    points = slice(n_edges - 1, None, n_edges)

    def times_entries(matrix: Tensor, vector: Tensor) -> Tensor:
        """`[n, m, F]`: matrix d vector, for the change d of each entry."""
        first, second = (matrix[..., places] * space.halves() for places in (a, b))
        return (first * vector[:, None, b]).addcmul_(second, vector[:, None, a])

    def by_shifts(by_edge: Tensor) -> Tensor:
        return by_edge if n_edges == 1 else by_edge[:, ::2] + by_edge[:, 1::2]

    shifts = -times_entries(given.residuals, u)
    v = _slope_by_shifts(inner, given)
    with_entries = inner.by_free_entries(second.edge_entry.double())
    with_both = with_entries + by_shifts(second.edge_edge.double()).mT @ shifts
    edge_edge = times(edge_map, times(edge_map, second.edge_edge.double()).mT)
    edge_edge[:, points, points] -= precision * weights[:, None, None]
    edge_entry = edge_map @ with_both
    edge_entry[:, points] += times_entries(precision, (u - v) * weights[:, None])
    entry_entry = second.entry_entry + shifts.flatten(0, 1).T @ by_shifts(with_both).flatten(0, 1)
    entry_entry += by_shifts(with_entries).flatten(0, 1).T @ shifts.flatten(0, 1)
    return BoxCurvature(edge_edge, edge_entry, entry_entry - _traces(inner, given, v, space, weights))


def _edge_map(given: Conditional, n_edges: int) -> Tensor:
    """The slopes `[1 or n, b E, p E]` of the box's edges by the whole row's."""
    identity = given.residuals.new_ones(n_edges).diag()
    sides = identity[-1].where(given.is_point[:, None, :, None], identity[:, None])
    return (given.residuals[:, :, None, :, None] * sides[:, None]).flatten(3).flatten(1, 2)


def _slope_by_shifts(inner: BoxSlopes, given: Conditional) -> Tensor:
    """v, `[n, p]`."""
    by_edge = given.residuals.repeat_interleave(inner.signs.shape[2], dim=1)
    return times(by_edge.mT, inner.by_edge[:, None].double())[:, 0]


def _traces(inner: BoxSlopes, given: Conditional, v: Tensor, space: ParameterSpace, weights: Tensor) -> Tensor:
    """The weighted sum `[F, F]` of tr(d W d' T), where T = 2 Gamma + W / 2."""
    precision = given.precision
    # Rows that share their W are summed first.
    weighted = weights.view(len(precision), 1, -1)
    u, v, by_entry = (
        part.unflatten(0, (len(precision), -1)) for part in (given.weighted_points, v, inner.by_entry.double())
    )
    first, second = (given.residuals[:, places] for places in entries_left(given).T)
    half = (first.mT * (weighted @ by_entry)) @ second + (u.mT * weighted) @ (u / 2 - v)
    other = half + half.mT - precision * weighted.sum(2, keepdim=True) / 2
    if len(precision) == 1:
        return space.kronecker(precision[0], other[0]) + space.kronecker(other[0], precision[0])
    sums = torch.tensordot(precision, other, dims=([0], [0]))
    a, b = space.entries.T
    traces = [sums[i[:, None], k, j[:, None], m] for i, j in ((a, b), (b, a)) for k, m in ((a, b), (b, a))]
    return torch.stack(traces).sum(0) * space.halves().outer(space.halves())
