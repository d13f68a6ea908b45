"""How many particles a pass needs."""

import math

from torchprobit.inference.evaluation import Evaluation
from torchprobit.inference.information import NEARBY
from torchprobit.model.model import Model
from torchprobit.training.trust_region import SIGNIFICANT, Step, largest

#: The particles of a first pass: two sets of lanes, one for each half. Far from the maximum, few are enough.
FIRST_PARTICLES = 32
#: The error falls about as this power of the particles: between Monte Carlo's 1/2 and quasi-Monte Carlo's 1.
ERROR_RATE = 0.8
#: After a step longer than this many standard errors, another pass must show where it led.
LONGEST_LAST_STEP = 0.25
#: The last pass aims at this share of the error that is allowed, since a narrow miss would cost another.
AIM = 0.9
#: An error that few particles measured is itself uncertain, so the count grows by no larger factor at a time.
LARGEST_GROWTH = 8
#: A full Newton step leaves about this share of its length to go, or less.
LEFT_BY_A_STEP = 0.1
#: The same if it used the scores' outer product for its information.
LEFT_BY_A_ROUGH_STEP = 0.3
#: The same if its information was overstated, or was taken some way off.
LEFT_BY_A_SHORT_STEP = 0.5


def particles_for(wanted: float, error: float, n_particles: int, most: int, fewest: int = FIRST_PARTICLES) -> int:
    """The particles that should bring an `error` made with `n_particles` down to `wanted`. They change by a power of
    2.
    """
    doublings = math.ceil(math.log2(min(max(error / wanted, 1e-9), 1e9)) / ERROR_RATE)
    return int(min(most, max(fewest, n_particles * min(LARGEST_GROWTH, 2.0**doublings))))


def left_by(step: Step, current: Evaluation) -> float:
    """How far from the maximum a full step ends, in standard errors."""
    is_inexact = current.information.is_overstated or current.moved > NEARBY
    return step.size * (LEFT_BY_A_SHORT_STEP if is_inexact else LEFT_BY_A_STEP)


def change_of_errors(model: Model, current: Evaluation, step: Step) -> float:
    """About the share by which standard errors at the step's end differ from those that the information gives.

    They change by up to half of a move of sigma, by a quarter of that of any row's mean, and by half of any move that
    is counted in standard errors.
    """
    means = model.observations.design.means(step.parameters.beta - current.parameters.beta)
    farthest = max(model.observations.shards.all_gather(largest(means.abs())))
    return current.moved / 2 + min(step.size / 2, max(step.distance / 2, farthest / 4))


def error_after(model: Model, current: Evaluation, step: Step) -> float:
    """The error of the estimates after a full step, in standard errors: from noise, or from a change in the
    information.
    """
    left = left_by(step, current)
    if step.size < LONGEST_LAST_STEP and not (current.information.is_overstated or current.moved > NEARBY):
        left = min(left, 2 * step.size * change_of_errors(model, current, step))
    return max(step.error, step.information_error, left)


def next_error(model: Model, current: Evaluation, step: Step, precision: float) -> tuple[float, bool]:
    """The noise that the score may have after this step, and whether that pass is likely to be the last.

    It is the last if the step after it will leave no more than `precision`. Before that, a pass only needs enough
    particles for the following one to be the last.
    """
    left = left_by(step, current)
    is_overstated = current.information.is_overstated
    longest = precision / (LEFT_BY_A_SHORT_STEP if is_overstated else LEFT_BY_A_STEP)
    likely = (left if step.is_observed else max(left, step.size * LEFT_BY_A_ROUGH_STEP)) + 2 * step.error
    # In a large table even a longer step changes the information too little to leave anything.
    is_slight = not is_overstated and likely * change_of_errors(model, current, step) <= precision * step.size
    if step.is_full and likely <= max(longest, LONGEST_LAST_STEP * is_slight):
        return precision * AIM, True
    return max(precision, left if is_overstated else left / 2, longest / 3), False


def after_step(
    step: Step, wanted: float, small_gain: float, counts: tuple[int, int], most: tuple[int, int]
) -> tuple[int, int]:
    """The next particles for the score, and how many of them are for the information. Neither count ever falls.

    After a full step the score's noise should be no more than is `wanted`. After one that was cut short, a count
    doubles if its noise took much of the gain.
    """
    n_particles, for_information = counts
    if step.is_full:
        n_particles = max(n_particles, particles_for(wanted, step.error, n_particles, most[0]))
    elif SIGNIFICANT * step.noise_gain > step.gain:
        n_particles *= 2
    if step.is_noise_limited and step.gain - 2 * step.noise_gain < small_gain:
        for_information = min(2 * for_information, *most)
    return min(max(n_particles, for_information), most[0]), for_information
