"""How a batch's boxes and covariances move with the parameters, for integrators that differentiate along them."""

from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.model.structures import Structure
from torchprobit.numerics.derivatives import curvature_of, slopes_of

S = TypeVar("S", bound=Structure)


class Edges:
    """The centred edges `lower` and `upper` `[n, p]` of n groups of p members, and their derivatives by K locations."""

    def __init__(self, batch: Model, point: Parameters) -> None:
        self.rows, self.space, self.point = batch.observations, batch.space, point
        mean, lower, upper = self.rows._boxes(point)
        self.lower, self.upper = lower - mean, upper - mean

    def edge_slopes(self, signs: Tensor | None = None) -> Tensor:
        """The derivatives `[n, p, E, K]` of the edges with these signs `[n, p, E]`; by default of both edges."""
        signs = self.lower.new_tensor([-1, 1]).expand(*self.lower.shape, 2) if signs is None else signs
        count, owner, p = self.space.n_coefficients, self.rows.design.owner, self.lower.shape[1]
        locations = torch.arange(count, device=signs.device).repeat(p, 1)
        if owner is not None:
            locations[:, : len(owner)][owner != torch.arange(p, device=signs.device)[:, None]] = count
        edges = self.upper[..., None].where(signs > 0, self.lower[..., None]).nan_to_num(0.0, 0.0, 0.0)
        return self.rows._edge_slopes(locations, edges, signs, self.point.scales)

    def add_curvature(self, hessian: Tensor, by_edge: Tensor, edge_slopes: Tensor) -> None:
        """Add the Hessian's terms from edges not being linear in a scale, given their weighted scores `[n, p, E]`."""
        if (scales := self.rows.scales) is not None:
            k = self.space.n_coefficients
            owner = scales.owner.expand(by_edge.shape[1], -1)
            by_coordinate = torch.einsum("npe,npek->kp", by_edge, edge_slopes)
            hessian[:k, :k] += scales.curvature(self.point._scales, by_coordinate @ owner)


class Movement(Edges, Generic[S]):
    """The edges, and also the covariance with its derivatives by its t parameters.

    Args:
        kind: the class of structure that is expected.
        numbers: a function that picks from the structure the numbers `[...]` on which the integral depends.

    Attributes:
        numbers, slopes: `[...]`, and their slopes `[..., t]` by theta.
    """

    def __init__(self, batch: Model, point: Parameters, kind: type[S], numbers: Callable[[S], Tensor]) -> None:
        super().__init__(batch, point)
        self.theta, groups = batch.space.values(point), self.rows._batch

        def function(theta: Tensor) -> Tensor:
            if not isinstance(structure := self.space.structure(theta, groups), kind):
                raise ProbitError(f"A covariance must keep to one structure, here {kind.__name__}, for all groups.")
            return numbers(structure)

        self.space.structure(self.theta, groups).require_valid()
        self._function, self.numbers, self.slopes = function, function(self.theta), slopes_of(function, self.theta)

    def scores(self, by_edge: Tensor, by_sigma: Tensor, edge_slopes: Tensor) -> Tensor:
        """The scores `[..., n, D]`, from slopes by the edges `[..., n, p, 2]` and by a dense sigma `[..., n, p, p]`."""
        by_theta = torch.einsum("...nab,nabt->...nt", by_sigma, self.slopes.expand(*by_sigma.shape[-3:], -1))
        return torch.cat([torch.einsum("...npe,npek->...nk", by_edge, edge_slopes), by_theta], dim=-1)

    def information(self, hessian: Tensor, by_number: Tensor, by_edge: Tensor, edge_slopes: Tensor) -> Tensor:
        """The information `[D, D]`, from the Hessian that holds if the numbers and the edges are linear in the
        parameters.

        The rest comes from the weighted scores by the numbers and by the edges `[n, p, E]`, which have these slopes.
        """
        k = self.space.n_coefficients
        hessian[k:, k:] += curvature_of(self._function, self.theta, by_number)
        self.add_curvature(hessian, by_edge, edge_slopes)
        return -hessian


def dense_movement(batch: Model, point: Parameters) -> Movement[Structure]:
    """The Movement whose numbers are the covariances themselves, `[p, p]` or `[n, p, p]`."""
    return Movement(batch, point, Structure, lambda structure: structure.dense)  # type: ignore[type-abstract]
