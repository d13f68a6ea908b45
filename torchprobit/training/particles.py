"""How many particles a pass needs."""

import math

from torchprobit.inference.evaluation import Evaluation
from torchprobit.training.trust_region import SIGNIFICANT, Step

FIRST_PARTICLES = 32
#: The error falls about as this power of the particles: between Monte Carlo's 1/2 and quasi-Monte Carlo's 1.
ERROR_RATE = 0.8
#: An error that few particles measured is itself uncertain, so the count grows by no larger factor at a time.
LARGEST_GROWTH = 8
#: A whole Newton step leaves about this share of its length, or less; and this if its information was overstated.
LEFT_BY_A_STEP, LEFT_BY_A_SHORT_STEP = 0.1, 0.5
#: The information's noise averages out over rows, so it takes no more particles than this in all.
INFORMATION_PARTICLES = 2**22


def particles_for(wanted: float, error: float, n_particles: int, most: int) -> int:
    """The count that should bring to `wanted` the `error` that `n_particles` gave, changed by a power of 2."""
    doublings = math.ceil(math.log2(min(max(error / wanted, 1e-9), 1e9)) / ERROR_RATE)
    return int(min(most, max(FIRST_PARTICLES, n_particles * min(LARGEST_GROWTH, 2.0**doublings))))


def left_by(step: Step, here: Evaluation) -> float:
    """How far from the maximum it ends if it is whole, in standard errors."""
    return step.size * (LEFT_BY_A_SHORT_STEP if here.information.is_overstated else LEFT_BY_A_STEP)


def most_for_information(n_rows: int) -> int:
    return 2 ** int(math.log2(max(FIRST_PARTICLES, INFORMATION_PARTICLES // n_rows)))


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
