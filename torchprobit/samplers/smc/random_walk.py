"""The paper's kernel.

It proposes z + N(0, kappa times the particles' covariance), and steers each row's kappa by the paper's equation 2:

    log kappa += xi (acceptance - the rate aimed at).

Such jumps change a particle's distance from the box's corner only slowly, above all for a Student t or deep in a tail,
and the probability depends most on that distance. So a stretch follows, which is a random walk in its logarithm. With c
the point of the box nearest to the mean, it proposes c + s (z - c), whose Jacobian is s^p.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchprobit.model.particles import mean_and_covariance
from torchprobit.numerics import compiled
from torchprobit.samplers.smc.density import Density
from torchprobit.samplers.smc.kernels import Kernel
from torchprobit.samplers.smc.population import Population


@dataclass(frozen=True, kw_only=True)
class RandomWalk(Kernel):
    """Metropolis moves.

    Attributes:
        stretches: how many follow a step's moves.
        reuse: whether a step's moves share their random numbers, which cost more than trying them.
        looks_back: take the covariance from all the particles of the last density, as the paper does. A particle that
            helps to shape its proposal leaves the tails too fast, a bias of order 1 / M that EM multiplies. So by
            default each half of the particles takes it from the other half.
        roots: `[2, N, p, p]`, of those covariances, once it is tuned.
    """

    acceptance: float
    gain: float
    stretches: int
    reuse: bool
    looks_back: bool
    roots: Tensor | None = None

    def tuned(self, population: Population, density: Density) -> Kernel:
        points = population.points
        weights = population.weights
        half = _half(population)
        if self.looks_back:
            is_untruncated = ((population.steps == 0) & (population.log_prob == 0))[:, None, None]
            covariance = population.covariance().where(~is_untruncated, density.precision().inverse())
            return replace(self, roots=_root(covariance, density).expand(2, -1, -1, -1))
        others = [mean_and_covariance(points, weights, part)[1] for part in (slice(half, None), slice(half))]
        return replace(self, roots=_root(torch.stack(others), density))

    def move(self, population: Population, density: Density, generator: torch.Generator) -> Tensor:
        self.apply(population, density, 1, generator)
        return population.values

    def apply(self, population: Population, density: Density, moves: int, generator: torch.Generator) -> None:
        if self.roots is None:
            return self.tuned(population, density).apply(population, density, moves, generator)
        roots = (population.log_kappa / 2).exp()[:, None, None] * self.roots
        rounds = 1 if self.reuse else moves
        is_plain = all(map(compiled.can_compile, (population.points, population.log_kernel)))
        walk = _compiled_walk if is_plain and _half(population) % compiled.LANES == 0 else _walk
        counts = [(moves // rounds, self.stretches * (left == 1)) for left in range(rounds, 0, -1)]
        shares = [walk(population, density, roots, *count, generator) for count in counts]
        population.count(self.stretches)
        population.acceptance = torch.stack(shares).mean(0)
        population.log_kappa += self.gain * (population.acceptance - self.acceptance)
        return None


def _half(population: Population) -> int:
    """Where the second half begins: at a whole number of the kernels' vectors, if there are two."""
    half = population.points.shape[2] // 2
    return half // compiled.LANES * compiled.LANES or half


def _compiled_walk(
    population: Population, density: Density, roots: Tensor, moves: int, stretches: int, generator: torch.Generator
) -> Tensor:
    seeds = compiled.row_seeds(len(population.points), generator)
    accepted = torch.empty_like(population.acceptance)
    arrays = population.points, population.log_kernel[:, None], population.weights
    counts = _half(population), int(moves), int(stretches)
    if compiled.ran("random_walk", *arrays, density.arrays, roots, *counts, _reach(density), seeds, accepted):
        return accepted
    return _walk(population, density, roots, moves, stretches, generator)


def _walk(
    population: Population, density: Density, roots: Tensor, moves: int, stretches: int, generator: torch.Generator
) -> Tensor:
    """Returns the share `[N]` of moves that were accepted."""
    points, log_kernel = population.points, population.log_kernel
    n_rows, _, n_particles = points.shape
    # The random numbers slide along the particles between moves, the jumps with alternating sign, so that their mean
    # cancels and does not add up.
    slide = max(1, n_particles // 128)
    count = n_particles + (moves - 1) * slide
    normal = points.new_empty(*points.shape[:2], count).normal_(generator=generator)
    half = _half(population)
    jumps = torch.cat([roots[0] @ normal[..., :half], roots[1] @ normal[..., half:]], dim=2)
    log_uniforms = points.new_empty(n_rows, count).uniform_(1e-20, 1, generator=generator).log_()
    moved = torch.zeros_like(log_kernel)
    for move in range(moves):
        jump = jumps.narrow(2, move * slide, n_particles)
        sign = (-1) ** move
        proposed = density.log_kernel(points.add(jump, alpha=sign))
        accepted = (proposed - log_kernel).gt_(log_uniforms.narrow(1, move * slide, n_particles))
        points.addcmul_(jump, accepted[:, None], value=sign)
        log_kernel.lerp_(proposed, accepted)
        moved += accepted
    for _ in range(stretches):
        _stretch(points, log_kernel, density, generator)
    return moved.mul_(population.weights).sum(1) / moves


def _stretch(points: Tensor, log_kernel: Tensor, density: Density, generator: torch.Generator) -> None:
    uniforms = log_kernel.new_empty(2, *log_kernel.shape).uniform_(1e-20, 1, generator=generator)
    log_factor = (2 * uniforms[0] - 1) * _reach(density)[:, None]
    jump = (points - density.mean.clamp(density.lower, density.upper)[..., None]).mul_(log_factor.expm1()[:, None])
    proposed = density.log_kernel(points + jump)
    accepted = (proposed - log_kernel + points.shape[1] * log_factor).gt_(uniforms[1].log_())
    points.addcmul_(jump, accepted[:, None])
    log_kernel.lerp_(proposed, accepted)


def _reach(density: Density) -> Tensor:
    """The largest log s `[N]`. The log of the distance has a variance of about 1 / p + 1 / nu, or down to half that."""
    return 3 * (1 / density.mean.shape[1] + density.inverse_dof).sqrt()


def _root(covariance: Tensor, density: Density) -> Tensor:
    """The Cholesky factors of covariances `[..., N, p, p]`, with a floor that lets a collapsed population spread
    again.
    """
    room = (1 / density.whitener.square().sum(1)).minimum((density.upper - density.lower).square())
    floor = 1e-5 * covariance.diagonal(dim1=-2, dim2=-1) + 1e-6 * room
    root, failed = torch.linalg.cholesky_ex(covariance.double() + torch.diag_embed(floor))
    # Particles that all weigh nothing have no covariance, and rounding may leave that of a few outliers indefinite.
    return root.to(covariance.dtype).where((failed == 0)[..., None, None], room.sqrt().diag_embed())
