"""The univariate truncated normal, right however far out the interval lies."""

import math

import torch
from torch import Tensor

from torchprobit.numerics.devices import can_branch_on

SQRT_HALF = math.sqrt(0.5)
LOG_SQRT_TAU = 0.5 * math.log(math.tau)
#: Across an interval narrower than this the log density is taken as linear; a difference of two Phis would lose more.
NARROW = {torch.float32: 1e-2, torch.float64: 1e-5}
#: Beyond this many standard deviations the usual formula for the variance has no digits left, and the truncated normal
#: is close to an exponential.
EXPONENTIAL = 50.0


def cdf(x: Tensor) -> Tensor:
    """Phi(x). Unlike `torch.special.ndtr`, it keeps the lower tail."""
    return (x * -SQRT_HALF).erfc_().mul_(0.5)


def truncated_normal(
    lower: Tensor, upper: Tensor, uniform: Tensor, width: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The `uniform` quantile of a standard normal truncated to an interval, and the interval's log mass.

    The arguments broadcast, and the bounds may be infinite. Give `width` where rounding may have spoilt upper - lower.
    """
    limits = torch.finfo(uniform.dtype)
    # Mirror each interval into the lower half, where the distribution function has all its digits.
    sign = 1 - 2 * (lower > -upper).to(uniform.dtype)
    low, high = torch.minimum(lower, -upper), torch.minimum(upper, -lower)
    share = ((1 - sign) / 2 + sign * uniform).clamp_(limits.eps / 2, 1 - limits.eps / 2)
    below = cdf(low)
    mass = cdf(high) - below
    draw = torch.special.ndtri(torch.addcmul(below, share, mass).clamp_(max=1 - limits.eps / 2))
    log_mass = mass.log().expand_as(draw)
    far = (mass < limits.tiny / limits.eps).expand_as(draw)
    if not can_branch_on(far):
        tail = _in_logs(low.double(), high.double(), share.double())
        draw, log_mass = tail[0].to(draw.dtype).where(far, draw), tail[1].to(draw.dtype).where(far, log_mass)
    elif far.any():
        log_mass = log_mass.clone()
        tail = _in_logs(*(part.expand_as(draw)[far].double() for part in (low, high, share)))
        draw[far], log_mass[far] = (part.to(draw.dtype) for part in tail)
    if width is not None and _may_hold(narrow := width < NARROW[draw.dtype]):
        inside, log_narrow_mass = _on_narrow(high, width, share)
        draw, log_mass = inside.where(narrow, draw), log_narrow_mass.where(narrow, log_mass)
    return draw.clamp_(low, high).mul_(sign), log_mass


def _may_hold(marked: Tensor) -> bool:
    """Whether any element is marked. On a GPU the answer is always yes, since finding out would stall it."""
    return not can_branch_on(marked) or bool(marked.any())


def _on_narrow(high: Tensor, width: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """`truncated_normal` for a narrow interval below zero, across which the density is taken as exponential."""
    fall = ((width / 2 - high) * width).clamp(min=1e-20)
    lost = -(-fall).expm1()
    log_mass = width.log() + (lost / fall).log() - high.square() / 2 + width.square() / 12 - LOG_SQRT_TAU
    return high + width * ((share - 1) * lost).log1p() / fall, log_mass


def _in_logs(low: Tensor, high: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """`truncated_normal` for intervals so far in the lower tail that their mass underflows."""
    log_high = torch.special.log_ndtr(high)
    inside = -(torch.special.log_ndtr(low) - log_high).expm1()
    log_quantile = log_high + ((share - 1) * inside).log1p()
    draw = high
    for _ in range(6):  # Newton's method, quick because log Phi is concave and nearly linear here.
        log_cdf = torch.special.log_ndtr(draw)
        draw = draw - (log_cdf - log_quantile) * (log_cdf + draw.square() / 2 + LOG_SQRT_TAU).exp()
    return draw, log_high + inside.log()


def log_interval_mass(lower: Tensor, upper: Tensor, width: Tensor | None = None) -> Tensor:
    """log(Phi(upper) - Phi(lower)). Give `width` where rounding may have spoilt upper - lower."""
    low, high = torch.minimum(lower, -upper), torch.minimum(upper, -lower)
    mass = cdf(high).sub_(cdf(low))
    far = mass < torch.finfo(mass.dtype).tiny / torch.finfo(mass.dtype).eps
    log_mass = mass.log_()
    if not can_branch_on(far):
        log_mass = (
            _in_logs(low.double(), high.double(), log_mass.new_ones(()))[1].to(log_mass.dtype).where(far, log_mass)
        )
    elif far.any():
        log_mass[far] = _in_logs(low[far].double(), high[far].double(), log_mass.new_ones(()))[1].to(log_mass.dtype)
    if width is not None and _may_hold(narrow := width < NARROW[log_mass.dtype]):
        return _on_narrow(high, width, high.new_ones(()))[1].where(narrow, log_mass)
    return log_mass


def edge_log_mass(edges: Tensor, signs: Tensor) -> Tensor:
    """The log mass `[..., M]` of intervals, from edges `[..., E, M]` and signs `[..., E, 1]` as in `finite_edges`."""
    if edges.shape[-2] == 1:  # An interval with no edge gets one at 40, which cuts nothing off.
        upper = torch.addcmul(40 * (signs == 0).to(edges), edges, signs)[..., 0, :]
        if upper.amin() > -30:
            return upper.mul_(-SQRT_HALF).erfc_().mul_(0.5).log_()
        return cdf(upper.clamp(min=-30)).log_().masked_scatter_(far := upper <= -30, torch.special.log_ndtr(upper[far]))
    lower = edges[..., 0, :].where(signs[..., 0, :] < 0, -math.inf)
    return log_interval_mass(lower, edges[..., -1, :].where(signs[..., -1, :] > 0, math.inf))


def edge_slopes(edges: Tensor, signs: Tensor, log_mass: Tensor) -> Tensor:
    """The derivatives `[..., E, M]` of `edge_log_mass` by the edges, which may be complex."""
    log_density = torch.addcmul(-LOG_SQRT_TAU - log_mass[..., None, :], edges, edges, value=-0.5)
    log_density.real.clamp_(-300, 300)
    return log_density.exp_().mul_(signs)


def mean_and_variance(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a standard normal truncated to an interval, in float64."""
    mean, second = hermite_means(lower, upper, 2)
    variance = (1 + second - mean.square()).clamp_(1e-18, 1)
    distance = torch.maximum(lower, -upper)
    if _may_hold(far := distance > EXPONENTIAL):
        rate = distance + torch.minimum((upper - lower) / 2, 2 / distance)
        fall = (rate * (upper - lower)).clamp_(max=100)
        cut = fall / fall.expm1()
        mean = ((distance + (1 - cut) / rate) * lower.sign()).where(far, mean)
        variance = ((1 - cut * (cut + fall)) / rate.square()).where(far, variance)
    return mean, variance


def half_line_moments(upper: Tensor) -> tuple[Tensor, Tensor]:
    """`mean_and_variance` with no lower edge, in a quarter of the operations."""
    upper = upper.clamp(max=20)
    mean = -math.sqrt(2 / math.pi) / torch.special.erfcx(upper * -SQRT_HALF)
    return mean, (1 - mean * (mean - upper)).where(upper > -1e3, upper**-2)


def half_line_hazard(upper: Tensor) -> Tensor:
    """phi(x) / Phi(x), quickly and in float32 too. Beyond -8 it is Laplace's continued fraction."""
    near = upper.clamp(-8, 7)
    hazard = near.square().mul_(-0.5).sub_(LOG_SQRT_TAU).exp_().div_(cdf(near))
    if not _may_hold(far := upper < -8):
        return hazard
    fraction = depth = -upper.clamp(max=-8)
    for term in range(5, 0, -1):
        fraction = depth + term / fraction
    return fraction.where(far, hazard)


def interval_slopes(lower: Tensor, upper: Tensor, width: Tensor, log_mass: Tensor) -> list[Tensor]:
    """The derivatives of an interval's log mass: by moving it up, and by widening it downward."""
    at_lower, at_upper = (
        (edge.square() / -2 - LOG_SQRT_TAU - log_mass).clamp_(min=-700).exp_() for edge in (lower, upper)
    )
    by_moving = at_upper - at_lower
    if _may_hold(narrow := width < NARROW[upper.dtype]):
        by_moving = (width / 2 - upper).where(narrow, by_moving)
    return [by_moving, at_lower]


def hermite_means(lower: Tensor, upper: Tensor, order: int, log_mass: Tensor | None = None) -> list[Tensor]:
    """E[He_k(x)] for k from 1 to `order` under the truncated standard normal: first E[x], then E[x^2] - 1."""
    log_mass = (log_interval_mass(lower, upper) if log_mass is None else log_mass) + LOG_SQRT_TAU
    edges = torch.stack([lower, upper])
    # He_k(edge) times the truncated density there, by the polynomials' recurrence; an infinite edge adds nothing.
    term = (edges.square().mul_(-0.5).sub_(log_mass)).clamp_(min=-80).exp_().mul_(edges.abs() < torch.inf)
    edges = edges.nan_to_num_(posinf=0.0, neginf=0.0)
    previous = torch.zeros_like(term)
    means = []
    for k in range(order):
        means.append(term[0] - term[1])
        if k + 1 < order:
            previous, term = term, edges * term - k * previous
    return means


def over(length: Tensor, scale: Tensor) -> Tensor:
    """length / scale, with a gradient that stays finite where the length is infinite."""
    if not (length.requires_grad or scale.requires_grad):
        return length / scale
    return (length.where(length.isfinite(), 0.0) / scale).where(length.isfinite(), length.detach())
