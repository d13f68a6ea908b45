"""The paper's psi, and its coordinates once the scale is fixed."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Parameters:
    """Coefficients `[K]` and the latent covariance `[p, p]`, in float64."""

    beta: Tensor
    sigma: Tensor


@dataclass(frozen=True)
class ParameterSpace:
    """The D free coordinates of an identified model: the K coefficients, then F entries of sigma.

    Attributes:
        entries: `[F, 2]`, row and column (row <= column) of each free entry. The other entries are the identity's.
    """

    n_coefficients: int
    n_outcomes: int
    entries: Tensor

    @classmethod
    def with_unit_variances(cls, n_coefficients: int, unit: Tensor) -> "ParameterSpace":
        """Everything is free but the variances marked in `unit` `[p]`, which are 1."""
        return cls(n_coefficients, len(unit), (~torch.diag(unit)).triu().nonzero())

    def __len__(self) -> int:
        return self.n_coefficients + len(self.entries)

    def pack(self, parameters: Parameters) -> Tensor:
        """The coordinates `[D]` of a point of this space."""
        row, column = self.entries.T
        return torch.cat([parameters.beta, parameters.sigma[row, column]])

    def unpack(self, coordinates: Tensor) -> Parameters:
        """The point with these coordinates `[D]`."""
        row, column = self.entries.T
        sigma = torch.eye(self.n_outcomes, dtype=coordinates.dtype, device=coordinates.device)
        sigma[row, column] = sigma[column, row] = coordinates[self.n_coefficients :]
        return Parameters(coordinates[: self.n_coefficients], sigma)
