"""The paper's psi."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Parameters:
    """Coefficients `[K]` and the latent covariance `[p, p]`, in float64; for ordinal responses, thresholds `[T]`."""

    beta: Tensor
    sigma: Tensor
    thresholds: Tensor | None = None

    def locations(self) -> Tensor:
        """The coefficients, then any thresholds."""
        return self.beta if self.thresholds is None else torch.cat([self.beta, self.thresholds])

    def cuts(self) -> Tensor:
        """The thresholds `[T]`, of which there may be none."""
        return self.locations()[len(self.beta) :]

    def with_locations(self, locations: Tensor, n_thresholds: int | None = None) -> "Parameters":
        """The same sigma with other locations, of which by default as many are thresholds."""
        k = len(self.beta) if n_thresholds is None else len(locations) - n_thresholds
        return Parameters(locations[:k], self.sigma, locations[k:] if len(locations) > k else None)
