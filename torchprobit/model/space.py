"""The coordinates of the parameters, once the scale is fixed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchprobit.model.parameters import Parameters
from torchprobit.options import option


@dataclass(frozen=True)
class ParameterSpace:
    """The D free coordinates of an identified model: the K coefficients, then those that set F entries of sigma.

    Attributes:
        entries: `[F, 2]`, row and column (row <= column) of each free entry.
        held: `[p, p]`, the values of the other entries, if not the identity's.
        n_thresholds: how many of the K, the last ones, are thresholds.
    """

    n_coefficients: int
    n_outcomes: int
    entries: Tensor
    held: Tensor | None = field(default=None, kw_only=True)
    n_thresholds: int = field(default=0, kw_only=True)

    @classmethod
    def with_unit_variances(cls, n_coefficients: int, unit: Tensor) -> "ParameterSpace":
        """Everything is free but the variances marked in `unit` `[p]`, which are 1."""
        return cls(n_coefficients, len(unit), (~torch.diag(unit)).triu().nonzero())

    def with_thresholds(self, count: int) -> Self:
        return replace(self, n_coefficients=self.n_coefficients + count, n_thresholds=count)

    def to(self, device: torch.device | str) -> Self:
        moved: dict[str, Any] = {
            each.name: part.to(device) for each in fields(self) if isinstance(part := getattr(self, each.name), Tensor)
        }
        return replace(self, **moved)

    def __len__(self) -> int:
        return self.n_coefficients + len(self.leading_entries)

    @property
    def leading_entries(self) -> Tensor:
        """`[D - K, 2]`, the entry of sigma that each coordinate after the coefficients moves the most."""
        return self.entries

    def sigma_names(self, outcomes: Sequence[str]) -> list[str]:
        return [f"sigma[{outcomes[i]}, {outcomes[j]}]" for i, j in self.entries.tolist()]

    def pack(self, parameters: Parameters) -> Tensor:
        """The coordinates `[D]` of a point of this space."""
        row, column = self.entries.T
        return torch.cat([parameters.locations(), parameters.sigma[row, column]])

    def unpack(self, coordinates: Tensor) -> Parameters:
        """The point with these coordinates `[D]`."""
        row, column = self.entries.T
        sigma = torch.eye(self.n_outcomes, dtype=coordinates.dtype, device=coordinates.device)
        sigma = sigma if self.held is None else self.held.to(sigma, copy=True)
        sigma[row, column] = sigma[column, row] = coordinates[self.n_coefficients :]
        k = self.n_coefficients - self.n_thresholds
        return Parameters(coordinates[:k], sigma, coordinates[k : self.n_coefficients] if self.n_thresholds else None)

    def halves(self) -> Tensor:
        """`[F]`: one half for a variance, and one for a covariance, which stands in sigma twice."""
        return 1 - (self.entries[:, 0] == self.entries[:, 1]).double() / 2

    def kronecker(self, left: Tensor, right: Tensor) -> Tensor:
        """The symmetrised Kronecker product `[F, F]` of two `[p, p]`, on the free entries."""
        (a, b), half = self.entries.T, self.halves()
        return (left[a][:, a] * right[b][:, b] + left[a][:, b] * right[b][:, a]) * half.outer(half)

    def chain(self, slopes: Tensor, parameters: Parameters) -> Tensor:
        """From derivatives `[..., K + F]` by the coefficients and entries to those `[..., D]` by the coordinates."""
        return slopes

    def chain_information(
        self, information: Tensor, parameters: Parameters, entry_score: Tensor | None = None
    ) -> Tensor:
        """The same for an information matrix. The observed one also needs the score `[F]` of the entries."""
        return information

    def entry_slopes(self, parameters: Parameters) -> Tensor | None:
        """`[F, D - K]`, of the entries by the coordinates; None if they are the same."""
        return None

    def entry_errors(self, covariance: Tensor, parameters: Parameters) -> Tensor:
        """The standard errors `[F]` of the entries, from the coordinates' covariance `[D, D]`."""
        return covariance.diagonal()[self.n_coefficients :].sqrt()

    def leading_slopes(self, parameters: Parameters) -> Tensor | float:
        """`[D - K]`, of each of `leading_entries` by its coordinate."""
        return 1.0

    def log_volume(self, parameters: Parameters) -> Tensor:
        """The weak prior's term for sigma."""
        return parameters.sigma.logdet() - parameters.sigma.diagonal().log().sum()

    def log_volume_derivatives(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """Its score `[D - K]` and information `[D - K, D - K]`."""
        (a, b), precision, own = self.entries.T, parameters.sigma.inverse(), replace(self, n_coefficients=0)
        of_variance = (a == b) / parameters.sigma[a, a]
        by_entry = 2 * self.halves() * precision[a, b] - of_variance
        information = 2 * self.kronecker(precision, precision) - of_variance.diag() ** 2
        return own.chain(by_entry, parameters), own.chain_information(information, parameters, by_entry)

    def pinned(self, information: Tensor, parameters: Parameters) -> Tensor:
        """An information `[D, D]` with curvature added along any directions that leave sigma as it is."""
        return information

    def at_limit(self, parameters: Parameters) -> Tensor:
        """`[D - K]`: the coordinates that stand at an end of their range, short of a singular sigma."""
        return torch.zeros_like(self.leading_entries[:, 0], dtype=torch.bool)

    def boundary_words(self, places: list[int], outcomes: Sequence[str], parameters: Parameters) -> tuple[str, str]:
        """For some of sigma's coordinates at the boundary: the cause, unless it is the usual one; and any advice."""
        is_large = (
            self.n_outcomes > 4 and len(self.leading_entries) >= math.comb(self.n_outcomes, 2) and self.held is None
        )
        return "", f"With this many outcomes, {option('covariance', 'factor')} may also suit." * is_large

    def reported(self, parameters: Parameters) -> tuple["ParameterSpace", Tensor | None]:
        """The space that the user is shown, and if it is another the slope `[D]` of each of its coordinates by ours."""
        return self, None

    def own_pairs(self) -> dict[int, tuple[int, int]]:
        """By coordinate, the entries of sigma that have one to themselves."""
        return {self.n_coefficients + place: (i, j) for place, (i, j) in enumerate(self.entries.tolist())}

    def near(self, parameters: Parameters) -> "ParameterSpace":
        """A space that is this one to first order at that point, which is all that prediction needs, and is data."""
        return self
