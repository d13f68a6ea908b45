"""The Monte Carlo E step over blocks of rows."""

from collections.abc import Iterator

import torch

from torchprobit.errors import require_memory
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.particles import PARTICLE_DTYPE, Moments, Particles
from torchprobit.model.target import Target
from torchprobit.samplers.base import Diagnostics, Sampler


class EStep:
    """Runs a sampler block by block, and keeps the particles if it recycles them."""

    def __init__(self, sampler: Sampler, observations: Observations, most_particles: int) -> None:
        self.sampler, self.observations = sampler, observations
        if sampler.recycles:
            n_bytes = (
                len(observations) * most_particles * (observations.design.n_outcomes + 1) * PARTICLE_DTYPE.itemsize
            )
            require_memory(n_bytes, f"{most_particles:,} recycled particles for each of {len(observations):,} rows")
        size = sampler.rows_per_block(most_particles, observations.design.n_outcomes)
        self.blocks = [slice(first, first + size) for first in range(0, len(observations), size)]
        self.kept: dict[int, tuple[Particles, Target]] = {}

    def draw(
        self, parameters: Parameters, n_particles: int, generator: torch.Generator
    ) -> Iterator[tuple[slice, Particles, Diagnostics]]:
        """Each block's rows and particles."""
        target = self.observations.target(parameters).to(PARTICLE_DTYPE)
        for index, rows in enumerate(self.blocks):
            if index in self.kept:
                particles, diagnostics = self.sampler.update(*self.kept[index], target[rows], n_particles, generator)
            else:
                particles, diagnostics = self.sampler(target[rows], n_particles, generator)
            if self.sampler.recycles:
                self.kept[index] = particles, target[rows]
            yield rows, particles, diagnostics

    def __call__(
        self, parameters: Parameters, n_particles: int, generator: torch.Generator
    ) -> tuple[Moments, Diagnostics]:
        """The moments of all rows, and how the draws went."""
        moments, reports = [], []
        for rows, particles, diagnostics in self.draw(parameters, n_particles, generator):
            moments.append(particles.moments(self.observations.weights[rows]))
            reports.append(diagnostics)
        return Moments.join(moments), Diagnostics.join(reports)
