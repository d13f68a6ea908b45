"""The ways to take an E step's expectations."""

from dataclasses import dataclass

import torch

from torchprobit.errors import ProbitError
from torchprobit.inference import exact
from torchprobit.inference.e_step import Integrator, Terms, Wanted
from torchprobit.inference.louis import Draws, particle_information, particle_scores
from torchprobit.model import Parameters, Particles, Target
from torchprobit.model.model import Model
from torchprobit.model.particles import PARTICLE_DTYPE
from torchprobit.samplers import GHK
from torchprobit.samplers.base import Sampler, row_blocks
from torchprobit.samplers.ghk.sampler import estimate_log_prob

#: The last particles of each block and their target, by the block's first row.
Kept = dict[int, tuple[Particles, Target]]
BLOCK_SCORES = 2**20


class Quadrature(Integrator):
    """For up to three normal coordinates. It gives no moments."""

    is_exact = True

    def blocks(self, model: Model, point: Parameters) -> list[slice]:
        size = max(1, min(exact.BLOCK_ROWS, BLOCK_SCORES // max(1, len(model.space))))
        return [slice(first, first + size) for first in range(0, len(model.observations), size)]

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        log_prob, scores, information = exact.exact_terms(batch, point)
        return Terms(log_prob=log_prob, scores=scores, halves=information.expand(2, -1, -1))


@dataclass(frozen=True)
class MonteCarlo(Integrator):
    """By any sampler's particles.

    Attributes:
        kept: where to leave the particles and find them again, if they are recycled.
        most_particles: that any pass will have, if more than this one; the blocks must not change between passes.
    """

    sampler: Sampler
    n_particles: int
    generator: torch.Generator
    kept: Kept | None = None
    most_particles: int = 0

    def blocks(self, model: Model, point: Parameters) -> list[slice]:
        return row_blocks(self.sampler, model.observations, max(self.n_particles, self.most_particles))

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        observations, n = batch.observations, rows.stop - rows.start
        target = observations.target(point).to(PARTICLE_DTYPE)
        if self.kept and rows.start in self.kept:
            particles, diagnostics = self.sampler.update(
                *self.kept[rows.start], target, self.n_particles, self.generator
            )
        else:
            particles, diagnostics = self.sampler(target, self.n_particles, self.generator)
        if self.kept is not None:
            self.kept[rows.start] = particles, target
        scores = halves = moments = None
        if wanted.scores:
            scores = particle_scores(batch, point, draws := Draws.of(target, particles, self.generator))
            if not scores.isfinite().all():
                raise ProbitError("The sampler returned particles or weights that are NaN or infinite.")
            if wanted.information:
                parts = draws[:n].halves(min(wanted.information, self.n_particles))
                halves = torch.stack([particle_information(batch[:n], point, part) for part in parts])
        if wanted.moments:
            own = None if particles.log_prob is None else particles.log_prob[:n]
            moments = observations.row_moments(point, particles).summed(observations.weights[:n], own)
        log_prob = (
            torch.full_like(observations.weights, torch.nan) if particles.log_prob is None else particles.log_prob
        )
        return Terms(log_prob=log_prob, scores=scores, halves=halves, moments=moments, diagnostics=diagnostics)


@dataclass(frozen=True)
class Probabilities(Integrator):
    """By GHK, with their errors and nothing else."""

    n_particles: int
    generator: torch.Generator

    def blocks(self, model: Model, point: Parameters) -> list[slice]:
        return row_blocks(GHK(), model.observations, min(self.n_particles, 128))  # No particles are kept.

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        log_prob, error = estimate_log_prob(batch.observations.target(point), self.n_particles, self.generator)
        return Terms(log_prob=log_prob, log_prob_error=error)


def best_integrator(model: Model, n_particles: int, generator: torch.Generator) -> Integrator:
    return Quadrature() if exact.has_quadrature(model.observations) else MonteCarlo(GHK(), n_particles, generator)
