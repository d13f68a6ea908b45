"""Scores and observed information from particles: Fisher's and Louis's (1982) identities, Rao-Blackwellised.

Let r = z - mean, W the inverse of the covariance, and u = W r. A derivative of a box's probability P by the means a, b,
..., over P, is the mean of a Hermite polynomial in u: u_a, then u_a u_b - W_ab, and so on. A derivative by the entry
(a, b) of the covariance is one by both means. Those are the two identities, and their noise is that of the complete
data, however little a response tells.

So the first coordinate, a, is integrated out exactly, given the others. That leaves its edges:

    d/dx_e of E[f(r)] P, over P  =  E[g_e f(r with r_a at x_e)],

where the hazard g_e is the conditional density at the edge x_e, over the conditional mass of the interval, with a minus
for a lower edge. Moving r_a there by d = x_e - r_a adds d W_a to u. A hazard is nearly zero wherever its edge cuts
little off, which cuts the noise of scores about threefold, and that of the information more.

A latent vector is a normal over a radius s, which multiplies r, the edges, and a derivative by an edge.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchprobit.inference.box_terms import BoxCurvature, BoxSlopes
from torchprobit.inference.chain import Chain
from torchprobit.inference.fourth_order import FourthOrder, pair_places, pair_products
from torchprobit.inference.points import entries_left
from torchprobit.model import Parameters, Particles, Target
from torchprobit.model.conditioning import Conditional
from torchprobit.model.model import Model
from torchprobit.model.radius import Radii
from torchprobit.numerics.linalg import weighted_gram
from torchprobit.numerics.normal import LOG_SQRT_TAU, cdf, half_line_hazard, log_interval_mass
from torchprobit.numerics.quadrature import finite_edges
from torchprobit.numerics.slicing import slices
from torchprobit.samplers.base import block_elements


def particle_scores(model: Model, point: Parameters, draws: "Draws") -> Tensor:
    """Each row's score, `[N, D]`."""
    scores = point.sigma.new_empty(len(model.observations), len(model.space))
    for rows, box in boxes_of(model, point):
        scores[rows] = Chain(model[rows], point, box.slopes(draws[rows])).row_scores()
    return scores


def particle_information(model: Model, point: Parameters, draws: "Draws") -> Tensor:
    """The observed information `[D, D]` in these rows."""
    parts = []
    for rows, box in boxes_of(model, point):
        slopes, second = box.curvature(draws[rows], model.observations.weights[rows])
        parts.append(Chain(model[rows], point, slopes).information(second))
    return torch.stack(parts).sum(0)


def boxes_of(model: Model, point: Parameters) -> Iterator[tuple[slice | Tensor, "Box"]]:
    target, given = model.to_integrate(point)
    if given is not None:
        entries = entries_left(given)
        yield slice(None), Box(target, target.covariance, entries, model.space.through(given.residuals, entries), given)
        return
    for rows, covariance, entries, entry_map in model.response.shared_boxes(point.sigma, model.space):
        yield rows, Box(target[rows], covariance, entries, entry_map)


@dataclass(frozen=True)
class Draws:
    """Points `[N, p, M]`, normalised log weights `[N, M]`, and radii."""

    points: Tensor
    log_weights: Tensor
    radii: Radii

    @classmethod
    def of(cls, target: Target, particles: Particles, generator: torch.Generator) -> "Draws":
        return cls(particles.values.mT, particles.log_weights, target.radii_of(particles, generator))

    def __getitem__(self, rows: slice | Tensor) -> "Draws":
        return Draws(self.points[rows], self.log_weights[rows], self.radii[rows])

    def halves(self, count: int) -> Iterator["Draws"]:
        """The two halves of the first `count` particles, each with its weights normalised."""
        for half in slice(count // 2), slice(count // 2, count):
            log_weights = self.log_weights[:, half].clamp(min=-1e30).log_softmax(1)
            yield Draws(self.points[..., half], log_weights, self.radii[:, half])


@dataclass(frozen=True)
class _Faces:
    """Some rows' particles, with the coordinates first so that a sum over rows and particles is one matrix product.

    r and u are `[p, n, M]`, d and the weighted hazards g `[p E, n, M]`, and s `[n, M]`.
    `moves` is the Box's, of these rows.
    """

    r: Tensor
    u: Tensor
    d: Tensor
    g: Tensor
    s: Radii
    moves: Tensor


@dataclass(frozen=True)
class _Sums:
    """Sums over each row's particles, for each edge. u is at the edge, and v holds its products u_a u_b for a <= b.

    Attributes:
        first: `[N, p E]`, of s g.
        with_u: `[N, p E, p]`, of g u; `with_mean`, the same times s^2.
        with_v: `[N, p E, G]`, of s g v.
        with_stretch: `[N, p E, p]`, of s g u_b r_b; only where an interval has two ends.
    """

    first: Tensor
    with_u: Tensor
    with_mean: Tensor
    with_v: Tensor
    with_stretch: Tensor


class Box:
    """The derivatives of N rows that share a covariance `[p, p]`, by their edges and its `entries` `[G, 2]`.

    If the target is conditioned on some points, `given` is passed on to the derivatives. For `slopes` alone, the
    covariance may differ between rows, `[N, p, p]`.
    """

    def __init__(
        self,
        target: Target,
        covariance: Tensor,
        entries: Tensor,
        entry_map: Tensor | None,
        given: Conditional | None = None,
    ) -> None:
        self.given = given
        self.target = replace(target, covariance=covariance)
        self.entries = entries
        self.entry_map = entry_map
        self.mean = target.mean
        self.precision = covariance.inverse()
        self.a, self.b = entries.T
        self.lower, self.upper = target.lower - target.mean, target.upper - target.mean
        self.edges, self.signs = finite_edges(self.lower, self.upper)
        self.deviations, self.halves = self.target.deviations, 1 - (self.a == self.b).double() / 2
        #: The row of W for the coordinate of each edge, `[p E, p]`.
        self.moves = self.precision.repeat_interleave(self.edges.shape[2], dim=-2)

    def slopes(self, draws: Draws) -> BoxSlopes:
        by_edge, with_u = [], []
        for _, faces in self._faces(draws, 4 * self.moves.shape[-2]):
            by_edge.append(faces.s.times(faces.g).sum(2).T)
            with_u.append(self._with_u(faces.g, faces))
        # Either coordinate of an entry may be integrated out. The one whose edges cut off less gives less noise.
        a = self.a
        b = self.b
        second = self._by_means(torch.cat(with_u), dim=1)
        active = cdf(self.lower / self.deviations) + cdf(-self.upper / self.deviations)
        active = active.clamp(min=1e-3) * self.signs.any(2)
        share = (active[:, b] / (active[:, a] + active[:, b])).nan_to_num()
        by_entry = (share * second[:, a, b] + (1 - share) * second[:, b, a]) * self.halves
        return BoxSlopes(self.signs, torch.cat(by_edge).double(), by_entry, self.entry_map, self.given)

    def curvature(self, draws: Draws, weights: Tensor) -> tuple[BoxSlopes, BoxCurvature]:
        a = self.a
        b = self.b
        p = len(self.precision)
        precision = self.precision
        n_pairs = p * (p + 1) // 2 if len(a) else 0
        parts = []
        fourth = FourthOrder.zeros(precision)
        for rows, faces in self._faces(draws, n_pairs + p, least_particles=4 * n_pairs):
            parts.append(self._row_sums(faces, pair_products(faces.u) if n_pairs else faces.u[:0]))
            if n_pairs:
                fourth.add(self._powers(faces, weights[rows]))
        sums = _Sums(*(torch.cat([getattr(part, field.name) for part in parts]) for field in fields(_Sums)))
        second = self._by_means(sums.with_u, dim=1)
        by_entry = (second[:, a, b] + second[:, b, a]) / 2
        edge_entry = (sums.with_v - sums.first[..., None] * (precision[a, b] + by_entry[:, None])) * self.halves
        slopes = BoxSlopes(self.signs, sums.first, by_entry * self.halves, self.entry_map, self.given)
        fourth.second.add_(torch.tensordot(weights, second, dims=1))
        entry_entry = self.entry_entry(fourth, weighted_gram(slopes.by_entry, weights))
        return slopes, BoxCurvature(
            self._edge_edge(sums) * weights[:, None, None], edge_entry * weights[:, None, None], entry_entry
        )

    def entry_entry(self, fourth: FourthOrder, squares: Tensor) -> Tensor:
        """The weighted sum `[F, F]` of second derivatives by sigma's free entries, given that `[G, G]` of the
        `squares` of the slopes.
        """
        second = fourth.derivatives(self.precision, self.entries).mul_(self.halves.outer(self.halves))
        return self.by_free_entries(second.sub_(squares))

    def by_free_entries(self, entry_entry: Tensor) -> Tensor:
        """Turn second derivatives `[G, G]` by the box's entries into `[F, F]` by sigma's free entries."""
        return entry_entry if self.entry_map is None else self.entry_map[0].T @ entry_entry @ self.entry_map[0]

    def _faces(self, draws: Draws, width: int, least_particles: int = 0) -> Iterator[tuple[slice, _Faces]]:
        """Yield the rows in parts small enough that `width` numbers for each particle stay in the cache."""
        n_rows, _, n_particles = draws.points.shape
        dtype = draws.points.dtype
        size = max(1, max(2 * block_elements(self.mean.device) // width, least_particles) // n_particles)
        precision = self.precision.to(dtype)
        is_shared = self.precision.ndim == 2
        mean, edges, signs = (
            part.to(dtype).movedim(0, -1).contiguous()[..., None] for part in (self.mean, self.edges, self.signs)
        )
        scales = precision.diagonal(dim1=-2, dim2=-1).sqrt().reshape(-1, len(mean)).T[:, None, :, None]
        for rows in slices(n_rows, size):
            r = draws.points[rows].transpose(0, 1).clone(memory_format=torch.contiguous_format).sub_(mean[:, rows])
            x, sign, s = edges[:, :, rows], signs[:, :, rows], draws.radii[rows]
            r, x = s.times(r), s.times(x)
            if is_shared:
                u = (precision @ r.flatten(1)).view(r.shape)
                scale = scales
                moves = self.moves
            else:
                u = torch.einsum("nab,bnm->anm", precision[rows], r)
                scale = scales[:, :, rows]
                moves = self.moves[rows]
            d = x - r[:, None]
            standardised = torch.addcmul(u[:, None] / scale, d, scale)
            if x.shape[1] == 1:
                hazard = half_line_hazard(standardised.mul_(sign))
            else:
                hazard = _interval_hazard(standardised, sign, (x[:, 1] - x[:, 0]) * scale[:, 0])
            g = hazard.mul_(sign * scale).mul_(draws.log_weights[rows].clamp(min=-30).exp_())
            yield rows, _Faces(r, u, d.flatten(0, 1), g.flatten(0, 1), s, moves)

    def _by_means(self, by_edge: Tensor, dim: int) -> Tensor:
        """From a derivative by each of the p E edges, along that dimension, to one by each of the p means."""
        return -by_edge if self.edges.shape[2] == 1 else -by_edge.unflatten(dim, (-1, 2)).sum(dim + 1)

    def _with_u(self, weights: Tensor, faces: _Faces) -> Tensor:
        """The sums `[n, p E, p]` of `weights` `[p E, n, M]` times u at the edge."""
        return _by_row(weights, faces.u) + faces.moves * (weights * faces.d).sum(2).T[..., None]

    def _row_sums(self, faces: _Faces, v: Tensor) -> _Sums:
        a = self.a
        b = self.b
        moves = self.moves
        g = faces.s.times(faces.g)
        moved, with_u = g * faces.d, self._with_u(faces.g, faces)
        once = _by_row(moved, faces.u)
        twice = (moved * faces.d).sum(2).T[..., None]
        with_v = _by_row(g, v)[..., pair_places(len(self.precision), a.device)[a, b]]
        with_v += moves[:, a] * (once + moves * twice)[..., b] + moves[:, b] * once[..., a]
        with_stretch = with_u[..., :0]
        if self.edges.shape[2] == 2:
            with_stretch = _by_row(g, faces.u * faces.r) + moves * _by_row(moved, faces.r)
        with_mean = with_u if g is faces.g else self._with_u(faces.s.times(g), faces)
        return _Sums(g.sum(2).T.double(), with_u, with_mean, with_v, with_stretch)

    def _powers(self, faces: _Faces, weights: Tensor) -> Tensor:
        """As `FourthOrder.add` takes them."""
        g = faces.g * weights.to(faces.g)[:, None]
        return torch.stack([faces.u, *(self._by_means(g * faces.d**k, dim=0) for k in range(4))]).flatten(2)

    def _edge_edge(self, sums: _Sums) -> Tensor:
        """Second derivatives by two edges. An interval's two edges are told apart by a shift and a stretch of its
        coordinate.
        """
        second = -sums.with_mean
        _, p, n_edges = self.edges.shape
        if n_edges == 2:
            lower, upper = self.edges[:, None].unbind(3)
            has = (self.signs != 0)[:, None]
            by_upper = (sums.first[..., None] - sums.with_stretch - lower * second) / (upper - lower)
            by_upper = by_upper.where(has.all(3), second * has[..., 1])
            edges = torch.arange(2 * p, device=second.device)[:, None]
            by_upper = (second * (edges % 2)).where(edges // 2 == torch.arange(p, device=second.device), by_upper)
            second = torch.stack([second - by_upper, by_upper], dim=3).flatten(2)
        exists = (self.signs != 0).flatten(1)
        second = (second + second.mT) / 2 * exists[:, :, None] * exists[:, None, :]
        return second - sums.first[:, :, None] * sums.first[:, None, :]


def _by_row(left: Tensor, right: Tensor) -> Tensor:
    """Sums `[n, i, j]` in float64 over the particles of `[i, n, M]` times `[j, n, M]`."""
    return (left.transpose(0, 1) @ right.permute(1, 2, 0)).double()


def _interval_hazard(standardised: Tensor, signs: Tensor, width: Tensor) -> Tensor:
    """The density at two edges `[p, 2, n, M]` over the mass between them. An edge without a sign is infinite."""
    lower = standardised[:, 0].where(signs[:, 0] != 0, -math.inf)
    upper = standardised[:, 1].where(signs[:, 1] != 0, math.inf)
    log_mass = log_interval_mass(lower, upper, width.where(signs.all(1), math.inf))
    return standardised.square_().mul_(-0.5).sub_(log_mass[:, None] + LOG_SQRT_TAU).clamp_(-25, 25).exp_()
