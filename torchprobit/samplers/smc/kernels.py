"""Markov moves that leave a population's density as it is."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchprobit.model.particles import mean_and_covariance
from torchprobit.samplers.gibbs import sweep
from torchprobit.samplers.smc.density import Density
from torchprobit.samplers.smc.population import Population


class Kernel(ABC):
    @abstractmethod
    def __call__(self, population: Population, density: Density, moves: int, generator: torch.Generator) -> None:
        """Move every particle `moves` times, in place."""


class RandomWalk(Kernel):
    """Metropolis moves whose covariance is kappa times the particles', with kappa steered toward an acceptance rate."""

    def __init__(self, acceptance: float, gain: float) -> None:
        self.acceptance, self.gain = acceptance, gain

    def __call__(self, population: Population, density: Density, moves: int, generator: torch.Generator) -> None:
        points, log_kernel = population.points, population.log_kernel
        n_rows, p, n_particles = points.shape
        root = _proposal_root(population, density)
        # Random numbers would cost more than all the rest, so the rows read one stream, each from its own offset.
        length = 2 * n_particles + n_rows * 64
        for _ in range(moves):
            normal = points.new_empty(p, length).normal_(generator=generator)
            log_uniform = points.new_empty(length).uniform_(1e-20, 1.0, generator=generator).log_()
            stride = (length - n_particles) // n_rows
            noise = normal.as_strided((n_rows, p, n_particles), (stride, length, 1))
            jump = (root * (population.log_kappa / 2).exp()[:, None, None]) @ noise
            proposed = density.log_kernel(points + jump)
            accepted = (proposed - log_kernel).gt_(log_uniform.as_strided((n_rows, n_particles), (stride, 1)))
            points.addcmul_(jump, accepted[:, None])
            log_kernel.lerp_(proposed, accepted)
            population.acceptance = accepted.mul_(population.weights).sum(1)
            population.log_kappa += self.gain * (population.acceptance - self.acceptance)


class GibbsSweep(Kernel):
    """Gibbs sweeps. A Student t is a normal given its chi-square scale, which is drawn first."""

    def __call__(self, population: Population, density: Density, moves: int, generator: torch.Generator) -> None:
        points = population.points
        for _ in range(moves):
            spread: Tensor | float = 1.0
            if density.inverse_dof.any():
                dof = 1 / density.inverse_dof.clamp(min=1e-12)[:, None]
                shape = ((dof + points.shape[1]) / 2).expand_as(population.weights)
                spread = ((dof + density.squared_distance(points)) / 2 / torch._standard_gamma(shape, generator)).sqrt()
            sweep(points, density.mean, density.precision(), density.lower, density.upper, generator, spread)
        population.log_kernel = density.log_kernel(points)
        population.acceptance = torch.ones_like(population.acceptance)


def _proposal_root(population: Population, density: Density) -> Tensor:
    """A root `[N, p, p]` of the particles' covariance, with a floor that lets a collapsed population spread again."""
    _, covariance = mean_and_covariance(population.points, population.weights)
    conditional_variance = 1 / density.whitener.square().sum(1)
    floor = 1e-5 * covariance.diagonal(dim1=1, dim2=2) + 1e-6 * conditional_variance.minimum(
        (density.upper - density.lower).square()
    )
    return torch.linalg.cholesky(covariance.double() + torch.diag_embed(floor)).to(covariance.dtype)
