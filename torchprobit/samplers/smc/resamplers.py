"""Resampling: which particles have offspring."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.numerics.resampling import Scheme, ancestors


class Resampler(ABC):
    """Draws parents so that a particle's expected number of offspring is `size` times its weight."""

    @abstractmethod
    def parents(self, weights: Tensor, size: int, generator: torch.Generator) -> Tensor:
        """From normalised weights `[N, M]`, the particle `[N, size]` that each offspring copies, in any order."""

    def _running_total(self, weights: Tensor, size: int, generator: torch.Generator) -> Tensor:
        """The running total `[N, M]` of offspring. Copies then stay side by side, on which the measured ESS relies."""
        parents = self.parents(weights, size, generator)
        if parents.shape != (len(weights), size) or parents.min() < 0 or parents.max() >= weights.shape[1]:
            raise ProbitError(f"{type(self).__name__}.parents must return [N, size] numbers of particles, from 0.")
        counts = torch.zeros_like(weights, dtype=torch.long)
        return counts.scatter_add_(1, parents.long(), counts.new_ones(parents.shape)).cumsum(1)


class ByScheme(Resampler):
    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme

    def parents(self, weights: Tensor, size: int, generator: torch.Generator) -> Tensor:
        return ancestors(self.scheme(weights, size, generator), size)

    def _running_total(self, weights: Tensor, size: int, generator: torch.Generator) -> Tensor:
        return self.scheme(weights, size, generator)
