"""Markov moves that leave a population's density as it is.

The random walk proposes z + N(0, kappa times the particles' covariance), and steers each row's kappa `[N]` by the
paper's equation 2: log kappa += xi (acceptance - the rate aimed at).
"""

import math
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
        n_rows, _, n_particles = points.shape
        # Random numbers cost more than trying them. So they are drawn once and slide along the particles between moves,
        # the jumps with alternating sign, so that their mean cancels and does not add up.
        slide = max(1, n_particles // 128)
        count = n_particles + (moves - 1) * slide
        jumps = _jumps(population, density, count, generator)
        log_uniforms = points.new_empty(n_rows, count).uniform_(1e-20, 1, generator=generator).log_()
        moved = torch.zeros_like(log_kernel)
        for move in range(moves):
            jump, sign = jumps.narrow(2, move * slide, n_particles), (-1) ** move
            proposed = density.log_kernel(points.add(jump, alpha=sign))
            accepted = (proposed - log_kernel).gt_(log_uniforms.narrow(1, move * slide, n_particles))
            points.addcmul_(jump, accepted[:, None], value=sign)
            log_kernel.lerp_(proposed, accepted)
            moved += accepted
        population.acceptance = moved.mul_(population.weights).sum(1) / moves
        population.log_kappa += self.gain * (population.acceptance - self.acceptance)


class GibbsSweep(Kernel):
    """Gibbs sweeps, each given a fresh draw of the particles' radii."""

    def __call__(self, population: Population, density: Density, moves: int, generator: torch.Generator) -> None:
        points = population.points
        for _ in range(moves):
            radii = density.draw_radii(points, generator)
            sweep(points, density.mean, density.precision(), density.lower, density.upper, generator, radii)
        population.log_kernel = density.log_kernel(points)
        population.acceptance = torch.ones_like(population.acceptance)


def _jumps(population: Population, density: Density, count: int, generator: torch.Generator) -> Tensor:
    """Normal jumps `[N, p, count]`, or one more.

    A particle that shapes its own proposal leaves the tails too fast, a bias of order 1 / M that EM multiplies. So each
    half of the jumps takes its covariance from the other half of the particles.
    """
    n_rows, p, n_particles = population.points.shape
    spread = (population.log_kappa / 2).exp()[:, None, None]
    others = slice(n_particles // 2, None), slice(None, n_particles // 2)
    roots = [spread * _proposal_root(population, half, density) for half in others]
    normal = spread.new_empty(2, n_rows, p, math.ceil(count / 2)).normal_(generator=generator)
    return torch.cat([root @ half for root, half in zip(roots, normal, strict=True)], dim=2)


def _proposal_root(population: Population, particles: slice, density: Density) -> Tensor:
    """A root `[N, p, p]` of some particles' covariance, with a floor that lets a collapsed population spread again."""
    weights = population.weights[:, particles]
    _, covariance = mean_and_covariance(population.points[..., particles], weights / weights.sum(1, keepdim=True))
    conditional_variance = 1 / density.whitener.square().sum(1)
    floor = 1e-5 * covariance.diagonal(dim1=1, dim2=2) + 1e-6 * conditional_variance.minimum(
        (density.upper - density.lower).square()
    )
    return torch.linalg.cholesky(covariance.double() + torch.diag_embed(floor)).to(covariance.dtype)
