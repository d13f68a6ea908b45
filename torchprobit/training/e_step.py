"""The Monte Carlo E step over blocks of rows."""

from collections.abc import Iterator

import torch

from torchprobit.memory import require_memory
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.particles import PARTICLE_DTYPE, Moments, Particles
from torchprobit.model.target import Target
from torchprobit.samplers.base import Diagnostics, Sampler, row_blocks

#: The last particles of each block and their target, by the block's first row.
Kept = dict[int, tuple[Particles, Target]]


class EStep:
    """Runs a sampler block by block, and leaves the particles in `kept` if it recycles them."""

    def __init__(self, sampler: Sampler, observations: Observations, most_particles: int, kept: Kept | None) -> None:
        self.sampler, self.observations, self.most_particles, self.kept = (
            sampler,
            observations,
            most_particles,
            {} if kept is None else kept,
        )
        # Thresholds move the boxes, which `Sampler.update` does not allow.
        self.recycles = sampler.recycles and kept is not None and observations.thresholds is None
        if self.recycles:
            n_bytes = (
                len(observations) * most_particles * (observations.design.n_outcomes + 1) * PARTICLE_DTYPE.itemsize
            )
            require_memory(
                n_bytes,
                f"{most_particles:,} recycled particles for each of {len(observations):,} rows",
                observations.weights.device,
            )

    def draw(
        self, parameters: Parameters, n_particles: int, generator: torch.Generator
    ) -> Iterator[tuple[Observations, Particles, Diagnostics]]:
        """Each block's rows and particles."""
        target = self.observations.target(parameters).to(PARTICLE_DTYPE)
        for rows in row_blocks(self.sampler, target, self.most_particles):
            if rows.start in self.kept:
                particles, diagnostics = self.sampler.update(
                    *self.kept[rows.start], target[rows], n_particles, generator
                )
            else:
                particles, diagnostics = self.sampler(target[rows], n_particles, generator)
            if self.recycles:
                self.kept[rows.start] = particles, target[rows]
            yield self.observations[rows], particles, diagnostics

    def __call__(
        self, parameters: Parameters, n_particles: int, generator: torch.Generator
    ) -> tuple[Moments, Diagnostics]:
        """The moments of all rows, and how the draws went."""
        moments, reports = [], []
        for block, particles, diagnostics in self.draw(parameters, n_particles, generator):
            moments.append(block.row_moments(parameters, particles).summed(block.weights, particles.log_prob))
            reports.append(diagnostics)
        return Moments.join(moments), Diagnostics.join(reports)
