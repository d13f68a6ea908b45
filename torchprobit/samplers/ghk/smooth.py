"""Box probabilities that autograd can differentiate, once.

With the order, the tilts and the uniforms held, GHK's estimate is a smooth function of the plan's slopes and edges. A
sweep back through the coordinates gives its derivatives by those, and autograd does the small algebra before them.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchprobit import kernels
from torchprobit.model.radius import Radii
from torchprobit.model.target import Target
from torchprobit.numerics.compiled import LANES, ran
from torchprobit.numerics.normal import interval_slopes, log_interval_mass, over
from torchprobit.samplers.ghk.draws import draw_any_box
from torchprobit.samplers.ghk.plan import Plan, make_plan
from torchprobit.samplers.ghk.points import plan_points

#: The float32 kernel takes a plan with no steeper slope and no narrower interval than these, which would cost it two
#: digits. An infinite edge stands this far away.
STEEPEST, NARROWEST, FAR = 30.0, 0.02, 1e4


def _tilted_plan(target: Target) -> Plan:
    return make_plan(target, tilt=True)


def smooth_log_probs(
    targets: Sequence[Target],
    n_particles: int,
    generator: torch.Generator,
    planner: Callable[[Target], Plan] = _tilted_plan,
    is_single: bool = False,
) -> Tensor:
    """Log probabilities `[S, N]` of S float64 targets that hardly differ, all with the first one's random numbers.

    With `is_single` they may be computed in float32, which is many times as quick and leaves six digits.
    """
    if is_univariate_normal(targets[0]):
        return torch.stack([univariate_log_prob(target) for target in targets])
    with torch.no_grad():
        anchor = planner(targets[0])
        is_single = is_single and _suits_single(anchor, n_particles)
        uniforms, radii = plan_points(anchor.to(torch.float32) if is_single else anchor, n_particles, generator)
        uniforms = uniforms.contiguous() if is_single else uniforms
    log_probs = []
    for target in targets:
        live = _plan_for(target, anchor)
        with torch.no_grad():
            found = _in_single(live, uniforms) if is_single else None
            log_prob, derivatives = found or _with_derivatives(live, uniforms.double(), radii)
        log_probs.append(log_prob + _first_order(derivatives, (live.slopes, live.upper, live.width)))
    return torch.stack(log_probs)


def is_univariate_normal(target: Target) -> bool:
    return target.mean.shape[1] + target.family.n_radii == 1


def univariate_log_prob(target: Target) -> Tensor:
    """The exact log probability `[N]` for one normal coordinate."""
    mirrored = target.lower - target.mean > target.mean - target.upper
    upper, width = (over(part, target.deviations) for part in _edges(target, mirrored))
    with torch.no_grad():
        log_mass = log_interval_mass(_lower(upper, width), upper, width)
        derivatives = interval_slopes(_lower(upper, width), upper, width, log_mass)
    return log_mass[:, 0] + _first_order(derivatives, (upper, width))


def _plan_for(target: Target, anchor: Plan) -> Plan:
    """The anchor's order, mirrorings and tilts, with this target's slopes and edges."""
    order, sign = anchor.order, 1 - 2 * anchor.mirrored.double()
    covariance = target.covariance * sign[:, :, None] * sign[:, None, :]
    root = torch.linalg.cholesky(covariance.take_along_dim(order[:, :, None], 1).take_along_dim(order[:, None, :], 2))
    scale = root.diagonal(dim1=1, dim2=2)
    upper, width = (
        over(part.gather(1, order), scale / anchor.radius[:, None]) for part in _edges(target, anchor.mirrored)
    )
    return replace(
        anchor, slopes=(root / scale[..., None]).tril(-1), lower=_lower(upper, width), upper=upper, width=width
    )


def _with_derivatives(plan: Plan, uniforms: Tensor, radii: Radii) -> tuple[Tensor, list[Tensor]]:
    """The log probability `[N]`, and its derivatives by the plan's slopes, upper edges and widths."""
    draws = uniforms.clone()
    log_weights = draw_any_box(plan, draws, radii)
    x, stretched = draws + plan.tilt[..., None], radii[:, None].times
    shift = plan.tilt[..., None] + plan.slopes @ x
    upper = stretched(plan.upper[..., None]) - shift
    lower, width = plan.lower[..., None], plan.width[..., None]
    if plan.two_sided:
        lower, width = stretched(lower) - shift, stretched(width)
    by_upper, by_width = interval_slopes(lower, upper, width, log_interval_mass(lower, upper, width))
    # A draw is a quantile, so its slope by an edge is the density at that edge over the density at the draw.
    with_lower = (1 - uniforms) * _density_ratio(lower, draws) if plan.two_sided else torch.zeros_like(lower)
    with_both = uniforms * _density_ratio(upper, draws) + with_lower
    for k in reversed(range(draws.shape[1] - 1)):
        later = torch.baddbmm(plan.tilt[:, k, None, None], plan.slopes[:, None, k + 1 :, k], by_upper[:, k + 1 :])[:, 0]
        by_upper[:, k].addcmul_(later, with_both[:, k], value=-1)
        by_width[:, k].addcmul_(later, with_lower[:, k])
    weights = log_weights.softmax(1)[:, None]
    by_upper, by_width = (part.mul_(weights) for part in (by_upper, by_width))
    log_prob = log_weights.logsumexp(1) + plan.log_constant() - math.log(draws.shape[2])
    return log_prob, [-by_upper @ x.mT, stretched(by_upper).sum(2), stretched(by_width).sum(2)]


def _suits_single(plan: Plan, n_particles: int) -> bool:
    is_possible = (
        plan.tilt.device.type == "cpu" and kernels.are_enabled() and not (plan.family.n_radii or n_particles % LANES)
    )
    return is_possible and bool(plan.slopes.abs().max() < STEEPEST and plan.width.min() > NARROWEST)


def _in_single(plan: Plan, uniforms: Tensor) -> tuple[Tensor, list[Tensor]] | None:
    """`_with_derivatives` by the compiled kernel; None if some row is too unlikely for it."""
    figures = plan.tilt.new_empty(2, len(uniforms))
    by_edge = plan.tilt.new_empty(2, *plan.tilt.shape)
    by_slope = plan.tilt.new_zeros(plan.slopes.shape)
    parts = plan.slopes.float(), torch.stack([plan.lower, plan.upper]).clamp_(-FAR, FAR).float(), plan.tilt.float()
    if not (
        ran("sweep", *parts, uniforms, plan.two_sided, figures, by_edge, by_slope, module="smooth")
        and figures[1].max() < 1e-7
    ):
        return None
    return figures[0] + plan.log_constant(), [by_slope, *by_edge]


def _density_ratio(edge: Tensor, draws: Tensor) -> Tensor:
    return (draws - edge).mul_(draws + edge).mul_(0.5).clamp_(-700, 700).exp_()


def _edges(target: Target, mirrored: Tensor) -> tuple[Tensor, Tensor]:
    """The centred upper edge and the width, `[N, p]`. The mean enters only the first, which suits a narrow box."""
    return (target.mean - target.lower).where(mirrored, target.upper - target.mean), target.upper - target.lower


def _lower(upper: Tensor, width: Tensor) -> Tensor:
    return (upper - width).where(width.isfinite(), -torch.inf)


def _first_order(derivatives: Sequence[Tensor], parts: Sequence[Tensor]) -> Tensor:
    """Zeros `[N]` that have these derivatives by the parts `[N, ...]`."""
    finite = [part.where(part.isfinite(), 0.0) for part in parts]
    terms = [
        (slope * (part - part.detach())).flatten(1).sum(1) for slope, part in zip(derivatives, finite, strict=True)
    ]
    return torch.stack(terms).sum(0)
