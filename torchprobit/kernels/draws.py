"""A tile of GHK's draws for 16 rows at once. `samplers.ghk.draws` states the method, and `model.radius` the radius."""

from typing import Any, NamedTuple

from torchprobit.kernels.compiling import Vector, Vectors, allocating, compiled
from torchprobit.kernels.lanes import bits_of, from_bits, minimum, single, vectors, whole
from torchprobit.kernels.normal import BITS_OF_ONE, LOG_2, MANTISSA, cdf, draw_between, exp, log, quantile, uniform_of
from torchprobit.kernels.plan import LOWER, TILT, UPPER, Plan
from torchprobit.kernels.products import TILE, combine

#: The rows of `Tile.each`. The product of the probabilities is kept between 1 and 2, and its exponent in the log.
STRETCH, LOG_WEIGHT, PRODUCT, DEEPEST, WEIGHT = range(5)


class Tile(NamedTuple):
    """Attributes: `x` and `shifts` `[p, TILE]`; `each`, one figure a row; `scrambles`, the Sobol points' shifts."""

    x: Vectors
    shifts: Vectors
    each: Vectors
    scrambles: Vectors


@allocating
def new_tile(p: int) -> Tile:
    return Tile(vectors(p, TILE), vectors(p, TILE), vectors(5, TILE), vectors(1, p + 1))


@compiled
def draw_tile(
    tile: Tile,
    plan: Plan,
    p: int,
    sobol: Any,
    first: int,
    n: int,
    radial: Any,
    radius: Vector,
    two_sided: bool,
    with_last: bool,
) -> None:
    """n particles from number `first` on. The weights do not need the last coordinate to be drawn."""
    x, shifts, each, turns = tile.x, tile.shifts, tile.each, plan.turns
    for m in range(n):
        each[STRETCH, m] = each[PRODUCT, m] = single(1.0)
        each[LOG_WEIGHT, m] = each[DEEPEST, m] = single(0.0)
    if len(radial):
        _draw_radii(each, sobol[0], bits_of(tile.scrambles[0, 0]), first, n, radial, radius)
    for k in range(p):
        combine(shifts, plan.slopes, k, k + 1, x, k, n)
        tilt, lower, upper, own = turns[TILT, k], turns[LOWER, k], turns[UPPER, k], k + len(sobol) - p
        scramble, is_drawn = bits_of(tile.scrambles[0, own]), with_last or k < p - 1
        for m in range(n):
            uniform, shift = uniform_of(scramble ^ sobol[own, first + m]), shifts[k, m] + tilt
            high = upper * each[STRETCH, m] - shift
            if two_sided:
                draw, mass, high = draw_between(lower * each[STRETCH, m] - shift, high, uniform)
            else:
                mass = cdf(high)
                draw = quantile(uniform * mass) if is_drawn else mass
            product = bits_of(each[PRODUCT, m] * mass)
            each[PRODUCT, m] = from_bits((product & MANTISSA) | BITS_OF_ONE)
            each[LOG_WEIGHT, m] += single((product >> 23) - whole(127)) * LOG_2 - tilt * draw
            each[DEEPEST, m] = minimum(high, each[DEEPEST, m])
            x[k, m] = draw + tilt
    for m in range(n):
        each[LOG_WEIGHT, m] += log(each[PRODUCT, m])


@compiled
def _draw_radii(each: Vectors, sobol: Any, scramble: Vector, first: int, n: int, radial: Any, radius: Vector) -> None:
    half, left, right, offset, peak = radial[0] / 2, radial[1], radial[2], radial[3], radial[4]
    for m in range(n):
        below = uniform_of(scramble ^ sobol[first + m])
        log_stretch = left * log(below) - right * log(1.0 - below) + offset
        log_square = 2.0 * (log_stretch + log(radius))
        each[STRETCH, m] = exp(log_stretch)
        each[LOG_WEIGHT, m] = (
            half * (log_square + 1.0 - exp(log_square)) + peak + log(left / below + right / (1.0 - below))
        )
