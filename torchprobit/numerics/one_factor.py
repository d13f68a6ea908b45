"""Normal probabilities of boxes whose members share one factor, to about twelve digits and at a linear cost.

For a covariance v l l' + diag(u), write a = u^(-1/2) and c = |v|^(1/2) l a. Given the factor f the members are
independent, with edges e at e a - c f, and so for v > 0

    P = integral of phi(f) prod over members of (Phi(upper a - c f) - Phi(lower a - c f)) df.

The integrand is smooth and log-concave, so the trapezoid rule converges geometrically. P is analytic in v, and for
v < 0 the same formula holds with f imaginary. That line may be moved sideways, and through the integrand's saddle point
it does not oscillate much.

Shapes: n groups of p members, E edges each as in `finite_edges`, and M nodes. All is float64 or complex128.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.numerics.normal import LOG_SQRT_TAU, edge_log_mass, edge_slopes
from torchprobit.numerics.quadrature import finite_edges

#: The integrand is followed until its log has fallen by this much, to 1e-13 of its peak. A normal density falls so far
#: in REACH standard deviations.
LOG_RANGE = 30.0
REACH = math.sqrt(2 * LOG_RANGE)
#: With nodes this many standard deviations apart, the trapezoid rule's error on a normal density is also 1e-13.
SPACING = 2 * math.pi / REACH
#: Derivatives by v are found from those by its square root, which lose too many digits below this.
LEAST_VARIANCE = 1e-6
#: A guard on Newton's method, which needs far fewer steps.
MAX_STEPS = 100
#: The numbers in a block of groups, few enough to stay in the cache. It affects only speed.
BLOCK_NUMBERS = 2**17


def scales(loadings: Tensor, uniquenesses: Tensor, variance: Tensor) -> Tensor:
    """a and c, `[..., p, 2]`, from l `[..., p, 1]`, u `[..., p]` and v."""
    size = variance.where(variance >= 0, -variance)
    size = size + (LEAST_VARIANCE - size.detach()).clamp(min=0)
    a = uniquenesses.rsqrt()
    return torch.stack([a, size.sqrt() * loadings[..., 0] * a], dim=-1)


@dataclass(frozen=True)
class Nodes:
    """The quadrature rule for some groups. A mean over the factor is the real part of a sum weighted by `shares`.

    Attributes:
        groups, log_prob: `[n]`.
        factors, shares: `[n, M]`.
        log_mass: `[n, p, M]`, of each member's interval.
        standardised, by_edge: `[n, p, E, M]`, each edge's e a - c f, and the slope of the log mass by that.
    """

    groups: Tensor
    log_prob: Tensor
    factors: Tensor
    shares: Tensor
    log_mass: Tensor
    standardised: Tensor
    by_edge: Tensor

    def curvatures(self) -> Tensor:
        """`[n, p, E, E, M]`: minus the log mass's second derivatives."""
        found = self.by_edge[:, :, :, None] * self.by_edge[:, :, None]
        found.diagonal(dim1=2, dim2=3).addcmul_(self.by_edge.mT, self.standardised.mT)
        return found


def nodes(edges: Tensor, signs: Tensor, c: Tensor, variance: float, leaving_one_out: bool = False) -> Iterator[Nodes]:
    """The rules for edges e a `[n, p, E]`, c `[n, p]` and v, a block of groups at a time.

    With `leaving_one_out`, each rule stays accurate when any one member's interval is removed.
    """
    is_negative = variance < 0
    excess = min(0.0, abs(variance) / LEAST_VARIANCE - 1) / 2
    integrand = _Integrand(edges, signs, c if leaving_one_out else c * signs.any(2), -1 if is_negative else 1)
    first, length, spacing = (_imaginary_nodes if is_negative else _real_nodes)(integrand, leaving_one_out)
    # Groups go together if their numbers of nodes are within a third of each other.
    counts = (4 / 3) ** ((length.abs() / spacing + 1).log() / math.log(4 / 3)).ceil()
    for count in counts.unique():
        size = math.ceil(count)
        steps = torch.linspace(0, 1, size, dtype=edges.dtype, device=edges.device)
        for groups in (counts == count).nonzero()[:, 0].split(max(1, BLOCK_NUMBERS // (size * edges[0].numel()))):
            f = first[groups, None] + length[groups, None] * steps
            log_mass, u, g = _cells(edges[groups], signs[groups], c[groups], f)
            logs = log_mass.sum(1) - integrand.sign * f * f / 2
            peak = logs.real.amax(1, keepdim=True)
            shares = (logs - peak).exp()
            if is_negative:  # The other half of the line has the complex conjugates.
                shares[:, 1:] *= 2
            total = shares.real.sum(1)
            log_prob = peak[:, 0] + (total * length[groups].abs() / (size - 1)).log() - LOG_SQRT_TAU
            shares = shares / total[:, None]
            if excess:  # `scales` took a larger variance, which is undone to first order.
                log_prob -= excess * ((g.sum(2) * c[groups, :, None]).sum(1) * f * shares).sum(1).real
            yield Nodes(groups, log_prob, f, shares, log_mass, u, g)


def log_probability(lower: Tensor, upper: Tensor, member_scales: Tensor, variance: float) -> Tensor:
    """Log probabilities `[n]` from centred edges `[n, p]` and their `scales`. They can be differentiated once."""
    edges, signs = finite_edges(lower, upper)
    a, c = member_scales.expand(*lower.shape, 2).unbind(2)
    edges = edges * a[..., None]
    log_prob = lower.new_empty(len(lower))
    by_edge = torch.empty_like(edges)
    by_c = torch.empty_like(lower)
    for rule in nodes(edges.detach(), signs, c.detach(), variance):
        weighted = rule.by_edge * rule.shares[:, None, None]
        log_prob[rule.groups], by_edge[rule.groups] = rule.log_prob, weighted.sum(3).real
        by_c[rule.groups] = -(weighted.sum(2) * rule.factors[:, None]).sum(2).real
    return log_prob.clamp(max=0) + (by_edge * (edges - edges.detach())).sum((1, 2)) + (by_c * (c - c.detach())).sum(1)


def given_the_others(lower: Tensor, upper: Tensor, member_scales: Tensor, variance: float, wanted: Tensor) -> Tensor:
    """The probabilities `[C, n, p]` that each member is between the `wanted` edges `[C, 2, n, p]`, given the others."""
    edges, signs = finite_edges(lower, upper)
    a, c = member_scales.expand(*lower.shape, 2).unbind(2)
    found = torch.empty_like(wanted[:, 0])
    intervals = [finite_edges(*(each * a)) for each in wanted]
    for rule in nodes(edges * a[..., None], signs, c, variance, leaving_one_out=True):
        logs = rule.shares.log()[:, None] - rule.log_mass
        shares = (logs - logs.real.amax(2, keepdim=True)).exp()
        for place, (its_edges, its_signs) in enumerate(intervals):
            mass = _cells(its_edges[rule.groups], its_signs[rule.groups], c[rule.groups], rule.factors)[0].exp()
            found[place, rule.groups] = (shares * mass).sum(2).real / shares.sum(2).real
    return found.clamp_(0, 1)


@dataclass(frozen=True)
class _Integrand:
    """The integrand over f. Its log is the sum of the members' log masses, less sign f^2 / 2."""

    edges: Tensor
    signs: Tensor
    c: Tensor
    sign: int

    def at(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """At real f `[n, m]`: the log integrand, its slope, minus its second derivative, and the members' log
        masses.
        """
        log_mass, u, g = _cells(self.edges, self.signs, self.c, f)
        c = self.c[..., None]
        by_shift = g.sum(2)
        curvature = (c.square() * (by_shift.square() + (u * g).sum(2)).clamp(0, 1)).sum(1) + self.sign
        return log_mass.sum(1) - self.sign * f * f / 2, -(c * by_shift).sum(1) - self.sign * f, curvature, log_mass

    def stationary_point(self, least_curvature: Tensor | float) -> Tensor:
        """The mode or saddle point `[n, 1]`, by Newton's method. A lower bound on the curvature brackets it."""
        f = torch.zeros_like(self.c[:, :1])
        low, high = f - math.inf, f + math.inf
        for _ in range(MAX_STEPS):
            _, slope, curvature, _ = self.at(f)
            furthest = f + self.sign * slope / least_curvature
            low, high = low.maximum(f.minimum(furthest)), high.minimum(f.maximum(furthest))
            trial = f + slope / curvature
            f = trial.where((low <= trial) & (trial <= high), (low + high) / 2)
            if (slope.square() < 0.01 * curvature.abs()).all():
                break
        return f


def _real_nodes(integrand: _Integrand, leaving_one_out: bool) -> tuple[Tensor, Tensor, Tensor]:
    """For v > 0: the first node, the distance to the last, and the spacing that is needed, `[n]` each."""
    mode = integrand.stationary_point(1.0)
    peak, _, at_mode, masses_at_mode = integrand.at(mode)
    sides = mode.new_tensor([-1, 1])
    widths = (REACH * at_mode.rsqrt()).expand(-1, 2)
    # The log is concave, so Newton's step lands beyond the point where it has fallen enough, and then closes in.
    for _ in range(MAX_STEPS):
        height, slope, curvature, _ = integrand.at(mode + sides * widths)
        step = (height - peak + LOG_RANGE) / slope.abs()
        widths = (widths + step).clamp(max=REACH + 1)
        if (step.abs() < 0.15 * widths).all():
            break
    for _ in range(MAX_STEPS if leaving_one_out else 0):
        height, _, curvature, log_mass = integrand.at(mode + sides * widths)
        if not (is_short := height - peak - (log_mass - masses_at_mode).amin(1) > 5 - LOG_RANGE).any():
            break
        widths = widths * (1 + is_short / 2)
    curvature = curvature.amax(1).maximum(at_mode[:, 0])
    if leaving_one_out:  # The interval that is asked about may be sharper than the one that was observed.
        curvature = curvature + integrand.c.square().amax(1)
    return (mode - widths)[:, 0], widths.sum(1), SPACING * curvature.rsqrt()


def _imaginary_nodes(integrand: _Integrand, leaving_one_out: bool) -> tuple[Tensor, Tensor, Tensor]:
    """For v < 0: the same three as `_real_nodes`, along half of the imaginary line.

    There the integrand is the characteristic function of a sum with a variance of at most 1, times that of a normal
    whose variance is what the members leave of 1. The first sets the spacing, and the second the length.
    """
    if not ((left := 1 - integrand.c.square().sum(1)) > 0).all():
        raise ProbitError(f"A negative correlation takes groups of fewer than {1 / LEAST_VARIANCE:,.0f} members.")
    saddle = integrand.stationary_point(left[:, None])[:, 0]
    return saddle + 0j, 1j * REACH * left.rsqrt(), torch.full_like(left, SPACING / (1 + leaving_one_out))


def _cells(edges: Tensor, signs: Tensor, c: Tensor, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log masses, the standardised edges and the slopes by those, as in Nodes."""
    u, signs = edges[..., None] - (c[..., None] * f[:, None])[:, :, None], signs[..., None]
    log_mass = _complex_log_mass(u, signs) if u.is_complex() else edge_log_mass(u, signs)
    return log_mass, u, edge_slopes(u, signs, log_mass)


def _complex_log_mass(u: Tensor, signs: Tensor) -> Tensor:
    """The log mass at complex edges, by SciPy, since PyTorch has no complex Phi. Each interval is mirrored below
    zero.
    """
    ends = u.cpu().numpy()
    has = np.broadcast_to(signs.cpu().numpy(), u.shape)
    is_pair = (has[:, :, 0] < 0) & (has[:, :, -1] > 0)
    mirrored = np.where(is_pair, (ends[:, :, 0] + ends[:, :, -1]).real > 0, has[:, :, 0] < 0)
    found = special.log_ndtr(np.where(mirrored, -ends[:, :, 0], ends[:, :, -1])) * has.any(2)
    below = special.log_ndtr(np.where(mirrored, -ends[:, :, -1], ends[:, :, 0])[is_pair])
    found[is_pair] += np.log(-np.expm1(below - found[is_pair]))
    return torch.from_numpy(found).to(u.device)
