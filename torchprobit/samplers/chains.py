"""Samplers that run parallel Markov chains for each row."""

import math
from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchprobit.errors import require_count, require_flag
from torchprobit.model.particles import Particles, measured_share
from torchprobit.model.radius import Radii
from torchprobit.model.target import Target
from torchprobit.numerics.linalg import cholesky
from torchprobit.samplers.base import Diagnostics, Sampler
from torchprobit.samplers.independent import draw_independent, is_independent

#: Moves the chains' heads `[N, p, C]` in place, given their radii, and returns any figures `[N]` by name.
Transition = Callable[[Tensor, Radii], dict[str, Tensor]]


class Chains(Sampler):
    """The states after the burn-in are the particles. Chains give no estimate of the boxes' probabilities.

    Args:
        chains: chains for each row. Many short ones vectorise; one is the textbook sampler.
        burn_in: states discarded after a start from independent coordinates.
        warm_start: between EM iterations, carry on from where the chains stood, with no burn-in.
    """

    general = True

    def __init__(self, *, chains: int = 64, burn_in: int = 50, warm_start: bool = True) -> None:
        super().__init__()
        require_count("chains", chains)
        require_count("burn_in", burn_in, least=0)
        require_flag("warm_start", warm_start)
        self.chains, self.burn_in, self.recycles = chains, burn_in, warm_start

    @abstractmethod
    def _transition(self, target: Target, precision: Tensor, generator: torch.Generator) -> Transition:
        """The transition for this target, whose precision is `[N or 1, p, p]`."""

    def rows_per_block(self, n_particles: int, n_outcomes: int) -> int:
        # A transition touches only the chains' heads, so it takes more rows to fill the cache.
        return 16 * super().rows_per_block(n_particles, n_outcomes)

    def forward(self, target: Target, n_particles: int, generator: torch.Generator) -> tuple[Particles, Diagnostics]:
        cholesky(target.covariance)
        if is_independent(target):
            particles = Particles.equally_weighted(draw_independent(target, n_particles, generator).values)
            return particles, Diagnostics({"measured_ess": particles.ess()})
        heads = draw_independent(target, min(self.chains, n_particles), generator).values.mT
        return self._run(heads, target, self.burn_in, n_particles, generator)

    def update(
        self, particles: Particles, source: Target, target: Target, n_particles: int, generator: torch.Generator
    ) -> tuple[Particles, Diagnostics]:
        if particles.values.shape[1] < min(self.chains, n_particles):
            return self(target, n_particles, generator)
        return self._run(
            particles.values.mT[..., -self.chains :].clone(memory_format=torch.contiguous_format),
            target,
            0,
            n_particles,
            generator,
        )

    def _run(
        self, heads: Tensor, target: Target, burn_in: int, n_particles: int, generator: torch.Generator
    ) -> tuple[Particles, Diagnostics]:
        precision = torch.cholesky_inverse(cholesky(target.covariance.double())).to(heads.dtype)
        precision = precision[None] if precision.ndim == 2 else precision
        n_kept = math.ceil(n_particles / heads.shape[-1])
        transition = self._transition(target, precision, generator)
        kept = heads.new_empty(*heads.shape[:2], n_kept, heads.shape[2])
        figures = []

        def squared_distance() -> Tensor:
            centred = heads - target.mean[..., None]
            return (centred * (precision @ centred)).sum(1)

        for index in range(-burn_in, n_kept):
            radii = target.family.draw_radii_given(squared_distance, heads.shape[1], generator)
            figures.append(transition(heads, radii))
            kept[:, :, max(0, index)] = heads
        by_chain = kept.mT.flatten(2)
        rows = {name: torch.stack([each[name] for each in figures]).mean(0) for name in figures[0]} | {
            "measured_ess": measured_share(by_chain, torch.ones_like(by_chain[:, 0])),
            "steps": heads.new_full((len(target),), burn_in + n_kept),
        }
        rows["cost"] = rows["steps"].double() * heads[0].numel() * (1 + rows.get("bounces", 0))
        return Particles.equally_weighted(kept.flatten(2)[..., -n_particles:].contiguous().mT), Diagnostics(rows)

    def _idle_settings(self, target: Target, is_recycled: bool) -> dict[str, str]:
        return {} if is_recycled else {"warm_start": "this fit keeps no particles between iterations"}
