"""Steps within a trust region on a noisy objective (Nocedal and Wright 2006, chapter 4).

A step s maximises the model  g's - s'H s / 2  for the score g and an information H, subject to s'M s <= radius^2. The
metric M counts the movement of the means and thresholds in latent units, that of each gap between thresholds as a share
of the gap, and that of sigma as a share of sigma in every direction. So the region narrows as sigma nears singularity.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchprobit.inference.evaluation import Evaluation
from torchprobit.model import Parameters
from torchprobit.model.model import Model

#: Along no direction may the latent variance, nor may a gap between thresholds, change by a larger factor in a step.
LARGEST_CHANGE = 2.5
#: A difference of this many Monte Carlo standard errors is taken as real.
SIGNIFICANT = 3.0
#: In the metric, a smaller information is none.
FLAT = 1e-6
#: The share of its gain that a step may owe to noise in the information.
BENT = 1 / 6
SHORTENING, MAX_SHORTENINGS = 0.7, 100


@dataclass(frozen=True, kw_only=True)
class Step:
    """Attributes:
    length: in the metric.
    is_whole: whether it reaches the model's own maximum, inside the region.
    is_observed: whether the model had the observed information.
    is_blurred: whether noise in that information cut it short.
    size, error: its longest coordinate and its largest Monte Carlo error, in standard errors.
    gain: the rise that the model predicts, and `noise_gain`, what noise in the score alone would predict.
    bend: its largest error from noise in the information, in standard errors.
    """

    parameters: Parameters
    length: float
    is_whole: bool
    is_observed: bool
    is_blurred: bool
    size: float
    error: float
    gain: float
    noise_gain: float
    bend: float


def propose(model: Model, here: Evaluation, radius: float) -> Step:
    """The model's best step within the radius, or within less if that would change too much or rest on noise."""
    space, information = model.space, here.outer_product if here.observed is None else here.observed
    whitener = whiten(model, here.parameters)
    values, vectors = torch.linalg.eigh(whitener.T @ information @ whitener)
    axes = whitener @ vectors
    curvatures, slopes = values.cpu().numpy(), (here.score @ axes).cpu().numpy()
    noise = torch.zeros_like(information) if here.observed_noise is None else here.observed_noise
    noise, is_blurred = axes.T @ noise @ axes, False
    for _ in range(MAX_SHORTENINGS):
        damping = _damping(curvatures, slopes, radius)
        along = values.new_tensor(slopes / (curvatures + damping))
        parameters, length = space.unpack(space.pack(here.parameters) + axes @ along), float(along.norm())
        gain = float(along @ (along * (values / 2 + damping)))
        # Noise in the information moves the step by this much, along the axes.
        bend = noise @ along / (values + damping)
        too_bent = float(bend @ (bend * (values + damping))) / 2 > BENT * gain
        if not too_bent and is_safe(model, here.parameters, parameters):
            break
        radius, is_blurred = length * SHORTENING, is_blurred or too_bent
    covariance = (axes / (values + damping)) @ axes.T
    se = covariance.diagonal().sqrt()
    return Step(
        parameters=parameters,
        length=length,
        is_whole=damping <= 2 * FLAT,
        is_observed=information is here.observed,
        is_blurred=is_blurred,
        size=largest((axes @ along).abs() / se),
        error=largest(here.errors(covariance) / se),
        bend=largest((axes @ bend).abs() / se),
        gain=gain,
        noise_gain=float(((here.noise @ covariance) * here.noise).sum() / 2),
    )


def measured_gain(model: Model, before: Evaluation, after: Evaluation, noise_gain: float) -> tuple[float, float]:
    """The rise and its Monte Carlo error: from the two values, or from the two slopes if that is the less noisy."""
    step = model.space.pack(after.parameters) - model.space.pack(before.parameters)
    by_values = math.hypot(before.loglik_se, after.loglik_se)
    by_slopes = float((torch.cat([before.noise, after.noise]) @ step).norm()) / 2
    if by_values <= by_slopes or is_worse(after, before.value, before.loglik_se):
        return after.value - before.value, by_values
    # The step was chosen to suit the noise in the first slope, which therefore overstates the rise.
    return float((before.score + after.score) @ step) / 2 - noise_gain, by_slopes


def is_worse(evaluation: Evaluation, value: float, value_se: float) -> bool:
    """Whether it lies below a value, beyond noise and rounding."""
    rounding = 1e-12 if evaluation.is_exact else 1e-7
    allowed = SIGNIFICANT * math.hypot(evaluation.loglik_se, value_se) + rounding * (1 + abs(value))
    return evaluation.value < value - allowed


def next_radius(radius: float, step: Step, gain: float, gain_se: float) -> float:
    """Less if the step clearly won under a quarter of its promise, and more if it may have won most of it."""
    promise, at_best = step.gain - 2 * step.noise_gain, gain + 2 * gain_se
    if at_best < promise / 4:
        return step.length / (4 if at_best < 0 else 2)
    return max(radius, 2 * step.length) if at_best > promise / 2 else radius


def is_safe(model: Model, old: Parameters, new: Parameters) -> bool:
    """Whether sigma and the gaps between thresholds change by less than LARGEST_CHANGE."""
    whitener = torch.linalg.cholesky(old.sigma).inverse()
    change = torch.linalg.eigvalsh(whitener @ new.sigma @ whitener.T)
    change = torch.cat([change, model.response.gaps(new.cuts()) / model.response.gaps(old.cuts())])
    return bool(change.min() > 1 / LARGEST_CHANGE and change.max() < LARGEST_CHANGE)


def whiten(model: Model, point: Parameters) -> Tensor:
    """W `[D, D]` with W'M W = I for the metric M at this point."""
    space, precision, k = model.space, point.sigma.inverse(), len(point.beta)
    by_location = torch.eye(space.n_coefficients, dtype=precision.dtype, device=precision.device)
    shares = model.response.gaps(by_location[k:, k:]) / model.response.gaps(point.cuts())
    by_location[k:, k:] += shares @ shares.T
    metric = space.chain_information(torch.block_diag(by_location, 2 * space.kronecker(precision, precision)), point)
    values, vectors = torch.linalg.eigh(metric[space.n_coefficients :, space.n_coefficients :])
    by_sigma = vectors * values.clamp(min=1e-15 * largest(values)).rsqrt()
    return torch.block_diag(torch.linalg.cholesky(by_location).inverse().T, by_sigma)


def largest(values: Tensor) -> float:
    """Of numbers that are not negative, and that a model with nothing left to estimate has none of."""
    return float(values.max()) if values.numel() else 0.0


def _damping(curvatures: np.ndarray, slopes: np.ndarray, radius: float) -> float:
    """The least multiple of the metric that, added to the information, gives a step within the radius."""
    lowest = curvatures.min(initial=np.inf)
    damping = 0.0 if lowest > FLAT * 1e-6 else FLAT * 1e-6 - lowest * (1 + 1e-9)

    # The inverse of the step's length is nearly linear in the damping, and Newton's method on it never overshoots.
    for _ in range(MAX_SHORTENINGS):
        step = slopes / (curvatures + damping)
        if (length := np.linalg.norm(step)) <= radius * (1 + 1e-3):
            break
        damping += (length / radius - 1) * length**2 / (step**2 / (curvatures + damping)).sum()
    return float(damping)
