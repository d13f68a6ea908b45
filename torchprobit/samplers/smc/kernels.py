"""Markov moves that leave a population's density as it is.

The random walk proposes z + N(0, kappa times the particles' covariance), and steers each row's kappa `[N]` by the
paper's equation 2: log kappa += xi (acceptance - the rate aimed at).
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchprobit.model.particles import mean_and_covariance
from torchprobit.numerics import compiled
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
        points, log_kernel, roots = population.points, population.log_kernel, _proposal_roots(population, density)
        if compiled.can_compile(points) and compiled.can_compile(log_kernel):
            seeds, accepted = compiled.row_seeds(len(points), generator), torch.empty_like(population.acceptance)
            own = points, log_kernel[:, None], population.weights
            compiled.call("random_walk", *own, density.arrays, roots, int(moves), seeds, accepted)
        else:
            accepted = self._walk(population, density, roots, moves, generator)
        population.acceptance = accepted
        population.log_kappa += self.gain * (accepted - self.acceptance)

    def _walk(
        self, population: Population, density: Density, roots: Tensor, moves: int, generator: torch.Generator
    ) -> Tensor:
        """Returns the share `[N]` of moves that were accepted."""
        points, log_kernel = population.points, population.log_kernel
        n_rows, _, n_particles = points.shape
        # Random numbers cost more than trying them. So they are drawn once and slide along the particles between moves,
        # the jumps with alternating sign, so that their mean cancels and does not add up.
        slide = max(1, n_particles // 128)
        count = n_particles + (moves - 1) * slide
        normal = points.new_empty(2, *points.shape[:2], math.ceil(count / 2)).normal_(generator=generator)
        jumps = torch.cat([*roots @ normal], dim=2)
        log_uniforms = points.new_empty(n_rows, count).uniform_(1e-20, 1, generator=generator).log_()
        moved = torch.zeros_like(log_kernel)
        for move in range(moves):
            jump, sign = jumps.narrow(2, move * slide, n_particles), (-1) ** move
            proposed = density.log_kernel(points.add(jump, alpha=sign))
            accepted = (proposed - log_kernel).gt_(log_uniforms.narrow(1, move * slide, n_particles))
            points.addcmul_(jump, accepted[:, None], value=sign)
            log_kernel.lerp_(proposed, accepted)
            moved += accepted
        return moved.mul_(population.weights).sum(1) / moves


class GibbsSweep(Kernel):
    """Gibbs sweeps, each given a fresh draw of the particles' radii."""

    def __call__(self, population: Population, density: Density, moves: int, generator: torch.Generator) -> None:
        points = population.points
        for _ in range(moves):
            radii = density.draw_radii(points, generator)
            sweep(points, density.mean, density.precision(), density.lower, density.upper, generator, radii)
        population.log_kernel = density.log_kernel(points)
        population.acceptance = torch.ones_like(population.acceptance)


def _proposal_roots(population: Population, density: Density) -> Tensor:
    """`[2, N, p, p]`, of the jumps' covariance for each half of the particles.

    A particle that shapes its own proposal leaves the tails too fast, a bias of order 1 / M that EM multiplies. So each
    half of the jumps takes its covariance from the other half of the particles.
    """
    n_particles = population.points.shape[2]
    spread = (population.log_kappa / 2).exp()[:, None, None]
    others = slice(n_particles // 2, None), slice(None, n_particles // 2)
    return spread * torch.stack([_proposal_root(population, half, density) for half in others])


def _proposal_root(population: Population, particles: slice, density: Density) -> Tensor:
    """A root `[N, p, p]` of some particles' covariance, with a floor that lets a collapsed population spread again."""
    _, covariance = mean_and_covariance(population.points, population.weights, particles)
    conditional_variance = 1 / density.whitener.square().sum(1)
    floor = 1e-5 * covariance.diagonal(dim1=1, dim2=2) + 1e-6 * conditional_variance.minimum(
        (density.upper - density.lower).square()
    )
    return torch.linalg.cholesky(covariance.double() + torch.diag_embed(floor)).to(covariance.dtype)
