"""Markov moves that leave a population's density as it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable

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
        n_particles = points.shape[2]
        # Making jumps costs more than trying them. So they are made once, and slide along the particles between moves.
        slide = max(1, n_particles // 128)
        jumps = _jumps(population, density, n_particles + (moves - 1) * slide, generator)
        log_uniforms = _overlapping_rows(points, moves, n_particles, lambda x: x.uniform_(1e-20, 1, generator=generator).log_())
        moved = torch.zeros_like(log_kernel)
        for move in range(moves):
            jump = jumps.narrow(2, move * slide, n_particles)
            proposed = density.log_kernel(points + jump)
            accepted = (proposed - log_kernel).gt_(log_uniforms[:, move])
            points.addcmul_(jump, accepted[:, None])
            log_kernel.lerp_(proposed, accepted)
            moved += accepted
        population.acceptance = moved.mul_(population.weights).sum(1) / moves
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


def _jumps(population: Population, density: Density, count: int, generator: torch.Generator) -> Tensor:
    """Normal jumps `[N, p, count]`.

    A particle that shapes its own proposal leaves the tails too fast, a bias of order 1 / M that EM multiplies. So each
    half of the jumps takes its covariance from the other half of the particles.
    """
    _, p, n_particles = population.points.shape
    normal = _overlapping_rows(population.points, p, count, lambda x: x.normal_(generator=generator))
    spread = (population.log_kappa / 2).exp()[:, None, None]
    others = slice(n_particles // 2, None), slice(None, n_particles // 2)
    roots = [spread * _proposal_root(population, half, density) for half in others]
    return torch.cat([root @ half for root, half in zip(roots, normal.chunk(2, dim=2), strict=True)], dim=2)


def _overlapping_rows(like: Tensor, height: int, width: int, fill: Callable[[Tensor], Tensor]) -> Tensor:
    """Random numbers `[N, height, width]` for the price of a few rows: each row reads one stream from its own offset."""
    stride = max(128, width // len(like))
    return fill(like.new_empty(height, width + (len(like) - 1) * stride)).unfold(1, width, stride).transpose(0, 1)


def _proposal_root(population: Population, particles: slice, density: Density) -> Tensor:
    """A root `[N, p, p]` of some particles' covariance, with a floor that lets a collapsed population spread again."""
    weights = population.weights[:, particles]
    _, covariance = mean_and_covariance(population.points[..., particles], weights / weights.sum(1, keepdim=True))
    conditional_variance = 1 / density.whitener.square().sum(1)
    floor = 1e-5 * covariance.diagonal(dim1=1, dim2=2) + 1e-6 * conditional_variance.minimum(
        (density.upper - density.lower).square()
    )
    return torch.linalg.cholesky(covariance.double() + torch.diag_embed(floor)).to(covariance.dtype)
