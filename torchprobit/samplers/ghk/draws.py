"""The draws: one coordinate after another, each from its truncated normal given the earlier ones.

Both functions return x less its tilt `[N, p, M]` and the log weights `[N, M]`, up to the tilt's own constant.
"""

import math

import torch
from torch import Tensor

from torchprobit.model.particles import effective_share
from torchprobit.numerics.normal import SQRT_HALF, truncated_normal
from torchprobit.numerics.resampling import ancestors, systematic
from torchprobit.samplers.ghk.plan import Plan
from torchprobit.samplers.ghk.points import shifted_sobol

#: Resampling undoes the quasi-random points' even spread, so it waits for a low ESS, checked every few coordinates.
RESAMPLE_BELOW, RESAMPLE_EVERY = 0.25, 8


def draw_half_lines(plan: Plan, n_particles: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """The hot loop. Also returns each particle's smallest conditional probability `[N, M]`."""
    draws = _uniforms(plan, n_particles, generator)
    # The loop works on x / sqrt(2) and twice the mass, which are what erfinv and erfc deal in.
    intercepts = (_offsets(plan) - plan.upper[..., None]).mul_(SQRT_HALF).clamp_(min=-1e30)
    edge = 1 - torch.finfo(draws.dtype).eps / 2
    mass = intercepts[:, 0].clamp(max=9).erfc().repeat(1, n_particles)
    least_mass, log_weights = mass.clone(), torch.full_like(mass, -draws.shape[1] * math.log(2))
    for k, coordinate in enumerate(draws.unbind(1)):
        if k:
            torch.bmm(plan.slopes[:, k, None, :k], draws[:, :k], out=mass[:, None])
            mass.add_(intercepts[:, k]).clamp_(max=9).erfc_()
            torch.minimum(least_mass, mass, out=least_mass)
        coordinate.mul_(mass).sub_(1).clamp_(-edge, edge).erfinv_()
        log_weights += mass.log_()
    draws.mul_(math.sqrt(2))
    return draws, log_weights.sub_((plan.tilt[:, None] @ draws)[:, 0]), least_mass.mul_(0.5)


def draw_any_box(plan: Plan, n_particles: int, generator: torch.Generator, resample: bool) -> tuple[Tensor, Tensor]:
    """Tail-safe, and several times slower than `draw_half_lines`."""
    offsets, draws = _offsets(plan), _uniforms(plan, n_particles, generator)
    log_weights = torch.zeros_like(draws[:, 0])
    for k, coordinate in enumerate(draws.unbind(1)):
        if resample and k and k % RESAMPLE_EVERY == 0:
            _resample(plan, draws[:, :k], log_weights, generator)
        shift = torch.baddbmm(offsets[:, k, None], plan.slopes[:, k, None, :k], draws[:, :k])[:, 0]
        draw, log_mass = truncated_normal(plan.lower[:, k, None] - shift, plan.upper[:, k, None] - shift, coordinate)
        coordinate.copy_(draw)
        log_weights.add_(log_mass).addcmul_(plan.tilt[:, k, None], draw, value=-1)
    return draws, log_weights


def _resample(plan: Plan, drawn: Tensor, log_weights: Tensor, generator: torch.Generator) -> None:
    """Resample, in place, the rows of `drawn` `[N, k, M]` whose ESS is low."""
    _, k, n_particles = drawn.shape
    # A particle is judged by its weight so far and, to first order, by what it leaves for the coordinates to come.
    outlook = (plan.pull[:, None, k:] @ plan.slopes[:, k:, :k] @ drawn)[:, 0]
    promise = log_weights + outlook
    rows = (effective_share(promise.softmax(1)) < RESAMPLE_BELOW).nonzero()[:, 0]
    if len(rows):
        parents = ancestors(systematic(promise[rows].softmax(1), n_particles, generator), n_particles)
        drawn[rows] = drawn[rows].take_along_dim(parents[:, None], dim=2)
        log_mean = promise[rows].logsumexp(1, keepdim=True) - math.log(n_particles)
        log_weights[rows] = log_mean - outlook[rows].gather(1, parents)


def _uniforms(plan: Plan, n_particles: int, generator: torch.Generator) -> Tensor:
    n_rows, p = plan.tilt.shape
    return shifted_sobol(n_rows, p, n_particles, generator).to(plan.tilt.dtype)


def _offsets(plan: Plan) -> Tensor:
    return torch.baddbmm(plan.tilt[..., None], plan.slopes, plan.tilt[..., None])
