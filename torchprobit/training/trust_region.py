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
#: Relative to the metric, an information below this counts as zero.
FLAT = 1e-6
#: A step is shortened if noise in the information accounts for more than this share of its predicted gain.
MOST_NOISE_SHARE = 1 / 6
#: If the bounds cut a step's rise to less than this share, it is shortened, which turns it toward the score.
LEAST_KEPT = 0.1
#: Each shortening multiplies the radius by this.
SHORTENING = 0.7
#: A guard: this many shortenings leave 3e-16 of a step.
MAX_SHORTENINGS = 100
#: `[2, D]` each: an earlier step, and by how much the score fell along it.
Secants = Sequence[Tensor]


@dataclass(frozen=True, kw_only=True)
class Step:
    """A proposed step.

    Attributes:
        vector: `[D]`, which leads to the `parameters`.
        length, distance: its length in the metric, and in latent units.
        is_full: whether it reaches the maximum of the quadratic model, inside the region and the bounds.
        is_observed: whether that model had the observed information.
        is_noise_limited: whether it was shortened because of noise in the information.
        size, error: its longest coordinate, and its largest error from noise in the score, in standard errors.
        gain, noise_gain: the rise that the model predicts, and the rise that noise in the score alone would predict.
        information_error: its largest error from noise in the information, in standard errors.
    """

    parameters: Parameters
    vector: Tensor
    length: float
    distance: float
    is_full: bool
    is_observed: bool
    is_noise_limited: bool
    size: float
    error: float
    gain: float
    noise_gain: float
    information_error: float


def propose(coordinates: Coordinates, current: Evaluation, radius: float, secants: Secants = ()) -> Step:
    """The best step within the radius. It is shortened if it would change sigma too much, or depend too much on
    noise.
    """
    point, information, is_noise_limited = current.parameters, current.information, False
    spectrum = information.spectrum(partial(coordinates.whitener, point))
    for _ in range(MAX_SHORTENINGS):
        damping = spectrum.damping_for(current.score, radius)
        solve = partial(_solve, spectrum, damping.value, secants)
        unbounded = solve(current.score[:, None])[:, 0]
        parameters, vector = coordinates.stepped(point, unbounded)
        rise = float(current.score @ unbounded)
        kept = float(current.score @ vector) / rise if rise > 0 else 1.0
        gain = rise * kept * (1 - kept * damping.curving / 2)
        noise = information.noise_times(vector)
        # Noise in the information moves the step by this much.
        disturbance = solve(noise[:, None])[:, 0]
        is_noisy = float(disturbance @ noise) / 2 > MOST_NOISE_SHARE * gain
        if not is_noisy and kept > LEAST_KEPT and coordinates.is_safe(point, parameters):
            break
        radius, is_noise_limited = damping.length * SHORTENING, is_noise_limited or is_noisy
    se = _errors(spectrum, damping.value, secants)
    errors, noise_gain = current.step_errors(solve)
    return Step(
        parameters=parameters,
        vector=vector,
        length=damping.length * kept,
        distance=coordinates.distance(point, vector, damping.length * kept),
        is_full=damping.value <= 2 * FLAT and vector.equal(unbounded),
        is_observed=current.observed is not None,
        is_noise_limited=is_noise_limited,
        size=largest(unbounded.abs() / se),
        error=largest(errors / se),
        information_error=largest(disturbance.abs() / se),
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
    """The square roots `[D]` of the diagonal of the inverse that `_solve` applies."""
    variances = spectrum.errors(damping).square()
    for count, (step, fall) in enumerate(secants):
        solved = _solve(spectrum, damping, secants[:count], fall[:, None])[:, 0]
        along = step / (step @ fall)
        variances = variances + along * (step + along * (fall @ solved) - 2 * solved)
    return variances.sqrt()


def measured_gain(before: Evaluation, after: Evaluation, step: Tensor, noise_gain: float) -> tuple[float, float]:
    """The rise and its Monte Carlo error: from the two values, or from the two slopes if that is the less noisy."""
    by_values = math.hypot(before.loglik_se, after.loglik_se)
    rise = after.value - before.value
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


def next_radius(radius: float, length: float, predicted: float, gain: float, gain_se: float) -> float:
    """The next trust radius. It shrinks if a step clearly gained under a quarter of its prediction, and grows if it may
    have gained over half.
    """
    if (at_best := gain + 2 * gain_se) < predicted / 4:
        return length / (4 if at_best < 0 else 2)
    return max(radius, 2 * length) if at_best > predicted / 2 else radius


def largest(values: Tensor) -> float:
    """The largest of some non-negative numbers, or 0 if there are none, as in a model with nothing left to estimate."""
    return float(values.max()) if values.numel() else 0.0
