"""How many particles a pass needs."""

import math

from torchprobit.inference.evaluation import Evaluation
from torchprobit.inference.information import NEARBY
from torchprobit.model.model import Model
from torchprobit.training.trust_region import SIGNIFICANT, Step, largest

FIRST_PARTICLES = 32
#: The error falls about as this power of the particles: between Monte Carlo's 1/2 and quasi-Monte Carlo's 1.
ERROR_RATE = 0.8
#: In standard errors. After a longer step, another pass must show where it led.
LONGEST_LAST_STEP = 0.25
#: The last pass aims at this share of the error that is allowed, since a narrow miss would cost another.
AIM = 0.9
#: An error that few particles measured is itself uncertain, so the count grows by no larger factor at a time.
LARGEST_GROWTH = 8
#: A whole Newton step leaves about this share of its length, or less; this if it had the scores' outer product for its
#: information; and this if its information was overstated, or was taken some way off.
LEFT_BY_A_STEP, LEFT_BY_A_ROUGH_STEP, LEFT_BY_A_SHORT_STEP = 0.1, 0.3, 0.5


def particles_for(wanted: float, error: float, n_particles: int, most: int, fewest: int = FIRST_PARTICLES) -> int:
    """The count that should bring to `wanted` the `error` that `n_particles` gave, changed by a power of 2."""
    doublings = math.ceil(math.log2(min(max(error / wanted, 1e-9), 1e9)) / ERROR_RATE)
    return int(min(most, max(fewest, n_particles * min(LARGEST_GROWTH, 2.0**doublings))))


def left_by(step: Step, here: Evaluation) -> float:
    """How far from the maximum it ends if it is whole, in standard errors."""
    is_inexact = here.information.is_overstated or here.moved > NEARBY
    return step.size * (LEFT_BY_A_SHORT_STEP if is_inexact else LEFT_BY_A_STEP)


def change_of_errors(model: Model, here: Evaluation, step: Step) -> float:
    """About the share by which standard errors at the step's end differ from those that the information gives.

    They change by up to half of a move of sigma, by a quarter of that of any row's mean, and by half of any move that
    is counted in standard errors.
    """
    means = model.observations.design.means(step.parameters.beta - here.parameters.beta)
    farthest = max(model.observations.shards.everyones(largest(means.abs())))
    return here.moved / 2 + min(step.size / 2, max(step.distance / 2, farthest / 4))


def error_after(model: Model, here: Evaluation, step: Step) -> float:
    """Of the estimates after a whole step, in standard errors: from noise, or from the change in the information."""
    left = left_by(step, here)
    if step.size < LONGEST_LAST_STEP and not (here.information.is_overstated or here.moved > NEARBY):
        left = min(left, 2 * step.size * change_of_errors(model, here, step))
    return max(step.error, step.bend, left)


def next_error(model: Model, here: Evaluation, step: Step, precision: float) -> tuple[float, bool]:
    """The noise that the score may have after this step, and whether that pass is likely to be the last.

    It is if its own step will leave no more than the `precision`. Until then, its noise need only let the next be so.
    """
    left, is_overstated = left_by(step, here), here.information.is_overstated
    longest = precision / (LEFT_BY_A_SHORT_STEP if is_overstated else LEFT_BY_A_STEP)
    likely = (left if step.is_observed else max(left, step.size * LEFT_BY_A_ROUGH_STEP)) + 2 * step.error
    # In a large table even a longer step changes the information too little to leave anything.
    is_slight = not is_overstated and likely * change_of_errors(model, here, step) <= precision * step.size
    if step.is_whole and likely <= max(longest, LONGEST_LAST_STEP * is_slight):
        return precision * AIM, True
    return max(precision, left if is_overstated else left / 2, longest / 3), False


def after_step(
    step: Step, wanted: float, small_gain: float, counts: tuple[int, int], most: tuple[int, int]
) -> tuple[int, int]:
    """The next particles for the score, and how many of them are for the information. Neither count ever falls.

    After a whole step the score's noise should be no more than is `wanted`. After one that was cut short,
    a count doubles if its noise took much of the gain.
    """
    n_particles, for_information = counts
    if step.is_whole:
        n_particles = max(n_particles, particles_for(wanted, step.error, n_particles, most[0]))
    elif SIGNIFICANT * step.noise_gain > step.gain:
        n_particles *= 2
    if step.is_blurred and step.gain - 2 * step.noise_gain < small_gain:
        for_information = min(2 * for_information, *most)
    return min(max(n_particles, for_information), most[0]), for_information
