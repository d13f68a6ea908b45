"""What every kind of response is.

A row's response says that  lower + t < C z <= upper + t,  for its latent vector z. The contrast C `[p, p]` and the
thresholds t at the edges are what sets the kinds apart. By default C is the identity and there are no thresholds.

Shapes: N rows, p coordinates with E edges each, T thresholds, and F free entries of sigma.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchprobit.model.parameters import Parameters
from torchprobit.model.space import ParameterSpace
from torchprobit.model.structures import Structure


class SharedBox(NamedTuple):
    """Rows whose boxes share a covariance, with G of its entries `[G, 2]` and their slopes by sigma's free entries."""

    rows: slice | Tensor
    covariance: Tensor
    entries: Tensor
    entry_map: Tensor | None


class Response(ABC):
    """The responses of N rows.

    Attributes:
        is_coordinatewise: whether each coordinate has a response of its own, and so is a probit when taken alone. If
            not, the coordinates are differences from a base.
        null_hypothesis: what the test of independence is called, if not by the usual name.
    """

    is_coordinatewise: ClassVar[bool] = True
    null_hypothesis: ClassVar[str | None] = None

    @staticmethod
    @abstractmethod
    def title(n_outcomes: int) -> str:
        """The title of the summary."""

    @property
    def is_scale_free(self) -> bool:
        """Whether scaling each coordinate leaves boxes with edges at zero as they are."""
        return self.is_coordinatewise and not self.n_thresholds

    def identifying_parts(self) -> list[Tensor]:
        """What must be equal `[N, ...]`, beside their covariates and edges, for two rows to be the same."""
        return []

    def independent_sigma(self, identity: Tensor) -> Tensor:
        """The sigma of independent outcomes, given the identity matrix."""
        return identity

    def null_theta(self, space: ParameterSpace, point: Parameters) -> Tensor:
        """Theta `[n]` under independence, with NaN for the parameters that independence leaves free."""
        return torch.zeros_like(space.values(point)).where(space.zero_if_independent(), torch.nan)

    def departures_from_independence(self, space: ParameterSpace, values: Tensor) -> tuple[Tensor, Tensor]:
        """Functions `[n]` of sigma's coordinates `[D - K]` that independence makes zero, and their slopes by those."""
        is_correlation = space.zero_if_independent()
        return values[is_correlation], 1.0 * (
            is_correlation.nonzero() == torch.arange(len(values), device=values.device)
        )

    # The contrast

    def contrasted(self, columns: Tensor) -> Tensor:
        """C times `[N, p, n]`. C is its own inverse."""
        return columns

    def pulled_back(self, slopes: Tensor) -> Tensor:
        """C' times `[N, p, n]`."""
        return slopes

    def box_covariance(self, sigma: Structure) -> Structure:
        """C sigma C'."""
        return sigma

    def entry_map(self, entries: Tensor, space: ParameterSpace) -> Tensor:
        """The slopes `[1 or N, G, F]` of these entries `[G, 2]` of the box's covariance by the free ones of sigma."""
        return (entries[:, None] == space.entries).all(2).double()[None]

    def shared_boxes(self, sigma: Tensor, space: ParameterSpace) -> Iterator[SharedBox]:
        yield SharedBox(slice(None), sigma, space.entries, None)

    # The thresholds

    @property
    def n_thresholds(self) -> int:
        return 0

    def edges(self, lower: Tensor, upper: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and upper edges `[N, p]`, with the thresholds `[T]` added."""
        return lower, upper

    def threshold_at_edges(self, like: Tensor) -> Tensor:
        """`[N, p, 2]` for edges like `[N, p]`: the threshold at each, or T for none."""
        return like.new_zeros((), dtype=torch.long).expand(*like.shape, 2)

    def gaps(self, values: Tensor) -> Tensor:
        """The differences between neighbouring thresholds `[..., T]` of one outcome, which must be positive."""
        return values

    def by_thresholds(self, signs: Tensor, by_edge: Tensor) -> Tensor:
        """Turn derivatives `[N, n, p E]` by edges with these signs `[N, p, E]` into derivatives `[N, n, T]` by
        thresholds.
        """
        return by_edge[..., :0]

    def summed_by_thresholds(self, signs: Tensor, by_edge: Tensor) -> Tensor:
        """Turn derivatives `[N, p E, n]` by edges into derivatives `[T, n]` by thresholds, summed over the rows."""
        return by_edge.new_zeros(0, by_edge.shape[2])

    def between_thresholds(self, signs: Tensor, edge_edge: Tensor) -> Tensor:
        """Turn second derivatives `[N, p E, p E]` by edges into `[T, T]` by thresholds, summed over the rows."""
        return edge_edge.new_zeros(0, 0)

    def keeping(self, kept: list[int], runs: list[int], bounded: Tensor) -> "Response":
        """The response with only the `kept` thresholds, at the edges marked in `bounded` `[N, p, 2]`.

        Thresholds with the same label in `runs` must ascend.
        """
        return self

    # The start

    def category_weights(self, weights: Tensor) -> Tensor:
        """`[2, T]`: the weight of the cells just above each threshold, and just below it."""
        return weights.new_zeros(2, 0)

    def marginal_thresholds(self, category_weights: Tensor) -> Tensor:
        """The thresholds `[T]` that give each category its observed share when the coefficients are zero."""
        return category_weights[0]

    @staticmethod
    def residual_loadings(hermite: list[Tensor], log_mass: Tensor) -> list[Tensor]:
        """The Hermite coefficients `[N, p]` of each cell's generalised residual, which give the starting correlations.

        They are E[residual He_k] over the cell's possible responses. `hermite` holds the means of He_k given the
        observed response. By default only the linear term is returned, as the observed response estimates it.
        """
        return [hermite[0].square() - hermite[1]]
