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
from torch.nn.functional import normalize, pad

from torchprobit.inference.coordinates import LARGEST_CHANGE, Coordinates
from torchprobit.inference.factors.transport import Transport
from torchprobit.model.covariances.factor import FactorSpace
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.particles import PARTICLE_DTYPE
from torchprobit.model.rotation import turns
from torchprobit.numerics.blocks import BlockMatrix
from torchprobit.numerics.quadrature import finite_edges
from torchprobit.samplers.factors import Approximation, Cells

#: Slopes longer than this, a uniqueness below 0.2, make an outcome's probability steep in the factors. Their length
#: then moves in logs.
SHARP = 2.0
#: No outcome moves further than this in one step, in latent units or as a share of its slopes. Further out the
#: quadratic model is poor.
LONGEST_MOVE = 0.75


@dataclass(frozen=True)
class Layout(Coordinates):
    """The coordinates of a factor model. A `local` point is `[p, d]`. Each outcome is a block, unless they share
    locations.
    """

    are_the_models = False

    @property
    def space(self) -> FactorSpace:
        assert isinstance(self.model.space, FactorSpace)
        return self.model.space

    @property
    def n_factors(self) -> int:
        return self.space.covariance.factors

    @property
    def n_blocks(self) -> int:
        return 1 if self.is_shared else self.space.n_outcomes

    @property
    def is_shared(self) -> bool:
        return self.model.observations.design.owner is None

    @cached_property
    def columns(self) -> Tensor:
        """`[p, k]`: the index of each outcome's locations among the model's, or K for padding."""
        return self.model.basis.to_user.columns.expand(self.model.space.n_outcomes, -1)

    @property
    def k(self) -> int:
        return self.columns.shape[1]

    @cached_property
    def places(self) -> Tensor:
        """`[p, d]`: the index of each local coordinate in the flat vector."""
        p, k = self.columns.shape
        q = self.n_factors
        if not self.is_shared:
            return torch.arange(p * (k + q), device=self.columns.device).view(p, -1)
        return torch.cat([self.columns, k + torch.arange(p * q, device=self.columns.device).view(p, q)], dim=1)

    @cached_property
    def size(self) -> int:
        return int(self.places.max()) + 1

    def flat(self, local: Tensor) -> Tensor:
        """Turn local slopes `[..., p, d]` into flat ones `[..., D]`."""
        if not self.is_shared:
            return local.flatten(-2)
        return torch.cat([local[..., : self.k].sum(-2), local[..., self.k :].flatten(-2)], dim=-1)

    def blocks(self, local: Tensor) -> Tensor:
        """Turn local second derivatives `[p, d, d]` into the diagonal blocks of `[D, D]`: the same p, or a single
        one.
        """
        if not self.is_shared:
            return local
        at = self.places[:, :, None], self.places[:, None]
        return local.new_zeros(self.size, self.size).index_put_(at, local, accumulate=True)[None]

    def local(self, point: Parameters) -> Tensor:
        slopes = self.space.loadings(point) * self.space.uniquenesses(point).rsqrt()[:, None]
        return torch.cat([pad(point.locations(), (0, 1))[self.columns], slopes], dim=1)

    def split(self, local: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The locations `[p, k]`, the loadings `[p, Q]`, and rho `[p, 1]`."""
        rho = (1 + local[:, self.k :].square().sum(1, keepdim=True)).sqrt()
        return local[:, : self.k], local[:, self.k :] / rho, rho

    def rows(self, rows: Observations, local: Tensor) -> tuple[Transport, Approximation]:
        locations, loadings, rho = self.split(local)
        fixed, signs = finite_edges(rows.lower, rows.upper)
        slopes = rows._edge_slopes(self.columns, fixed, signs, None)
        edges, signs, slopes, loadings, rho = (
            each.to(PARTICLE_DTYPE)
            for each in (fixed + (slopes * locations[:, None]).sum(3), signs, slopes, loadings, rho)
        )
        moves = torch.cat([slopes * rho[..., None], edges[..., None] * loadings[:, None]], dim=3)
        cells = Cells(edges * rho, signs, local[:, self.k :].to(PARTICLE_DTYPE))
        normal = cells.approximation()
        return Transport.of(cells, moves, normal), normal

    def stepped(self, point: Parameters, step: Tensor) -> tuple[Parameters, Tensor]:
        """Take a step along a curve on which the log-likelihood is closer to quadratic.

        An outcome's locations times rho move in a straight line, as u then does. The length of a steep outcome's slopes
        moves in logs.
        """
        local, lengths = self.local(point), self._lengths(point, step)
        longest = (lengths.max() if self.is_shared else lengths).clamp(min=LONGEST_MOVE)
        change = step[self.places] * (LONGEST_MOVE / longest)
        locations, loadings, rho = self.split(local)
        moved = local + change
        if not self.is_shared:
            straight = rho * moved[:, : self.k] + locations * (loadings * change[:, self.k :]).sum(1, keepdim=True)
            moved[:, : self.k] = straight / self.split(moved)[2]
        growth = (self._sharpening(local) * change[:, self.k :]).sum(1, keepdim=True).clamp(min=-0.75)
        moved[:, self.k :] *= growth.exp() / (1 + growth)
        locations = step.new_zeros(self.space.n_coefficients + 1).index_put_((self.columns,), moved[:, : self.k])[:-1]
        reached = self.space.unpack(torch.cat([locations, self.split(moved)[1].flatten()]))
        # The log of the share by which the bound shortened each outcome's slopes. One that is held there slides along
        # it.
        kept = self.local(reached)[:, self.k :].norm(dim=1) / moved[:, self.k :].norm(dim=1)
        cut = kept.log().nan_to_num()[:, None]
        change[:, self.k :] += local[:, self.k :] * cut * (cut < -0.01)
        return reached, torch.zeros_like(step).index_put_((self.places,), change)

    def path_curvature(self, local: Tensor, slopes: Tensor, score: Tensor) -> Tensor:
        """The information `[p, d, d]` that the curvature of the path in `stepped` adds, from `Sums.slopes` and the
        score.
        """
        locations, loadings, rho = self.split(local)
        k = self.k
        straightened = score[:, :k] * (not self.is_shared)
        between = ((straightened - slopes[:, :k]) / rho)[:, :, None] * loadings[:, None]
        along = ((straightened * locations).sum(1) - slopes[:, k]) / rho[:, 0] ** 2
        sharpening = self._sharpening(local)
        outward = (score * local)[:, k:].sum(1)
        by_slopes = self._across(loadings) * along[:, None, None]
        by_slopes -= sharpening[:, :, None] * sharpening[:, None] * outward[:, None, None]
        return torch.cat([pad(between, (k, 0)), torch.cat([between.mT, by_slopes], dim=2)], dim=1)

    def _sharpening(self, local: Tensor) -> Tensor:
        """`[p, Q]`: the gradient of log |c| for a steep outcome, and zero for the others."""
        slopes = local[:, self.k :]
        squares = slopes.square().sum(1, keepdim=True)
        return slopes * (squares > SHARP**2) / squares.clamp(min=1)

    def _across(self, loadings: Tensor, times: int = 1) -> Tensor:
        """I - times l l', `[p, Q, Q]`."""
        return loadings.new_ones(self.n_factors).diag() - times * loadings[:, :, None] * loadings[:, None]

    def _lengths(self, point: Parameters, step: Tensor) -> Tensor:
        """The length `[p, 1]` of each outcome's move."""
        change = step[self.places]
        deviations = self.space.uniquenesses(point).sqrt()[:, None]
        return torch.cat([change[:, : self.k], change[:, self.k :] * deviations], dim=1).norm(dim=1, keepdim=True)

    def distance(self, point: Parameters, step: Tensor, length: float) -> float:
        return float(self._lengths(point, step).max())

    def is_safe(self, old: Parameters, new: Parameters) -> bool:
        return bool((self.gap_ratios(old, new) > 1 / LARGEST_CHANGE).all())

    def prior_terms(self, point: Parameters) -> tuple[Tensor, Tensor]:
        locations, loadings, rho = self.split(self.local(point))
        prior = self.model.prior
        k = self.k
        assert prior is not None
        roots = prior.root.values
        blocks = loadings.new_zeros(*self.places.shape, self.places.shape[1])
        blocks[: len(roots), :k, :k] = roots.mT @ roots
        blocks[:, k:, k:] = 2 * self._across(loadings, times=2) / rho[..., None] ** 2
        gradient = torch.cat([(blocks[:, :k, :k] @ locations[..., None])[..., 0], 2 * loadings / rho], dim=1)
        return -prior.weight * self.flat(gradient), prior.weight * self.blocks(blocks)

    def bound_normals(self, point: Parameters) -> Tensor:
        loadings = self.space.loadings(point)
        normals = pad(normalize(loadings) * self.space.at_limit(point).view_as(loadings), (self.k, 0))
        return (
            self.flat(normals.new_ones(len(normals)).diag()[..., None] * normals).T[None]
            if self.is_shared
            else normals[..., None]
        )

    def turns(self, local: Tensor) -> Tensor:
        """`[D, m]`: the directions that only rotate the factors."""
        moves = turns(local[:, self.k :]).unflatten(0, (len(local), -1)).permute(2, 0, 1)
        return self.flat(pad(moves, (self.k, 0))).T

    def with_invariance_fixed(self, information: Tensor, point: Parameters) -> Tensor:
        rotations = torch.linalg.qr(self.turns(self.local(point)))[0]
        return information + rotations @ rotations.T * information.diagonal().mean()

    def free(self, held: Tensor) -> None:
        return None

    def of_theta(self, by_coordinate: Tensor) -> Tensor:
        return by_coordinate[self.places[:, self.k :]].flatten()

    def to_user(self, point: Parameters) -> BlockMatrix:
        _, loadings, rho = self.split(self.local(point))
        basis = self.model.basis.to_user
        by_slopes = self._across(loadings) / rho[..., None]
        n_locations = basis.shape[0]
        if self.is_shared:
            return BlockMatrix.diagonal(torch.block_diag(basis.dense(), *by_slopes)[None])
        size = n_locations + loadings.numel()
        of_loadings = torch.arange(n_locations, size, device=rho.device).view_as(loadings)
        rows = torch.cat([basis.rows.masked_fill(basis.rows == n_locations, size), of_loadings], dim=1)
        values = torch.cat([pad(basis.values, (0, self.n_factors)), pad(by_slopes, (self.k, 0))], dim=1)
        return BlockMatrix(values, rows, self.places, (size, self.size))
