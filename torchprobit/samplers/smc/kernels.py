"""Markov moves that leave a population's density as it is."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.samplers.gibbs import sweep
from torchprobit.samplers.smc.density import LOG_ZERO, Density
from torchprobit.samplers.smc.population import Population


class Kernel(ABC):
    """A subclass defines `move`. On SMC's usual bridge the density is a Student t, which `log_prob` allows for."""

    #: Whether `tuned` sees the particles of the last density, before they are reweighted and resampled.
    looks_back = False

    @abstractmethod
    def move(self, population: Population, density: Density, generator: torch.Generator) -> Tensor:
        """The particles `[N, M, p]` after one move from `population.values`."""

    def tuned(self, population: Population, density: Density) -> "Kernel":
        """The kernel for all the moves of one step: a copy that has learnt something of the particles, or itself."""
        return self

    def apply(self, population: Population, density: Density, moves: int, generator: torch.Generator) -> None:
        """Move every particle `moves` times, in place. The acceptance is the share that changed."""
        for _ in range(moves):
            before = population.values.clone()
            after = self.move(population, density, generator)
            if not isinstance(after, Tensor) or after.shape != before.shape:
                raise ProbitError(f"{type(self).__name__}.move must return particles of shape {list(before.shape)}.")
            population.values.copy_(after.detach())
            population.acceptance = ((population.values != before).any(2) * population.weights).sum(1)
            population.log_kernel = density.log_kernel(population.points)
            if (~(population.log_kernel > LOG_ZERO / 10) & (population.weights > 0)).any():
                raise ProbitError(f"{type(self).__name__}.move returned particles that are NaN or outside the box.")


class GibbsSweep(Kernel):
    """Gibbs sweeps, each given a fresh draw of the particles' radii."""

    def move(self, population: Population, density: Density, generator: torch.Generator) -> Tensor:
        radii = density.draw_radii(population.points, generator)
        sweep(population.points, density.mean, density.precision(), density.lower, density.upper, generator, radii)
        return population.values

    def apply(self, population: Population, density: Density, moves: int, generator: torch.Generator) -> None:
        for _ in range(moves):
            self.move(population, density, generator)
        population.log_kernel = density.log_kernel(population.points)
        population.acceptance = torch.ones_like(population.acceptance)
