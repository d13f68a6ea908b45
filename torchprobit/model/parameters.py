"""The paper's psi."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Parameters:
    """Coefficients `[K]` and the latent covariance `[p, p]`, in float64; for ordinal responses, thresholds `[T]`.

    With factors, `loadings` `[p, Q]` spare a search for them. They count only while they give sigma's correlations.
    """

    beta: Tensor
    sigma: Tensor
    thresholds: Tensor | None = None
    loadings: Tensor | None = None

    def current_loadings(self) -> Tensor | None:
        if self.loadings is None:
            return None
        probe = torch.arange(1, len(self.sigma) + 1, device=self.sigma.device).to(self.sigma).sin()
        made = self.loadings @ (probe @ self.loadings) + (1 - self.loadings.square().sum(1)) * probe
        return self.loadings if (made - self.sigma @ probe).abs().max() < 1e-9 else None

    def with_sigma_of(self, other: "Parameters") -> "Parameters":
        return replace(self, sigma=other.sigma, loadings=other.loadings)

    def locations(self) -> Tensor:
        """The coefficients, then any thresholds."""
        return self.beta if self.thresholds is None else torch.cat([self.beta, self.thresholds])

    def cuts(self) -> Tensor:
        """The thresholds `[T]`, of which there may be none."""
        return self.locations()[len(self.beta) :]

    def with_locations(self, locations: Tensor, n_thresholds: int | None = None) -> "Parameters":
        """The same sigma with other locations, of which by default as many are thresholds."""
        k = len(self.beta) if n_thresholds is None else len(locations) - n_thresholds
        return replace(self, beta=locations[:k], thresholds=locations[k:] if len(locations) > k else None)
