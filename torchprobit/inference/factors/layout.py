"""A factor model's coordinates, outcome by outcome.

Each outcome has d of them: k locations, padded to a common number, and then its Q slopes c. An edge's u = rho e - c'f,
with rho^2 = 1 + |c|^2, moves with them as

    du = a - (0, f),    a = (rho de/dlocations, e c / rho),    which is `[n, p, E, d]` for n rows.

If outcomes share their locations, the flat vector `[D]` has those once.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.factors.transport import Transport
from torchprobit.model.covariances.factor import LEAST_UNIQUENESS, bounded, correlations
from torchprobit.model.model import Model
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.particles import PARTICLE_DTYPE
from torchprobit.model.rotation import turns
from torchprobit.numerics.blocks import BlockMatrix
from torchprobit.numerics.quadrature import finite_edges
from torchprobit.samplers.factors import Approximation, Cells

#: With slopes longer than this an outcome begins to act as a wall, which cuts the factors off.
SHARP = 2.0


@dataclass(frozen=True)
class Layout:
    """A point is `[p, d]`."""

    model: Model
    n_factors: int

    @property
    def is_shared(self) -> bool:
        return self.model.observations.design.owner is None

    @cached_property
    def columns(self) -> Tensor:
        """`[p, k]`: the model's location that each stands for, or K for padding."""
        return self.model.basis.to_user.columns.expand(self.model.space.n_outcomes, -1)

    @property
    def least_uniqueness(self) -> float:
        """Without a prior, a likelihood that is still rising at a loading of 0.995 is taken to go on doing so."""
        return 0.01 if self.model.prior is None else LEAST_UNIQUENESS

    @property
    def k(self) -> int:
        return self.columns.shape[1]

    @cached_property
    def places(self) -> Tensor:
        """`[p, d]`, in the flat vector."""
        (p, k), q = self.columns.shape, self.n_factors
        if not self.is_shared:
            return torch.arange(p * (k + q), device=self.columns.device).view(p, -1)
        return torch.cat([self.columns, k + torch.arange(p * q, device=self.columns.device).view(p, q)], dim=1)

    @cached_property
    def size(self) -> int:
        return int(self.places.max()) + 1

    def flat(self, local: Tensor) -> Tensor:
        """Slopes `[..., p, d]` to `[..., D]`."""
        if not self.is_shared:
            return local.flatten(-2)
        return torch.cat([local[..., : self.k].sum(-2), local[..., self.k :].flatten(-2)], dim=-1)

    def blocks(self, local: Tensor) -> Tensor:
        """Second derivatives `[p, d, d]` as the diagonal blocks of `[D, D]`: the same, or just one."""
        if not self.is_shared:
            return local
        at = self.places[:, :, None], self.places[:, None]
        return local.new_zeros(self.size, self.size).index_put_(at, local, accumulate=True)[None]

    def split(self, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The locations `[p, k]`, the loadings `[p, Q]`, and rho `[p, 1]`."""
        rho = (1 + point[:, self.k :].square().sum(1, keepdim=True)).sqrt()
        return point[:, : self.k], point[:, self.k :] / rho, rho

    def point(self, locations: Tensor, loadings: Tensor) -> Tensor:
        """From `[K]` and `[p, Q]`."""
        loadings = bounded(loadings, self.least_uniqueness)
        slopes = loadings * (1 - loadings.square().sum(1, keepdim=True)).rsqrt()
        return torch.cat([pad(locations, (0, 1))[self.columns], slopes], dim=1)

    def locations(self, point: Tensor) -> Tensor:
        """`[K]`."""
        found = point.new_zeros(self.model.space.n_coefficients + 1)
        return found.index_put_((self.columns,), point[:, : self.k])[:-1]

    def parameters(self, point: Tensor) -> Parameters:
        locations, loadings = self.locations(point), self.split(point)[1]
        found = Parameters(locations, correlations(loadings), None, loadings)
        return found.with_locations(locations, self.model.space.n_thresholds)

    def edges(self, rows: Observations, point: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """e and its signs `[n, p, E]`, and its slopes `[n, p, E, k]` by the locations."""
        fixed, signs = finite_edges(rows.lower, rows.upper)
        slopes = -rows.design.by_outcome(self.columns)[:, :, None].expand(*signs.shape, -1)
        if rows.response.n_thresholds:
            at = rows.response.threshold_at_edges(rows.lower).gather(2, (signs > 0).long()) + rows.design.n_coefficients
            slopes = slopes + (
                (at[..., None] == self.columns[:, None]) & (at < self.model.space.n_coefficients)[..., None]
            )
        return fixed + (slopes * point[:, None, : self.k]).sum(3), signs, slopes

    def rows(self, rows: Observations, point: Tensor) -> tuple[Transport, Approximation]:
        (_, loadings, rho), (edges, signs, slopes) = self.split(point), self.edges(rows, point)
        edges, signs, slopes, loadings, rho = (
            each.to(PARTICLE_DTYPE) for each in (edges, signs, slopes, loadings, rho)
        )
        moves = torch.cat([slopes * rho[..., None], edges[..., None] * loadings[:, None]], dim=3)
        cells = Cells(edges * rho, signs, point[:, self.k :].to(PARTICLE_DTYPE))
        return Transport.of(cells, moves, normal := cells.approximation()), normal

    def stepped(self, point: Tensor, step: Tensor) -> Tensor:
        """After a step `[p, d]`.

        An outcome's own locations move straight once times rho, as u then does. A wall sharpens in logs.
        """
        (locations, loadings, rho), moved = self.split(point), point + step
        if not self.is_shared:
            straight = rho * moved[:, : self.k] + locations * (loadings * step[:, self.k :]).sum(1, keepdim=True)
            moved[:, : self.k] = straight / self.split(moved)[2]
        growth = (self.sharpening(point) * step[:, self.k :]).sum(1, keepdim=True).clamp(min=-0.75)
        moved[:, self.k :] *= growth.exp() / (1 + growth)
        return self.point(self.locations(moved), self.split(moved)[1])

    def sharpening(self, point: Tensor) -> Tensor:
        """`[p, Q]`: the slopes of log |c| for a wall, and zero for another outcome."""
        slopes = point[:, self.k :]
        squares = slopes.square().sum(1, keepdim=True)
        return slopes * (squares > SHARP**2) / squares.clamp(min=1)

    def turns(self, point: Tensor) -> Tensor:
        """`[D, m]`: the directions that only rotate the factors."""
        own = turns(point[:, self.k :]).unflatten(0, (len(point), -1)).permute(2, 0, 1)
        return self.flat(pad(own, (self.k, 0))).T

    def to_user(self, point: Tensor) -> BlockMatrix:
        """The slopes of the user's locations and the loadings by the flat vector."""
        (_, loadings, rho), basis = self.split(point), self.model.basis.to_user
        by_slopes = (loadings.new_ones(self.n_factors).diag() - loadings[:, :, None] * loadings[:, None]) / rho[
            ..., None
        ]
        (n_locations, _), size = basis.shape, basis.shape[0] + loadings.numel()
        if self.is_shared:
            return BlockMatrix.diagonal(torch.block_diag(basis.dense(), *by_slopes)[None])
        own = torch.arange(n_locations, size, device=point.device).view_as(loadings)
        rows = torch.cat([basis.rows.masked_fill(basis.rows == n_locations, size), own], dim=1)
        values = torch.cat([pad(basis.values, (0, self.n_factors)), pad(by_slopes, (self.k, 0))], dim=1)
        return BlockMatrix(values, rows, self.places, (size, self.size))
