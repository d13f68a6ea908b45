"""One choice among p + 1 alternatives. z holds p utilities less that of the base, alternative 0.

The contrast turns z into each rival's utility less the chosen one's, all of which are below zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprobit.model.parameters import Parameters
from torchprobit.model.responses.base import Response, SharedBox
from torchprobit.model.space import ParameterSpace
from torchprobit.model.structures import Dense, Structure
from torchprobit.numerics.derivatives import curvature_of, gradient_of


def mean_pair_variance(sigma: Tensor) -> Tensor:
    """The variance of a difference of two utilities, averaged over all pairs, from the differences' sigma `[p, p]`."""
    return 2 * (sigma.trace() - sigma.sum() / (len(sigma) + 1)) / len(sigma)


@dataclass(frozen=True, kw_only=True)
class DifferenceSpace(ParameterSpace):
    """The space for differences from a base. Its measures of singularity do not depend on the choice of base."""

    def spectrum(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """The spectrum relative to the sigma of independent utilities with the same mean variance."""
        independent = (parameters.sigma.new_ones(self.n_outcomes).diag() + 1) * mean_pair_variance(parameters.sigma) / 2
        whitener = torch.linalg.cholesky(independent).inverse()
        values, vectors = torch.linalg.eigh(whitener @ parameters.sigma @ whitener.T)
        return values, whitener.T @ vectors

    def near_singularity(self, parameters: Parameters) -> Tensor:
        """Every parameter, since another base would mix them."""
        return torch.ones_like(self.entries[:, 0], dtype=torch.bool)

    def log_determinant(self, parameters: Parameters) -> Tensor:
        return (parameters.sigma / mean_pair_variance(parameters.sigma)).logdet()

    def log_determinant_derivatives(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        theta = self.values(parameters)

        def function(theta: Tensor) -> Tensor:
            return self.log_determinant(self.at(theta))

        return gradient_of(function, theta), -curvature_of(function, theta, theta.new_ones(()))

    def variance_range(self, parameters: Parameters) -> float:
        return 1.0


@dataclass(frozen=True)
class Choice(Response):
    """Multinomial choices, each given by its contrast C in `contrasts` `[N, p, p]`."""

    contrasts: Tensor

    is_coordinatewise = False
    null_hypothesis = "Independent utilities of equal variance"

    @staticmethod
    def of(chosen: Tensor, offered: Tensor) -> tuple[Tensor, Tensor]:
        """From `chosen` `[N]` and `offered` `[N, p + 1]`: the contrasts, and marks `[N, p]` of the rivals on offer."""
        picked = torch.nn.functional.one_hot(chosen, offered.shape[1])[:, 1:].bool()
        # Alternative 0 takes the chosen one's place.
        contrasts = torch.diag_embed((~picked).double()) - picked[:, None, :].double()
        return contrasts, offered[:, 1:].where(~picked, offered[:, :1])

    @staticmethod
    def title(n_outcomes: int) -> str:
        return f"Multinomial probit: {n_outcomes + 1} alternatives"

    def identifying_parts(self) -> list[Tensor]:
        return [self.contrasts]

    def independent_sigma(self, identity: Tensor) -> Tensor:
        return identity + 1

    def null_theta(self, space: ParameterSpace, point: Parameters) -> Tensor:
        return 1.0 + space.are_variances().double()

    def departures_from_independence(self, space: ParameterSpace, values: Tensor) -> tuple[Tensor, Tensor]:
        """For each pair of alternatives, log(variance of their difference / 2).

        Unlike the entries themselves, these give the same Wald test whichever alternatives set the base and the scale.
        """
        a, b = space.entries.T
        sigma = space.unpack(torch.cat([values.new_zeros(space.n_coefficients), values])).sigma
        identity = sigma.new_ones(len(sigma)).diag()
        differences = identity[a] - identity[b] * (a != b)[:, None]
        variances = (differences @ sigma * differences).sum(1)
        return (variances / 2).log(), differences[:, a] * differences[:, b] * (1 + (a != b)) / variances[:, None]

    def contrasted(self, columns: Tensor) -> Tensor:
        return self.contrasts.to(columns.dtype) @ columns

    def pulled_back(self, slopes: Tensor) -> Tensor:
        return self.contrasts.mT.to(slopes.dtype) @ slopes

    def box_covariance(self, sigma: Structure) -> Structure:
        return Dense(self.contrasts @ sigma.dense @ self.contrasts.mT)

    def entry_map(self, entries: Tensor, space: ParameterSpace) -> Tensor:
        return space.through(self.contrasts, entries)

    def shared_boxes(self, sigma: Tensor, space: ParameterSpace) -> Iterator[SharedBox]:
        """One box for the rows that chose each alternative. Its column of the contrast is the one with no 1."""
        entries = torch.triu_indices(len(sigma), len(sigma), device=sigma.device).T
        is_chosen = self.contrasts.diagonal(dim1=1, dim2=2) < 0
        chosen = (is_chosen * torch.arange(1, len(sigma) + 1, device=sigma.device)).sum(1)
        for alternative in chosen.unique():
            rows = (chosen == alternative).nonzero()[:, 0]
            choice = Choice(self.contrasts[rows[:1]])
            yield SharedBox(
                rows, choice.box_covariance(Dense(sigma)).dense[0], entries, choice.entry_map(entries, space)
            )
