"""Steps within a trust region on a noisy objective (Nocedal and Wright 2006, chapter 4).

A step s maximises the model  g's - s'H s / 2  for the score g and an information H, subject to s'M s <= radius^2, in
the metric M of the coordinates or of the information.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.evaluation import Evaluation
from torchprobit.inference.information import Spectrum
from torchprobit.model import Parameters

#: A difference of this many Monte Carlo standard errors is taken as real.
SIGNIFICANT = 3.0
#: In the metric, a smaller information is none.
FLAT = 1e-6
#: The share of its gain that a step may owe to noise in the information.
BENT = 1 / 6
#: A step that the bounds leave less than this share of its rise is shortened, which turns it toward the score.
LEAST_KEPT = 0.1
SHORTENING, MAX_SHORTENINGS = 0.7, 100
#: `[2, D]` each: an earlier step, and by how much the score fell along it.
Secants = Sequence[Tensor]


@dataclass(frozen=True, kw_only=True)
class Step:
    """Attributes:
    vector: `[D]`, which leads to the `parameters`.
    length, distance: in the metric, and in latent units.
    is_whole: whether it reaches the model's own maximum, inside the region and the bounds.
    is_observed: whether the model had the observed information.
    is_blurred: whether noise in that information cut it short.
    size, error: its longest coordinate and its largest Monte Carlo error, in standard errors.
    gain: the rise that the model predicts, and `noise_gain`, what noise in the score alone would predict.
    bend: its largest error from noise in the information, in standard errors.
    """

    parameters: Parameters
    vector: Tensor
    length: float
    distance: float
    is_whole: bool
    is_observed: bool
    is_blurred: bool
    size: float
    error: float
    gain: float
    noise_gain: float
    bend: float


def propose(coordinates: Coordinates, here: Evaluation, radius: float, secants: Secants = ()) -> Step:
    """The model's best step within the radius, or within less if that would change too much or rest on noise."""
    point, information, is_blurred = here.parameters, here.information, False
    spectrum = information.spectrum(partial(coordinates.whitener, point))
    for _ in range(MAX_SHORTENINGS):
        damping = spectrum.damping_for(here.score, radius)
        solve = partial(_solve, spectrum, damping.value, secants)
        parameters, vector = coordinates.stepped(point, whole := solve(here.score[:, None])[:, 0])
        rise = float(here.score @ whole)
        kept = float(here.score @ vector) / rise if rise > 0 else 1.0
        gain = rise * kept * (1 - kept * damping.curving / 2)
        # Noise in the information moves the step by this much.
        bend = solve((pushed := information.noise_times(vector))[:, None])[:, 0]
        too_bent = float(bend @ pushed) / 2 > BENT * gain
        if not too_bent and kept > LEAST_KEPT and coordinates.is_safe(point, parameters):
            break
        radius, is_blurred = damping.length * SHORTENING, is_blurred or too_bent
    se, (errors, noise_gain) = _errors(spectrum, damping.value, secants), here.step_errors(solve)
    return Step(
        parameters=parameters,
        vector=vector,
        length=damping.length * kept,
        distance=coordinates.distance(point, vector, damping.length * kept),
        is_whole=damping.value <= 2 * FLAT and vector.equal(whole),
        is_observed=here.observed is not None,
        is_blurred=is_blurred,
        size=largest(whole.abs() / se),
        error=largest(errors / se),
        bend=largest(bend.abs() / se),
        gain=gain,
        noise_gain=noise_gain,
    )


def _solve(spectrum: Spectrum, damping: float, secants: Secants, slopes: Tensor) -> Tensor:
    """The inverse information times `[D, n]`, corrected by L-BFGS (Nocedal and Wright 2006, algorithm 7.4)."""
    if not secants:
        return spectrum.solve(slopes, damping)
    *earlier, (step, fall) = secants
    along = step @ slopes / (step @ fall)
    inner = _solve(spectrum, damping, earlier, slopes - fall.outer(along))
    return inner + step.outer(along - fall @ inner / (step @ fall))


def _errors(spectrum: Spectrum, damping: float, secants: Secants) -> Tensor:
    """The roots `[D]` of the diagonal of that inverse."""
    variances = spectrum.errors(damping).square()
    for count, (step, fall) in enumerate(secants):
        solved, along = _solve(spectrum, damping, secants[:count], fall[:, None])[:, 0], step / (step @ fall)
        variances = variances + along * (step + along * (fall @ solved) - 2 * solved)
    return variances.sqrt()


def measured_gain(before: Evaluation, after: Evaluation, step: Tensor, noise_gain: float) -> tuple[float, float]:
    """The rise and its Monte Carlo error: from the two values, or from the two slopes if that is the less noisy."""
    by_values, rise = math.hypot(before.loglik_se, after.loglik_se), after.value - before.value
    by_slopes = float((torch.cat([before.noise, after.noise]) @ step).norm()) / 2
    is_long = float(before.score @ step) > 20 * by_values  # The slopes at its ends may then not tell what is between.
    if by_values <= by_slopes or is_long or is_worse(after, before):
        return rise, by_values
    # The step was chosen to suit the noise in the first slope, which therefore overstates the rise.
    return float((before.score + after.score) @ step) / 2 - noise_gain, by_slopes


def is_worse(evaluation: Evaluation, other: Evaluation) -> bool:
    """Whether it lies below the other, beyond noise and rounding."""
    noise = SIGNIFICANT * math.hypot(evaluation.loglik_se, other.loglik_se)
    return evaluation.value < other.value - noise - evaluation.rounding * (1 + abs(other.value))


def next_radius(radius: float, length: float, promise: float, gain: float, gain_se: float) -> float:
    """Less if a step clearly won under a quarter of its promise, and more if it may have won most of it."""
    if (at_best := gain + 2 * gain_se) < promise / 4:
        return length / (4 if at_best < 0 else 2)
    return max(radius, 2 * length) if at_best > promise / 2 else radius


def largest(values: Tensor) -> float:
    """Of numbers that are not negative, and that a model with nothing left to estimate has none of."""
    return float(values.max()) if values.numel() else 0.0
