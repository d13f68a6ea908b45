"""A row's log probability given the effects, as a function of its V variables.

Those are the E edges of each of its p cells, less the means; and then any parameters of the residuals' covariance. A
point counts as an upper edge. Values are `[B, R, V, M]`, for B nodes of the outer stages and M of the last.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchprobit.inference.smooth import log_probs
from torchprobit.model import Target
from torchprobit.numerics.derivatives import Function, slopes_of
from torchprobit.numerics.normal import LOG_SQRT_TAU, edge_log_mass, edge_slopes
from torchprobit.numerics.quadrature import MOST_DIMENSIONS

#: The step of the finite differences of slopes, in latent units: for quadrature in float64, and for GHK in float32.
EXACT_STEP, DRAWN_STEP = 1e-5, 2e-4
#: The GHK particles for each row and node, where a row has too many cells for quadrature. Their noise averages out over
#: the nodes.
ROW_PARTICLES = 32


class Derivatives(NamedTuple):
    """`log_prob` `[B, R, M]`, its `slopes` `[B, R, V, M]`, and minus its Hessian, `curvatures` `[B, R, V, V, M]`."""

    log_prob: Tensor
    slopes: Tensor
    curvatures: Tensor


class RowLaw(ABC):
    """The probability of each of R rows given the effects.

    Attributes:
        edges, signs: `[R, p, E]`, as in `finite_edges`.
        is_point: `[R, p]`.
    """

    def __init__(self, edges: Tensor, signs: Tensor, is_point: Tensor) -> None:
        self.edges, self.signs, self.is_point = edges, signs, is_point

    @abstractmethod
    def log_prob(self, values: Tensor) -> Tensor:
        """The log probabilities `[B, R, M]` at these values of the variables."""

    @abstractmethod
    def derivatives(self, values: Tensor, needs_curvatures: bool = True) -> Derivatives:
        """The log probabilities with their derivatives. Curvatures that are not needed may be left at zero."""

    @abstractmethod
    def averaged(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The slope and minus the Hessian of the log probability, when the cells are shifted by a normal.

        The shift has this mean `[R, p, 1]` and covariance `[R, p, p]`, and the derivatives are by its mean.
        """


class OneCell(RowLaw):
    """Rows with one outcome, in closed form."""

    def __init__(self, edges: Tensor, signs: Tensor, is_point: Tensor) -> None:
        super().__init__(edges, signs, is_point)
        self.has_points = bool(is_point.any())
        self.of_intervals = (signs * ~is_point[..., None])[:, 0, :, None]

    def log_prob(self, values: Tensor) -> Tensor:
        return self._with_densities(edge_log_mass(values, self.of_intervals), values)

    def _with_densities(self, log_mass: Tensor, values: Tensor) -> Tensor:
        if not self.has_points:
            return log_mass
        return log_mass - self.is_point * (values[:, :, -1].square() / 2 + LOG_SQRT_TAU)

    def derivatives(self, values: Tensor, needs_curvatures: bool = True) -> Derivatives:
        log_mass = edge_log_mass(values, self.of_intervals)
        slopes = edge_slopes(values, self.of_intervals, log_mass)
        curvatures = slopes[:, :, :, None] * slopes[:, :, None]
        curvatures.diagonal(dim1=2, dim2=3).addcmul_(slopes.mT, values.mT)
        if self.has_points:
            slopes[:, :, -1] -= self.is_point * values[:, :, -1]
            curvatures[:, :, -1, -1] += self.is_point
        return Derivatives(self._with_densities(log_mass, values), slopes, curvatures)

    def averaged(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        shrink = (1 + covariance).rsqrt()
        _, slopes, curvatures = self.derivatives(((self.edges - mean) * shrink).mT[None])
        return -slopes[0].sum(1, keepdim=True) * shrink, curvatures[0].sum((1, 2))[..., None].clamp(0, 1) * shrink**2


class SeveralCells(RowLaw):
    """Rows with several outcomes: by quadrature for up to three, and otherwise by GHK.

    The Hessian comes from finite differences of the slopes.

    Args:
        sigma_at, theta: the residuals' covariance `[p, p]` as a function of its r parameters, and their present values.
    """

    def __init__(
        self,
        edges: Tensor,
        signs: Tensor,
        is_point: Tensor,
        sigma_at: Function,
        theta: Tensor,
        generator: torch.Generator,
    ) -> None:
        super().__init__(edges, signs, is_point)
        self.step = EXACT_STEP if edges.shape[1] <= MOST_DIMENSIONS else DRAWN_STEP
        nearby = [theta, *(theta + self.step * torch.ones_like(theta).diag())]
        self.sigma, self.generator = sigma_at(theta), generator
        #: Sigma's slopes `[r, p, p]` here, and after a step along each parameter.
        self.tangents = [slopes_of(sigma_at, each).movedim(2, 0) for each in nearby]

    def _log_probs(self, versions: list[tuple[Tensor, Tensor]]) -> Tensor:
        """The log probabilities `[S, ..., R]` for S versions of the edges `[..., R, p, E]` and their covariances."""
        targets, p = [], len(self.sigma)
        for edges, covariance in versions:
            upper = edges[..., -1].where(self.signs[..., -1] > 0, torch.inf)
            lower = upper.where(self.is_point, edges[..., 0].where(self.signs[..., 0] < 0, -torch.inf)).reshape(-1, p)
            covariance = covariance if covariance.ndim == 2 else covariance.reshape(-1, p, p)
            targets.append(Target(torch.zeros_like(lower), covariance, lower, upper.reshape(-1, p)))
        return log_probs(targets, ROW_PARTICLES, self.generator, is_single=True).view(
            len(versions), *versions[0][0].shape[:-2]
        )

    def _edges(self, values: Tensor) -> Tensor:
        """The edges `[B, M, R, p, E]` among the values."""
        return values[:, :, : self.edges[0].numel()].permute(0, 3, 1, 2).unflatten(3, self.edges.shape[1:])

    def log_prob(self, values: Tensor) -> Tensor:
        return self._log_probs([(self._edges(values), self.sigma)])[0].mT

    def _differences(
        self, edges: Tensor, sigma: Tensor, moves: Tensor, tangents: list[Tensor], needs_curvatures: bool = True
    ) -> tuple[Tensor, ...]:
        """The log probabilities, their slopes `[..., V]` and minus their Hessians `[..., V, V]`.

        The derivatives are along `moves` of the edges `[V - r, p, E]`, and then along the `tangents` of sigma.
        """
        sigma = sigma.expand(*edges.shape[:-1], -1)
        versions = [(edges, sigma), *((edges + self.step * move, sigma) for move in moves)]
        versions += [(edges, sigma + self.step * tangent) for tangent in tangents[0]]
        versions = versions if needs_curvatures else versions[:1]
        # Quadrature needs no common random numbers, and one version at a time keeps less in memory.
        parts = [[each] for each in versions] if len(self.sigma) <= MOST_DIMENSIONS else [versions]
        values = []
        slopes = []
        of_version = iter([*tangents[:1] * len(moves), *tangents])
        for part in parts:
            leaves = [(moved.clone().requires_grad_(), matrix.clone().requires_grad_()) for moved, matrix in part]
            with torch.enable_grad():
                found = self._log_probs(leaves)
                values.append(found.detach())
                by = torch.autograd.grad(
                    found.sum(), [leaf for pair in leaves for leaf in pair], materialize_grads=True
                )
            for by_edge, by_sigma in zip(by[::2], by[1::2], strict=True):
                along = by_edge.flatten(-2) @ moves.flatten(1).T, by_sigma.flatten(-2) @ next(of_version).flatten(1).T
                slopes.append(torch.cat(along, dim=-1))
        if not needs_curvatures:
            return values[0][0], slopes[0], (slopes[0] * 0).diag_embed()
        curvatures = (slopes[0][..., None] - torch.stack(slopes[1:], dim=-1)) / self.step
        return values[0][0], slopes[0], (curvatures + curvatures.mT) / 2

    def derivatives(self, values: Tensor, needs_curvatures: bool = True) -> Derivatives:
        moves = values.new_ones(self.edges[0].numel()).diag().unflatten(1, self.edges.shape[1:])
        found = self._differences(self._edges(values), self.sigma, moves, self.tangents, needs_curvatures)
        return Derivatives(*(part.movedim(1, -1).contiguous() for part in found))

    def averaged(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        shifts = -mean.new_ones(len(self.sigma)).diag()[..., None].expand(-1, *self.edges.shape[1:])
        _, slopes, curvatures = self._differences(
            self.edges - mean, self.sigma + covariance, shifts, [self.tangents[0][:0]]
        )
        root = torch.linalg.cholesky(self.sigma + covariance)
        # The true curvature lies between zero and that of an exact observation, so clamp the differences' error.
        whitener = root.inverse()
        values, vectors = torch.linalg.eigh(root.mT @ curvatures @ root)
        axes = whitener.mT @ vectors
        return slopes[..., None], (axes * values.clamp(0, 1)[:, None]) @ axes.mT
