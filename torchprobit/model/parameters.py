"""The parameters of a model, which the paper calls psi."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from torchprobit.compact import Compact, may_be_compact
from torchprobit.model.structures import Batch, Dense, Markov, Structure


class Space(Protocol):
    """What Parameters need from the space that they lie in."""

    @property
    def shown(self) -> Batch: ...

    def structure(self, theta: Tensor, batch: Batch) -> Structure: ...


@dataclass(frozen=True)
class Theta(Compact):
    """The parameters `[n]` of a covariance, with the space that gives them their meaning."""

    values: Tensor
    space: Space

    @cached_property
    def shown(self) -> Structure:
        return self.space.structure(self.values, self.space.shown)

    @cached_property
    def dense(self) -> Tensor:
        return self.shown.dense if self.shown.is_shared else self.shown.dense[0]

    def structure(self, batch: Batch) -> Structure:
        is_shown = not (batch.has_data or self.space.shown.has_data) and batch.size == self.space.shown.size
        return self.shown if is_shown else self.space.structure(self.values, batch)


@may_be_compact("sigma")
@dataclass(frozen=True)
class Parameters:
    """Coefficients `[K]` and the latent covariance `[p, p]`, in float64; for ordinal responses, thresholds `[T]`.

    Parameters from a fit hold the covariance's parameters, `theta`, and compute sigma from them when it is read. If you
    give a sigma, the fit searches for the theta that matches it. With factors, `loadings` `[p, Q]` spare that search;
    they are ignored unless they reproduce sigma's correlations.

    A measured outcome has its coefficients in its own units, and its residual standard deviation among the `scales`
    `[S]`. Sigma is then that of the residuals over their scales.
    """

    beta: Tensor
    sigma: Tensor
    thresholds: Tensor | None = None
    loadings: Tensor | None = None
    scales: Tensor | None = None

    @property
    def _theta(self) -> Theta | None:
        given = vars(self)["sigma"]
        return given if isinstance(given, Theta) else None

    @property
    def theta(self) -> Tensor | None:
        """The covariance's parameters `[n]`; None if sigma was given as a matrix."""
        return None if self._theta is None else self._theta.values

    def _structure(self, batch: Batch) -> Structure:
        if self._theta is not None:
            return self._theta.structure(batch)
        return Dense(self.sigma) if batch.times is None else Markov(self.sigma[0, 1] ** batch.times.diff().abs())

    def current_loadings(self) -> Tensor | None:
        """The loadings, unless sigma has since been replaced by a matrix that they do not reproduce."""
        if self.loadings is None or self._theta is not None:
            return self.loadings
        made = (self.loadings @ self.loadings.T).fill_diagonal_(1)
        return self.loadings if made.shape == self.sigma.shape and (made - self.sigma).abs().max() < 1e-9 else None

    def with_sigma_of(self, other: "Parameters") -> "Parameters":
        """These coefficients, thresholds and scales, with the other's covariance."""
        return other._with(beta=self.beta, thresholds=self.thresholds, scales=self.scales)

    def locations(self) -> Tensor:
        """The coefficients, then any thresholds, then any scales."""
        others = [part for part in (self.thresholds, self.scales) if part is not None]
        return torch.cat([self.beta, *others]) if others else self.beta

    def cuts(self) -> Tensor:
        """The thresholds `[T]`, of which there may be none."""
        return self.beta[:0] if self.thresholds is None else self.thresholds

    @property
    def _scales(self) -> Tensor:
        return self.beta[:0] if self.scales is None else self.scales

    def with_locations(self, locations: Tensor, n_thresholds: int | None = None, n_scales: int = 0) -> "Parameters":
        """The same sigma with other locations. By default the numbers of thresholds and scales stay as they are."""
        if n_thresholds is None:
            n_thresholds = len(locations) - len(self.beta) - len(self._scales)
            n_scales = len(self._scales)
        beta, cuts, scales = locations.split([len(locations) - n_thresholds - n_scales, n_thresholds, n_scales])
        return self._with(beta=beta, thresholds=cuts if n_thresholds else None, scales=scales if n_scales else None)

    def _with(self, **changes: Any) -> "Parameters":
        """As `dataclasses.replace`, which would write sigma out and so lose theta."""
        return type(self)(**vars(self) | changes)
