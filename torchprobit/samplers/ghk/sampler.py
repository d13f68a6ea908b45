"""The GHK sampler."""

import math

import torch
from torch import Tensor

from torchprobit.errors import require_count, require_flag
from torchprobit.model.particles import Particles
from torchprobit.model.target import Target
from torchprobit.samplers.base import BLOCK_ELEMENTS, Diagnostics, Sampler
from torchprobit.samplers.ghk.draws import draw_any_box, draw_half_lines
from torchprobit.samplers.ghk.plan import Plan, make_plan

#: Below this conditional probability, `erfinv` near -1 has too few digits in float32.
SMALLEST_FAST_MASS = 1e-4
#: The share of a row's weight that may lie on such particles before the row is drawn again with care.
ROUGH_SHARE = 1e-3
#: Fewer elements than this in an operation, and calling it costs as much as doing it.
SHORTEST_VECTOR = 2**15


class GHK(Sampler):
    """Importance sampling along each row's coordinates, most constrained first. Best with a power of 2 of particles.

    Args:
        tilt: shift each coordinate's proposal by minimax tilting, which evens out the weights.
        resample_from: with this many coordinates or more, resample a row on the way whenever its ESS is low.
    """

    def __init__(self, *, tilt: bool = True, resample_from: int = 100) -> None:
        super().__init__()
        require_flag("tilt", tilt)
        require_count("resample_from", resample_from)
        self.tilt, self.resample_from = tilt, resample_from

    def rows_per_block(self, n_particles: int, n_outcomes: int) -> int:
        # Plans are made for many rows at once; the draws then go through them in smaller parts.
        return 16 * super().rows_per_block(max(n_particles, 4 * n_outcomes), n_outcomes)

    def forward(self, target: Target, n_particles: int, generator: torch.Generator) -> tuple[Particles, Diagnostics]:
        plan, mean = make_plan(target, self.tilt), target.mean
        n_rows, p = mean.shape
        points, log_weights = mean.new_empty(n_rows, p, n_particles), mean.new_empty(n_rows, n_particles)
        centre = torch.baddbmm(mean[..., None], plan.loadings, plan.tilt[..., None])
        size = max(1, max(BLOCK_ELEMENTS // p, SHORTEST_VECTOR) // n_particles)
        for first in range(0, n_rows, size):
            rows = slice(first, first + size)
            draws, log_weights[rows] = self._draw(plan[rows], n_particles, generator)
            torch.bmm(plan.loadings[rows], draws, out=points[rows]).add_(centre[rows])
        log_total = log_weights.logsumexp(1)
        log_prob = log_total.double() - plan.tilt.double().square().sum(1) / 2 - math.log(n_particles)
        particles = Particles(points.mT, log_weights.sub_(log_total[:, None]).clamp_(min=-80), log_prob)
        return particles, Diagnostics({"ess": particles.ess()})

    def _draw(self, plan: Plan, n_particles: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """x less its tilt `[N, p, M]`, and the log weights `[N, M]` up to the tilt's own constant."""
        resample = plan.tilt.shape[1] >= self.resample_from
        if resample or plan.lower.isfinite().any():
            return draw_any_box(plan, n_particles, generator, resample)
        draws, log_weights, least_mass = draw_half_lines(plan, n_particles, generator)
        if least_mass.min() >= SMALLEST_FAST_MASS:
            return draws, log_weights
        rough = (log_weights.softmax(1) * least_mass.lt_(SMALLEST_FAST_MASS)).sum(1)
        if (again := ~(rough < ROUGH_SHARE)).any():
            draws[again], log_weights[again] = draw_any_box(plan[again], n_particles, generator, resample=False)
        return draws, log_weights
