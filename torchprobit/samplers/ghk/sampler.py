"""The GHK sampler."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchprobit.errors import require_count, require_flag
from torchprobit.kernels.arguments import GROUPS
from torchprobit.model.observations import Observations
from torchprobit.model.particles import PARTICLE_DTYPE, Particles, RadialParticles
from torchprobit.model.radius import Radii
from torchprobit.model.target import Target
from torchprobit.numerics.compiled import LANES
from torchprobit.numerics.linalg import cholesky
from torchprobit.numerics.normal import cdf
from torchprobit.numerics.slicing import even_slices, slices
from torchprobit.samplers.base import Diagnostics, Sampler, block_elements, row_blocks
from torchprobit.samplers.ghk import fused
from torchprobit.samplers.ghk.draws import draw_any_box, draw_half_lines
from torchprobit.samplers.ghk.plan import MANY_COORDINATES, Plan, make_plan, plan_of_probabilities
from torchprobit.samplers.ghk.points import plan_points

#: Below this conditional probability, `erfinv` near -1 has too few digits in float32.
SMALLEST_FAST_MASS = 1e-4
#: If more than this share of a row's weight lies on such particles, the row is drawn again by the tail-safe code.
ROUGH_SHARE = 1e-3
#: A block is sized for at most this many coordinates. With more it would outgrow the cache, or be too small to repay a
#: call.
MOST_CACHED_COORDINATES = 8
#: Log weights larger than this lose too many digits in float32.
LARGEST_SINGLE_LOG = 500
#: The error that is stated for a probability is about this many times its true standard error. See `estimate_log_prob`.
OVERSTATED = 2


class GHK(Sampler):
    """Importance sampling along each row's coordinates, most constrained first. Best with a power of 2 of particles.

    Args:
        tilt: shift each coordinate's proposal by minimax tilting, which evens out the weights.
        resample_from: with this many coordinates or more, resample a normal's row on the way whenever its ESS is low.
    """

    general, thread_safe, _algorithm = True, True, "ghk"

    def __init__(self, *, tilt: bool = True, resample_from: int = 100) -> None:
        super().__init__()
        require_flag("tilt", tilt)
        require_count("resample_from", resample_from)
        self.tilt, self.resample_from = tilt, resample_from

    def rows_per_block(self, n_particles: int, n_outcomes: int) -> int:
        # Plans are made for many rows at once; the draws then go through them in smaller parts.
        return 16 * super().rows_per_block(max(n_particles, 4 * n_outcomes), n_outcomes)

    def forward(self, target: Target, n_particles: int, generator: torch.Generator) -> tuple[Particles, Diagnostics]:
        if not (self.is_fused(target) and target.mean.dtype == PARTICLE_DTYPE):
            return self.in_torch(target, n_particles, generator)
        cholesky(target.covariance)
        found = fused.run(fused.new_boxes(target, n_particles, generator, tilt=self.tilt), n_kept=n_particles)
        (log_prob, _, _, hard), points, log_weights, radii = map(torch.from_numpy, found)
        particles = Particles(
            points.add_(target.mean[..., None]).mT, log_weights.log_softmax(1).clamp_(min=-80), log_prob
        )
        if len(radii):
            particles = RadialParticles(**vars(particles), squared_radius=radii.square_())
        if (hard := hard > 0).any():
            for name, part in vars(self.in_torch(target[hard], n_particles, generator)[0]).items():
                getattr(particles, name)[hard] = part
        return particles, Diagnostics({"ess": particles.ess()})

    @property
    def _is_default(self) -> bool:
        return self._algorithm == "ghk" and self.tilt

    def _can_fuse(self, boxes: Observations) -> bool:
        return self._algorithm == "ghk" and not self._forward_hooks and self.is_fused(boxes)

    def _idle_settings(self, target: Target, is_recycled: bool) -> dict[str, str]:
        is_idle = target.mean.shape[1] < self.resample_from or not target.is_normal
        return {"resample_from": "this model has too few coordinates, or is not normal"} if is_idle else {}

    def is_fused(self, boxes: Target | Observations) -> bool:
        """Whether the compiled kernel takes these. It does not resample."""
        return boxes.lower.shape[1] < self.resample_from and fused.can_fuse(boxes)

    def in_torch(self, target: Target, n_particles: int, generator: torch.Generator) -> tuple[Particles, Diagnostics]:
        plan, mean = make_plan(target, self.tilt), target.mean
        n_rows, p = mean.shape
        working = plan.to(mean.dtype)
        points = mean.new_empty(n_rows, p, n_particles)
        log_weights = mean.new_empty(n_rows, n_particles)
        offset = working.loadings @ working.tilt[..., None]
        resample, radii = p >= self.resample_from and not target.family.n_radii, []
        for rows, part in _parts(working, n_particles):
            draws, its_radii, log_weights[rows] = _draw(part, n_particles, generator, resample, with_last=True)
            centre = its_radii[:, None].dividing(offset[rows]) + mean[rows, :, None]
            torch.bmm(part.loadings, its_radii[:, None].dividing(draws), out=points[rows]).add_(centre)
            radii.append(its_radii)
        log_total = log_weights.logsumexp(1)
        log_prob = log_total.double() + working.log_constant() - math.log(n_particles)
        particles = Particles(points.mT, log_weights.sub_(log_total[:, None]).clamp_(min=-80), log_prob)
        particles = radii[0].join(radii[1:], working.radius, particles)
        return particles, Diagnostics({"ess": particles.ess()})


def probability_blocks(boxes: Target | Observations) -> list[slice]:
    """The blocks of rows for `estimate_log_prob`. It keeps no particles, so only the plans set their size."""
    blocks = row_blocks(GHK(), boxes, 128)
    if not blocks or boxes.lower.device.type != "cpu":
        return blocks
    return even_slices(len(boxes), min(blocks[0].stop, 512), LANES)


def estimate_log_prob(target: Target, n_particles: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """GHK's log probabilities `[N]` without its particles, and their errors `[N]`. `n_particles` is a multiple of
    GROUPS.

    The error treats the groups as independent. They fill each other's gaps, so it overstates the standard error.
    """
    if not fused.can_fuse(target):
        return _estimate_in_torch(make_plan(target, tilt=True), n_particles, generator)
    if target.mean.shape[1] > MANY_COORDINATES and target.is_normal:
        plan = plan_of_probabilities(target, fused.FOR_PROBABILITIES) or make_plan(target, tilt=True)
        return _estimate_in_torch(plan, n_particles, generator)
    found = fused.run(fused.new_boxes(target, n_particles, generator, least_variance=fused.FOR_PROBABILITIES))
    log_prob, error, _, hard = torch.from_numpy(found.figures)
    if (hard := hard > 0).any():
        log_prob[hard], error[hard] = _estimate_in_torch(make_plan(target[hard], tilt=True), n_particles, generator)
    return log_prob, error


def _estimate_in_torch(plan: Plan, n_particles: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    log_prob, error = plan.tilt.new_empty(2, len(plan.tilt))
    far = -plan.log_constant() > LARGEST_SINGLE_LOG
    for rows, dtype in (~far, PARTICLE_DTYPE), (far, torch.float64):
        log_prob[rows], error[rows] = _estimate((plan if rows.all() else plan[rows]).to(dtype), n_particles, generator)
    return log_prob, error.hypot(_unseen(plan, log_prob, n_particles))


def _unseen(plan: Plan, log_prob: Tensor, n_particles: int) -> Tensor:
    """The error `[N]` allowed for edges so rarely crossed that no particle may have met them."""
    deviations = (1 + plan.slopes.norm(dim=2).square()).sqrt()
    outside = (cdf(plan.lower / deviations) + cdf(-plan.upper / deviations))[:, 1:]
    rare = (outside * (outside * n_particles < 4)).sum(1)
    return (rare.log() - log_prob).exp().clamp(max=1 / n_particles) / 2


def _estimate(plan: Plan, n_particles: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    n_rows, p = plan.tilt.shape
    peaks = plan.tilt.new_empty(n_rows, 1)
    groups = plan.tilt.new_empty(n_rows, GROUPS)
    for rows, part in _parts(plan, n_particles):
        _, _, log_weights = _draw(part, n_particles, generator, resample=False, with_last=False)
        peaks[rows] = log_weights.amax(1, keepdim=True)
        groups[rows] = (
            log_weights.sub_(peaks[rows]).clamp_(min=-80).exp_().view(-1, GROUPS, n_particles // GROUPS).mean(2)
        )
    peak, mean = peaks[:, 0].double(), groups.double().mean(1)
    spread = (groups - mean[:, None]).norm(dim=1) / math.sqrt(GROUPS * (GROUPS - 1))
    rounding = 2 * torch.finfo(groups.dtype).eps * (p + peak.abs() - plan.log_constant())
    return peak + mean.log() + plan.log_constant(), (spread / mean).hypot(rounding)


def _parts(plan: Plan, n_particles: int) -> Iterator[tuple[slice, Plan]]:
    n_rows, p = plan.tilt.shape
    size = max(1, block_elements(plan.tilt.device) // (min(p, MOST_CACHED_COORDINATES) * n_particles))
    for rows in slices(n_rows, size):
        yield rows, plan[rows]


def _draw(
    plan: Plan, n_particles: int, generator: torch.Generator, resample: bool, with_last: bool
) -> tuple[Tensor, Radii, Tensor]:
    """x less its tilt `[N, p, M]`, the radii, and the log weights `[N, M]` less a constant."""
    draws, radii = plan_points(plan, n_particles, generator)
    if resample or plan.two_sided:
        return draws, radii, draw_any_box(plan, draws, radii, generator if resample else None)
    log_weights, least_mass = draw_half_lines(plan, draws, radii, with_last)
    if least_mass.min() >= SMALLEST_FAST_MASS:
        return draws, radii, log_weights
    rough = (log_weights.softmax(1) * least_mass.lt_(SMALLEST_FAST_MASS)).sum(1)
    if (again := ~(rough < ROUGH_SHARE)).any():
        careful, its_radii = plan_points(plan[again], n_particles, generator)
        log_weights[again] = draw_any_box(plan[again], careful, its_radii)
        draws[again], radii[again] = careful, its_radii
    return draws, radii, log_weights
