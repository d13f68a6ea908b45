"""A factor model's observed information, by Louis's identity with the factors moving as in `transport`.

With h minus a cell's second derivatives by its u, and T = Z phi for a unit of each parameter,

    information = E[sum of h du du'] - (Z'Y + Y'Z - Z'W Z) - Var[t],
    Y = E[sum of (h c du - g dc) phi'],    Z'W Z = E[T'(I + sum of h c c') T] + tr(grad T grad T).

Its large terms come from the same particles, and so cancel. The first, the complete information, has a block `[d, d]`
for each outcome. The rest, the missing information, need only be multiplied by a few directions.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.factors.layout import Layout
from torchprobit.inference.factors.transport import Transport
from torchprobit.numerics.linalg import product
from torchprobit.numerics.slicing import slices
from torchprobit.samplers.factors import HEYWOOD_SLOPE, Approximation, draw

#: The numbers of Z, or of t, that are held at a time. It affects only speed and memory.
HELD = 2**21
#: If some outcome is near a Heywood case, T varies with f for the outcomes whose slopes are longer than this, a
#: uniqueness below 0.06. For the others that reduces no noise.
STEEP = 4.0


class Request(NamedTuple):
    """What information is wanted.

    Attributes:
        directions: `[D, r]`, by which to multiply the missing information; None for all.
        of_variance: the share of Var[t] to include, which is the costliest and noisiest term. With less than all of it
            the information is overstated, and steps are shorter.
    """

    n_particles: int
    directions: Tensor | None
    of_variance: float


class Sums(NamedTuple):
    """The information's terms, summed over rows.

    Attributes:
        complete, missing_blocks: `[p, d, d]`; the second only if there are directions.
        missing: `[D, r]`, times the directions.
        slopes: `[p, k + 1]`, the plain sums of g du by the locations and by log rho, which `Layout.path_curvature`
            needs.
    """

    complete: Tensor
    missing: Tensor
    missing_blocks: Tensor
    slopes: Tensor


class _Moments(NamedTuple):
    """For n rows: f `[n, Q, M]`, its `shares` `[n, M]`, g, and the means of h phi phi' `[n, p, E, E, 1 + Q, 1 + Q]`."""

    factors: Tensor
    shares: Tensor
    g: Tensor
    curvatures: Tensor


class _Z(NamedTuple):
    """The transport's constants and slopes, and the steep outcomes, as in `Transport.by_parameters`."""

    constants: Tensor
    slopes: Tensor
    steep: Tensor


def information_sums(
    layout: Layout,
    transport: Transport,
    normal: Approximation,
    weights: Tensor,
    request: Request,
    generator: torch.Generator,
) -> Sums:
    n, p, _, d = transport.moves.shape
    q = layout.n_factors
    weights = weights.to(transport.moves)
    drawn = draw(normal, request.n_particles, generator)
    missing = _Missing(layout, request.directions, weights)
    complete = weights.new_zeros(p, d, d)
    slopes = weights.new_zeros(p, layout.k + 1)
    lengths = transport.cells.slopes.norm(dim=1)
    steep = ((lengths > STEEP) & (lengths.max() > HEYWOOD_SLOPE)).nonzero()[:, 0]
    width = max(q * (1 + q * bool(len(steep))), request.n_particles // (1 if request.of_variance else 8))
    size = max(1, HELD // (width * p * d))
    for part in slices(n, size):
        of_part, weight = transport[part], weights[part, None, None]
        moments = _moments(of_part, *(each[part] for each in drawn))
        # The means of h du phi, for each edge and then over them: `[n, p, E, d, 1 + Q]`.
        by_edge = (moments.curvatures[..., 0, None, :] * of_part.moves[:, :, None, :, :, None]).sum(3)
        by_edge[..., -q:, :] -= moments.curvatures[..., 1:, :].sum(3)
        with_phi = by_edge.sum(2)
        complete += _by_outcome(of_part.moves * weight[..., None], by_edge[..., 0])
        complete[:, -q:] -= torch.tensordot(weights[part], with_phi[..., 1:], dims=1).mT
        mean_g = (moments.g.flatten(1, 2) @ moments.shares[..., None] * weight).view_as(of_part.cells.edges)
        slopes += (torch.cat([of_part.moves[..., :-q], of_part.cells.edges[..., None]], dim=3) * mean_g[..., None]).sum(
            (0, 2)
        )
        z = _Z(*of_part.by_parameters(normal.mean[part], steep), steep)
        partner = _partner(of_part, moments, with_phi, z, weights[part])
        missing.add_cross(z.constants, partner[:, 0], slice(None))
        if len(steep):
            missing.add_cross(z.slopes.transpose(1, 2).flatten(1, 2), partner[:, 1:].flatten(1, 2), steep)
        if request.of_variance:
            missing.add_square(
                _deviations(of_part, moments, z).mul_(
                    (moments.shares[..., None] * weight * request.of_variance).sqrt()[..., None]
                )
            )
    return Sums(((complete + complete.mT) / 2).double(), *missing.totals(), slopes.double())


def _moments(transport: Transport, factors: Tensor, log_weights: Tensor) -> _Moments:
    cells = transport.cells
    n, p, n_edges, _ = transport.moves.shape
    phi = pad(factors, (0, 0, 1, 0), value=1)
    log_likelihood, g = cells.at(factors)
    shares = (log_weights + log_likelihood).log_softmax(1).clamp_(min=-30).exp_()
    u = cells.standardised(factors)
    if n_edges == 1:
        h = u.add_(g).mul_(g)
    else:
        h = g[:, :, :, None] * g[:, :, None]
        h.diagonal(dim1=2, dim2=3).addcmul_(g.mT, u.mT)
    products = (phi[:, :, None] * (phi * shares[:, None])[:, None]).flatten(1, 2)
    curvatures = h.view(n, -1, shares.shape[1]) @ products.mT
    return _Moments(factors, shares, g, curvatures.view(n, p, n_edges, n_edges, phi.shape[1], -1))


def _by_outcome(left: Tensor, right: Tensor) -> Tensor:
    """The sums `[p, d, d]` of the outer products of two `[n, p, m, d]`."""
    return left.permute(1, 3, 0, 2).flatten(2) @ right.transpose(0, 1).flatten(1, 2)


def _partner(transport: Transport, moments: _Moments, with_phi: Tensor, z: _Z, weights: Tensor) -> Tensor:
    """Y - W Z / 2 times the rows' weights, `[n, R, Q, p, d]`, where T uses the first R of phi."""
    slopes = transport.cells.slopes
    n, q, p, d = z.constants.shape
    r = 1 + q * bool(len(z.steep))
    identity = slopes.new_ones(q).diag()
    phi = pad(moments.factors, (0, 0, 1, 0), value=1)[:, :r]
    weighted, weights = phi * moments.shares[:, None], weights[:, None, None, None]
    y = (with_phi[..., :r].permute(0, 3, 1, 2).contiguous() * weights)[:, :, None] * slopes.T.contiguous()[..., None]
    y[..., -q:].diagonal(dim1=2, dim2=4).sub_((weighted @ moments.g.sum(2).mT)[..., None] * weights)
    curvatures = moments.curvatures[..., :r, :r].sum((2, 3)).flatten(2)
    w = ((slopes[:, :, None] * slopes[:, None]).flatten(1).T @ curvatures).view(n, q, q, r, r)
    w = (w + identity[:, :, None, None] * (weighted @ phi.mT)[:, None, None]).permute(0, 3, 1, 2, 4)
    if r > 1:
        w[:, 1:, :, :, 1:] += identity[:, None, :, None] * identity[None, :, None, :]
    w = w.flatten(1, 2) * weights / -2
    y.view(n, r * q, p * d).baddbmm_(w[..., 0].contiguous(), z.constants.flatten(2))
    if r > 1:
        y.index_add_(3, z.steep, (w[..., 1:].flatten(2) @ z.slopes.reshape(n, q * q, -1)).view(n, r, q, -1, d))
    return y


def _deviations(transport: Transport, moments: _Moments, z: _Z) -> Tensor:
    """The deviations `[n, M, p, d]` of t from its mean."""
    n, q, p, d = z.constants.shape
    g = moments.g.permute(0, 3, 1, 2).contiguous()
    f = moments.factors.mT
    t = (g[..., 0, None] * transport.moves[:, None, :, 0]).contiguous()
    if g.shape[3] == 2:
        t.addcmul_(g[..., 1, None], transport.moves[:, None, :, 1])
    t[..., -q:].addcmul_(g.sum(3, keepdim=True), f[:, :, None], value=-1)
    psi = -f - g.sum(3) @ transport.cells.slopes
    if len(z.steep):
        by_slopes = (psi[..., None] * f[:, :, None]).flatten(2) @ z.slopes.reshape(n, q * q, -1)
        t.index_add_(2, z.steep, by_slopes.unflatten(2, (-1, d)))
    t = t.flatten(2).baddbmm_(psi, z.constants.flatten(2))
    return t.sub_(moments.shares[:, None] @ t).unflatten(2, (p, d))


class _Missing:
    """Adds up the missing information. Of a symmetric term it keeps one half, and adds the transpose at the end."""

    def __init__(self, layout: Layout, directions: Tensor | None, like: Tensor) -> None:
        self.layout = layout
        p, d = layout.places.shape
        self.directions = None if directions is None else directions.to(like)
        self.product = like.new_zeros(layout.size, layout.size if directions is None else directions.shape[1])
        self.blocks = like.new_zeros(p, d, d)

    def add_cross(self, left: Tensor, right: Tensor, outcomes: slice | Tensor) -> None:
        """L'R + R'L, from `[n, m, s, d]` for some outcomes, where L is zero for the others, and `[n, m, p, d]`."""
        left = left.flatten(0, 1)
        right = right.flatten(0, 1)
        places = self.layout.places[outcomes].flatten()
        one, other = left.flatten(1), self.layout.flat(right)
        self.product.index_add_(
            0, places, product(one.T, other if self.directions is None else other @ self.directions)
        )
        if self.directions is not None:
            self.product.addmm_(other.T, one @ self.directions[places])
            self.blocks[outcomes] += left.permute(1, 2, 0) @ right[:, outcomes].transpose(0, 1)

    def add_square(self, vectors: Tensor) -> None:
        vectors = vectors.flatten(0, 1)
        flat = self.layout.flat(vectors)
        if self.directions is None:
            self.product.add_(product(flat.T, flat), alpha=0.5)
        else:
            self.product.addmm_(flat.T, flat @ self.directions)
            self.blocks.baddbmm_(vectors.permute(1, 2, 0), vectors.transpose(0, 1), alpha=0.5)

    def totals(self) -> tuple[Tensor, Tensor]:
        whole = self.product + self.product.T if self.directions is None else self.product
        return whole.double(), (self.blocks + self.blocks.mT).double()
