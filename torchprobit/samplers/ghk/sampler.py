"""The draws: one coordinate after another, each from its truncated normal given the earlier ones."""

import math

import torch
from torch import Tensor

from torchprobit.errors import require_flag
from torchprobit.model.particles import Particles
from torchprobit.model.target import Target
from torchprobit.numerics.normal import SQRT_HALF, truncated_normal
from torchprobit.samplers.base import BLOCK_ELEMENTS, Diagnostics, Sampler
from torchprobit.samplers.ghk.plan import Plan, make_plan
from torchprobit.samplers.ghk.points import shifted_sobol

#: Below this conditional probability, `erfinv` near -1 has too few digits in float32.
SMALLEST_FAST_MASS = 1e-4
#: The share of a row's weight that may lie on such particles before the row is drawn again with care.
ROUGH_SHARE = 1e-3


class GHK(Sampler):
    """Importance sampling along each row's coordinates, most constrained first. Best with a power of 2 of particles.

    Args:
        tilt: shift each coordinate's proposal by minimax tilting, which evens out the weights.
    """

    def __init__(self, *, tilt: bool = True) -> None:
        super().__init__()
        require_flag("tilt", tilt)
        self.tilt = tilt

    def rows_per_block(self, n_particles: int, n_outcomes: int) -> int:
        # Plans are made for many rows at once; the draws then go through them in smaller parts.
        return 16 * super().rows_per_block(max(n_particles, 4 * n_outcomes), n_outcomes)

    def forward(self, target: Target, n_particles: int, generator: torch.Generator) -> tuple[Particles, Diagnostics]:
        particles = self.draw(make_plan(target, self.tilt), target.mean, n_particles, generator)
        return particles, Diagnostics({"ess": particles.ess()})

    def draw(self, plan: Plan, mean: Tensor, n_particles: int, generator: torch.Generator) -> Particles:
        """Particles by a plan, for the means `[N, p]` that it was made for."""
        n_rows, p = mean.shape
        points, log_weights = mean.new_empty(n_rows, p, n_particles), mean.new_empty(n_rows, n_particles)
        centre = torch.baddbmm(mean[..., None], plan.loadings, plan.tilt[..., None])
        size = max(1, 2 * BLOCK_ELEMENTS // (p * n_particles))
        for first in range(0, n_rows, size):
            rows = slice(first, first + size)
            part = plan[rows]
            uniform = shifted_sobol(len(part.tilt), p, n_particles, generator).to(mean.dtype)
            draws, log_weights[rows] = _draw(part, uniform, generator)
            torch.bmm(part.loadings, draws, out=points[rows]).add_(centre[rows])
        log_total = log_weights.logsumexp(1)
        log_prob = log_total.double() - plan.tilt.double().square().sum(1) / 2 - math.log(n_particles)
        return Particles(points.mT, log_weights.sub_(log_total[:, None]).clamp_(min=-80), log_prob)


def _draw(plan: Plan, uniform: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """x less its tilt `[N, p, M]`, and the log weights `[N, M]` up to the tilt's own constant."""
    if plan.lower.isfinite().any():
        return _draw_any_box(plan, uniform)
    draws, log_weights, least_mass = _draw_half_lines(plan, uniform)
    rough = (log_weights.softmax(1) * least_mass.lt_(SMALLEST_FAST_MASS)).sum(1)
    if (again := ~(rough < ROUGH_SHARE)).any():
        uniform = shifted_sobol(int(again.sum()), draws.shape[1], draws.shape[2], generator).to(draws.dtype)
        draws[again], log_weights[again] = _draw_any_box(plan[again], uniform)
    return draws, log_weights


def _offsets(plan: Plan) -> Tensor:
    return torch.baddbmm(plan.tilt[..., None], plan.slopes, plan.tilt[..., None])


def _draw_any_box(plan: Plan, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """Tail-safe, and several times slower than `_draw_half_lines`. The draws take the uniforms' place."""
    offsets, draws, log_weights = _offsets(plan), uniform, torch.zeros_like(uniform[:, 0])
    for k in range(draws.shape[1]):
        shift = torch.baddbmm(offsets[:, k, None], plan.slopes[:, k, None, :k], draws[:, :k])[:, 0]
        draws[:, k], log_mass = truncated_normal(
            plan.lower[:, k, None] - shift, plan.upper[:, k, None] - shift, draws[:, k]
        )
        log_weights += log_mass
    return draws, log_weights.sub_((plan.tilt[:, None] @ draws)[:, 0])


def _draw_half_lines(plan: Plan, uniform: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The hot loop. Also returns each particle's smallest conditional probability `[N, M]`."""
    n_rows, p, n_particles = uniform.shape
    # The loop works on x / sqrt(2) and twice the mass, which are what erfinv and erfc deal in.
    intercepts = (_offsets(plan) - plan.upper[..., None]).mul_(SQRT_HALF).clamp_(min=-1e30)
    draws, twice_mass = uniform, uniform.new_empty(p, n_rows, n_particles)
    edge = 1 - torch.finfo(uniform.dtype).eps / 2
    for k in range(p):
        if k:
            mass = torch.bmm(plan.slopes[:, k, None, :k], draws[:, :k], out=twice_mass[k, :, None])[:, 0]
            mass.add_(intercepts[:, k]).clamp_(max=9).erfc_()
        else:
            mass = twice_mass[0].copy_(intercepts[:, 0].clamp(max=9).erfc_())
        draws[:, k] = (draws[:, k] * mass).sub_(1).clamp_(-edge, edge).erfinv_()
    least_mass = twice_mass.amin(0).mul_(0.5)
    draws.mul_(math.sqrt(2))
    log_weights = twice_mass.log_().sum(0).sub_(p * math.log(2)).sub_((plan.tilt[:, None] @ draws)[:, 0])
    return draws, log_weights, least_mass
