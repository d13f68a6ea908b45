"""Correlation matrices with one parameter."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprobit.model.parameters import Parameters, ParameterSpace


@dataclass(frozen=True)
class PatternedSpace(ParameterSpace):
    """One correlation rho sets all the entries: each is rho to its power in `powers` `[F]`."""

    powers: Tensor

    @property
    def leading_entries(self) -> Tensor:
        return self.entries[:1]

    def sigma_names(self, outcomes: Sequence[str]) -> list[str]:
        return ["rho"]

    def pack(self, parameters: Parameters) -> Tensor:
        """For a sigma without the pattern, rho is the mean of the entries that should equal it."""
        row, column = self.entries[self.powers == 1].T
        return torch.cat([parameters.locations(), parameters.sigma[row, column].mean()[None]])

    def unpack(self, coordinates: Tensor) -> Parameters:
        return super().unpack(torch.cat([coordinates[:-1], coordinates[-1] ** self.powers]))

    def chain(self, slopes: Tensor, parameters: Parameters) -> Tensor:
        by_rho = slopes[..., self.n_coefficients :] @ self._entry_slopes(parameters)
        return torch.cat([slopes[..., : self.n_coefficients], by_rho[..., None]], dim=-1)

    def chain_information(
        self, information: Tensor, parameters: Parameters, entry_score: Tensor | None = None
    ) -> Tensor:
        chained = self.chain(self.chain(information, parameters).T, parameters)
        if entry_score is not None:
            bends = self.powers * (self.powers - 1) * parameters.sigma[0, 1] ** (self.powers - 2).clamp(min=0)
            chained[-1, -1] -= entry_score @ bends
        return chained

    def entry_errors(self, covariance: Tensor, parameters: Parameters) -> Tensor:
        return covariance[-1, -1].sqrt() * self._entry_slopes(parameters).abs()

    def _entry_slopes(self, parameters: Parameters) -> Tensor:
        return self.powers * parameters.sigma[0, 1] ** (self.powers - 1)
