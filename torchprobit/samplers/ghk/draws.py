"""The draws: one coordinate after another, each from its truncated normal given the earlier ones.

    x_k = tilt_k + Phi^-1(Phi(a_k) + u_k (Phi(b_k) - Phi(a_k))),
    weight = product over k of (Phi(b_k) - Phi(a_k)) exp(tilt_k^2 / 2 - tilt_k x_k),

where a_k and b_k are the plan's edges times the particle's radius, less tilt_k + (slopes x)_k. This is the GHK
simulator (Geweke 1991; Hajivassiliou and McFadden 1998; Keane 1994), with Botev's (2017) tilt.

Both functions turn uniforms `[N, p, M]` into x less its tilt, in place, and return the log weights `[N, M]` up to the
tilt's constant.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchprobit.model.particles import effective_share
from torchprobit.model.radius import Radii
from torchprobit.numerics.normal import SQRT_HALF, truncated_normal
from torchprobit.numerics.resampling import ancestors, systematic
from torchprobit.samplers.ghk.plan import Plan

#: Resampling undoes the quasi-random points' even spread, so it waits for a low ESS, checked every few coordinates.
RESAMPLE_BELOW, RESAMPLE_EVERY = 0.25, 8
#: This many conditional probabilities are multiplied before a log is taken. float32 holds the product of eight of 1e-4.
FACTORS = 8
#: The shifts that the earlier draws give to this many coordinates are found in one matrix product. It affects only
#: speed.
PANEL = 32


def draw_half_lines(plan: Plan, draws: Tensor, radii: Radii, with_last: bool) -> tuple[Tensor, Tensor]:
    """The hot loop. Also returns each particle's smallest conditional probability `[N, M]`.

    The weights do not depend on the last coordinate, which is left undrawn unless `with_last`.
    """
    _, p, n_particles = draws.shape
    # The loop works on x / sqrt(2) and twice the mass, which are what erfinv and erfc deal in.
    upper = radii[:, None].times(plan.upper[..., None])
    intercepts = (_offsets(plan) - upper).mul_(SQRT_HALF).clamp_(min=-1e30)
    edge = 1 - torch.finfo(draws.dtype).eps / 2
    mass = intercepts[:, 0].clamp(max=9).erfc().expand(-1, n_particles).clone()
    least_mass = mass.clone()
    product = mass.clone()
    log_weights = torch.full_like(mass, -p * math.log(2))
    minus_one = mass.new_full((), -1.0)
    for k, (coordinate, shift) in enumerate(zip(draws.unbind(1), _shifts(plan, draws, intercepts, PANEL), strict=True)):
        if k:
            mass = shift.clamp_(max=9).erfc_()
            torch.minimum(least_mass, mass, out=least_mass)
            if k % FACTORS:
                product.mul_(mass)
            else:
                log_weights += product.log_()
                product.copy_(mass)
        if with_last or k < p - 1:
            torch.addcmul(minus_one, coordinate, mass, out=coordinate).clamp_(-edge, edge).erfinv_()
    log_weights.add_(product.log_()).sub_((plan.tilt[:, None] @ draws)[:, 0], alpha=math.sqrt(2))
    if with_last:
        draws.mul_(math.sqrt(2))
    return radii.weighing(log_weights), least_mass.mul_(0.5)


def draw_any_box(plan: Plan, draws: Tensor, radii: Radii, resampler: torch.Generator | None = None) -> Tensor:
    """Tail-safe, and several times slower than `draw_half_lines`. It resamples if given a generator for that."""
    log_weights = torch.zeros_like(draws[:, 0])
    shifts = _shifts(plan, draws, _offsets(plan), PANEL if resampler is None else RESAMPLE_EVERY)
    for k, coordinate in enumerate(draws.unbind(1)):
        if resampler is not None and k and k % RESAMPLE_EVERY == 0:
            _resample(plan, draws[:, :k], log_weights, resampler)
        shift = next(shifts)
        lower, upper, width = (radii.times(part[:, k, None]) for part in (plan.lower, plan.upper, plan.width))
        draw, log_mass = truncated_normal(lower - shift, upper - shift, coordinate, width)
        coordinate.copy_(draw)
        log_weights.add_(log_mass).addcmul_(plan.tilt[:, k, None], draw, value=-1)
    return radii.weighing(log_weights)


def _shifts(plan: Plan, draws: Tensor, offsets: Tensor, panel: int) -> Iterator[Tensor]:
    """`[N, M]` for each coordinate in turn: its offset, plus its slopes times the draws that have been made by then."""
    p = draws.shape[1]
    for first in range(0, p, panel):
        shifts = offsets[:, first : first + panel]
        shifts = (
            torch.baddbmm(shifts, plan.slopes[:, first : first + panel, :first], draws[:, :first]) if first else shifts
        )
        for k in range(first, min(first + panel, p)):
            yield torch.baddbmm(shifts[:, k - first, None], plan.slopes[:, k, None, first:k], draws[:, first:k])[:, 0]


def _resample(plan: Plan, drawn: Tensor, log_weights: Tensor, generator: torch.Generator) -> None:
    """Resample, in place, the rows of `drawn` `[N, k, M]` whose ESS is low."""
    _, k, n_particles = drawn.shape
    # A particle is judged by its weight so far and, to first order, by what it leaves for the coordinates to come.
    outlook = (plan.saddle[:, None, k:] @ plan.slopes[:, k:, :k] @ drawn)[:, 0]
    priority = log_weights + outlook
    rows = (effective_share(priority.softmax(1)) < RESAMPLE_BELOW).nonzero()[:, 0]
    if len(rows):
        parents = ancestors(systematic(priority[rows].softmax(1), n_particles, generator), n_particles)
        drawn[rows] = drawn[rows].take_along_dim(parents[:, None], dim=2)
        log_mean = priority[rows].logsumexp(1, keepdim=True) - math.log(n_particles)
        log_weights[rows] = log_mean - outlook[rows].gather(1, parents)


def _offsets(plan: Plan) -> Tensor:
    return torch.baddbmm(plan.tilt[..., None], plan.slopes, plan.tilt[..., None])
