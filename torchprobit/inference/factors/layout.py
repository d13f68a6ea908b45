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

#: With slopes longer than this an outcome begins to act as a wall, which cuts the factors off.
SHARP = 2.0
#: No outcome moves further in a step, in latent units or as a share of its slopes.
LONGEST_MOVE = 0.75


@dataclass(frozen=True)
class Layout(Coordinates):
    """A `local` point is `[p, d]`. Unless outcomes share their locations, each outcome is a block."""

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
        """`[p, k]`: the model's location that each stands for, or K for padding."""
        return self.model.basis.to_user.columns.expand(self.model.space.n_outcomes, -1)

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

    def local(self, point: Parameters) -> Tensor:
        slopes = self.space.loadings(point) * self.space.uniquenesses(point).rsqrt()[:, None]
        return torch.cat([pad(point.locations(), (0, 1))[self.columns], slopes], dim=1)

    def split(self, local: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The locations `[p, k]`, the loadings `[p, Q]`, and rho `[p, 1]`."""
        rho = (1 + local[:, self.k :].square().sum(1, keepdim=True)).sqrt()
        return local[:, : self.k], local[:, self.k :] / rho, rho

    def rows(self, rows: Observations, local: Tensor) -> tuple[Transport, Approximation]:
        (locations, loadings, rho), (fixed, signs) = self.split(local), finite_edges(rows.lower, rows.upper)
        slopes = rows._edge_slopes(self.columns, fixed, signs, None)
        edges, signs, slopes, loadings, rho = (
            each.to(PARTICLE_DTYPE)
            for each in (fixed + (slopes * locations[:, None]).sum(3), signs, slopes, loadings, rho)
        )
        moves = torch.cat([slopes * rho[..., None], edges[..., None] * loadings[:, None]], dim=3)
        cells = Cells(edges * rho, signs, local[:, self.k :].to(PARTICLE_DTYPE))
        return Transport.of(cells, moves, normal := cells.approximation()), normal

    def stepped(self, point: Parameters, step: Tensor) -> tuple[Parameters, Tensor]:
        """An outcome's own locations move straight once times rho, as u then does. A wall sharpens in logs."""
        local, lengths = self.local(point), self._lengths(point, step)
        longest = (lengths.max() if self.is_shared else lengths).clamp(min=LONGEST_MOVE)
        own = step[self.places] * (LONGEST_MOVE / longest)
        (locations, loadings, rho), moved = self.split(local), local + own
        if not self.is_shared:
            straight = rho * moved[:, : self.k] + locations * (loadings * own[:, self.k :]).sum(1, keepdim=True)
            moved[:, : self.k] = straight / self.split(moved)[2]
        growth = (self._sharpening(local) * own[:, self.k :]).sum(1, keepdim=True).clamp(min=-0.75)
        moved[:, self.k :] *= growth.exp() / (1 + growth)
        locations = step.new_zeros(self.space.n_coefficients + 1).index_put_((self.columns,), moved[:, : self.k])[:-1]
        reached = self.space.unpack(torch.cat([locations, self.split(moved)[1].flatten()]))
        # In logs, what the bound cut from a wall's sharpening. An outcome that is held there slides along it.
        kept = self.local(reached)[:, self.k :].norm(dim=1) / moved[:, self.k :].norm(dim=1)
        cut = kept.log().nan_to_num()[:, None]
        own[:, self.k :] += local[:, self.k :] * cut * (cut < -0.01)
        return reached, torch.zeros_like(step).index_put_((self.places,), own)

    def bending(self, local: Tensor, slopes: Tensor, score: Tensor) -> Tensor:
        """What the information `[p, d, d]` gains because u bends along `stepped`, from `Sums.slopes` and the score."""
        (locations, loadings, rho), k = self.split(local), self.k
        straightened = score[:, :k] * (not self.is_shared)
        between = ((straightened - slopes[:, :k]) / rho)[:, :, None] * loadings[:, None]
        along = ((straightened * locations).sum(1) - slopes[:, k]) / rho[:, 0] ** 2
        sharpening, outward = self._sharpening(local), (score * local)[:, k:].sum(1)
        own = self._across(loadings) * along[:, None, None]
        own -= sharpening[:, :, None] * sharpening[:, None] * outward[:, None, None]
        return torch.cat([pad(between, (k, 0)), torch.cat([between.mT, own], dim=2)], dim=1)

    def _sharpening(self, local: Tensor) -> Tensor:
        """`[p, Q]`: the slopes of log |c| for a wall, and zero for another outcome."""
        squares = (slopes := local[:, self.k :]).square().sum(1, keepdim=True)
        return slopes * (squares > SHARP**2) / squares.clamp(min=1)

    def _across(self, loadings: Tensor, times: int = 1) -> Tensor:
        """I - times l l', `[p, Q, Q]`."""
        return loadings.new_ones(self.n_factors).diag() - times * loadings[:, :, None] * loadings[:, None]

    def _lengths(self, point: Parameters, step: Tensor) -> Tensor:
        """`[p, 1]`, of each outcome's move."""
        own, deviations = step[self.places], self.space.uniquenesses(point).sqrt()[:, None]
        return torch.cat([own[:, : self.k], own[:, self.k :] * deviations], dim=1).norm(dim=1, keepdim=True)

    def distance(self, point: Parameters, step: Tensor, length: float) -> float:
        return float(self._lengths(point, step).max())

    def is_safe(self, old: Parameters, new: Parameters) -> bool:
        return bool((self.gap_ratios(old, new) > 1 / LARGEST_CHANGE).all())

    def prior_terms(self, point: Parameters) -> tuple[Tensor, Tensor]:
        (locations, loadings, rho), prior, k = self.split(self.local(point)), self.model.prior, self.k
        assert prior is not None
        roots, blocks = prior.root.values, loadings.new_zeros(*self.places.shape, self.places.shape[1])
        blocks[: len(roots), :k, :k] = roots.mT @ roots
        blocks[:, k:, k:] = 2 * self._across(loadings, times=2) / rho[..., None] ** 2
        pull = torch.cat([(blocks[:, :k, :k] @ locations[..., None])[..., 0], 2 * loadings / rho], dim=1)
        return -prior.weight * self.flat(pull), prior.weight * self.blocks(blocks)

    def outward(self, point: Parameters) -> Tensor:
        loadings = self.space.loadings(point)
        own = pad(normalize(loadings) * self.space.at_limit(point).view_as(loadings), (self.k, 0))
        return self.flat(own.new_ones(len(own)).diag()[..., None] * own).T[None] if self.is_shared else own[..., None]

    def turns(self, local: Tensor) -> Tensor:
        """`[D, m]`: the directions that only rotate the factors."""
        own = turns(local[:, self.k :]).unflatten(0, (len(local), -1)).permute(2, 0, 1)
        return self.flat(pad(own, (self.k, 0))).T

    def pinned(self, information: Tensor, point: Parameters) -> Tensor:
        spare = torch.linalg.qr(self.turns(self.local(point)))[0]
        return information + spare @ spare.T * information.diagonal().mean()

    def free(self, held: Tensor) -> None:
        return None

    def of_theta(self, by_coordinate: Tensor) -> Tensor:
        return by_coordinate[self.places[:, self.k :]].flatten()

    def to_user(self, point: Parameters) -> BlockMatrix:
        (_, loadings, rho), basis = self.split(self.local(point)), self.model.basis.to_user
        by_slopes, n_locations = self._across(loadings) / rho[..., None], basis.shape[0]
        if self.is_shared:
            return BlockMatrix.diagonal(torch.block_diag(basis.dense(), *by_slopes)[None])
        own = torch.arange(n_locations, size := n_locations + loadings.numel(), device=rho.device).view_as(loadings)
        rows = torch.cat([basis.rows.masked_fill(basis.rows == n_locations, size), own], dim=1)
        values = torch.cat([pad(basis.values, (0, self.n_factors)), pad(by_slopes, (self.k, 0))], dim=1)
        return BlockMatrix(values, rows, self.places, (size, self.size))
