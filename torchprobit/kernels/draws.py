"""A tile of GHK's draws for 16 rows at once. `samplers.ghk.draws` states the method, and `model.radius` the radius."""

from typing import Any, NamedTuple

from torchprobit.kernels.arguments import Boxes
from torchprobit.kernels.compiling import Vector, Vectors, allocating, compiled, inlined
from torchprobit.kernels.lanes import bits_of, from_bits, maximum, minimum, single, take, vectors, where, whole
from torchprobit.kernels.normal import (
    BITS_OF_ONE,
    LOG_2,
    MANTISSA,
    REACH,
    cdf_and_density,
    exp,
    log,
    quantile_from,
    tail_depth,
    uniform_of,
)
from torchprobit.kernels.plan import LOWER, TILT, UPPER, Plan
from torchprobit.kernels.products import TILE, combine_row, padded

#: A row is hard if a log weight is further than this from the reference. float32 then still holds the squared weights.
LARGEST_LOG = 30.0
#: The rows of `Tile.each`. The product of the probabilities is kept between 1 and 2, and its exponent in the log.
STRETCH, LOG_WEIGHT, PRODUCT, DEEPEST, WEIGHT, SHIFT, LEVEL, DEPTH, SIDE = range(9)


class Tile(NamedTuple):
    """The working arrays for one tile of particles.

    Attributes:
        x: `[p, TILE]`, the draws.
        hazards: `[2 p, TILE]`, the slopes of each log mass by the upper edges, and then by the lower ones.
        follows: the slopes of each draw by the same edges. They lack a division by the density until `sweep_back`.
        each: the figures of each particle, one to a row.
        scrambles: the shifts of the Sobol points.
    """

    x: Vectors
    hazards: Vectors
    follows: Vectors
    each: Vectors
    scrambles: Vectors


@allocating
def new_tile(p: int) -> Tile:
    return Tile(vectors(p, TILE), vectors(2 * p, TILE), vectors(2 * p, TILE), vectors(9, TILE), vectors(1, p + 1))


@compiled
def load_scrambles(tile: Tile, boxes: Boxes, rows: Vector) -> None:
    for k in range(len(boxes.sobol)):
        tile.scrambles[0, k] = from_bits(take(boxes.scrambles, rows * len(boxes.sobol) + k))


@compiled
def weigh(tile: Tile, used: int, unit: Vector, is_first: bool) -> tuple[Vector, Vector]:
    """Turn the log weights into weights, relative to the first tile's largest. Returns that reference and their sum."""
    each, mass = tile.each, single(0.0)
    for m in range(used if is_first else 0):
        unit = maximum(each[LOG_WEIGHT, m], unit) if m else each[LOG_WEIGHT, m]
    for m in range(padded(used)):
        weight = exp(minimum(maximum(each[LOG_WEIGHT, m] - unit, -LARGEST_LOG), LARGEST_LOG))
        each[WEIGHT, m] = weight if m < used else single(0.0)
        mass += each[WEIGHT, m]
    return unit, mass


@compiled
def draw_tile(tile: Tile, plan: Plan, boxes: Boxes, first: int, n: int, radius: Vector, with_last: bool) -> None:
    """Draw n particles from number `first` on. The weights do not need the last coordinate to be drawn.

    A CPU overlaps the rounds of a short loop but not those of a long one, so each coordinate takes three loops.
    """
    x = tile.x
    each = tile.each
    p = boxes.lower.shape[1]
    sobol = boxes.sobol
    radial = boxes.radial
    two_sided = boxes.two_sided
    for m in range(n):
        each[STRETCH, m] = each[PRODUCT, m] = single(1.0)
        each[LOG_WEIGHT, m] = each[DEEPEST, m] = single(0.0)
    if len(radial):
        _draw_radii(each, sobol[0], bits_of(tile.scrambles[0, 0]), first, n, radial, radius)
    for k in range(p):
        combine_row(each, SHIFT, plan.slopes, k, x, 0, k, n)
        dimension, tilt = k + len(sobol) - p, plan.turns[TILT, k]
        if two_sided:
            _take_intervals(tile, plan, k, p, sobol[dimension, first:], bits_of(tile.scrambles[0, dimension]), n)
        else:
            _take_half_lines(tile, plan, k, sobol[dimension, first:], bits_of(tile.scrambles[0, dimension]), n)
        if k == p - 1 and not with_last:
            break
        for m in range(n):
            each[DEPTH, m] = tail_depth(each[LEVEL, m])
        for m in range(n):
            draw = quantile_from(each[LEVEL, m], each[DEPTH, m])
            draw = draw * each[SIDE, m] if two_sided else draw
            each[LOG_WEIGHT, m] -= tilt * draw
            x[k, m] = draw + tilt
    for m in range(n):
        each[LOG_WEIGHT, m] += log(each[PRODUCT, m])


@inlined
def _take_half_lines(tile: Tile, plan: Plan, k: int, sobol: Any, scramble: Vector, n: int) -> None:
    """Multiply in each particle's conditional probability, and set the LEVEL whose quantile is its draw."""
    each, tilt, upper = tile.each, plan.turns[TILT, k], plan.turns[UPPER, k]
    for m in range(n):
        high = upper * each[STRETCH, m] - (each[SHIFT, m] + tilt)
        uniform = uniform_of(scramble ^ sobol[m])
        mass, density = cdf_and_density(high)
        each[LEVEL, m], tile.hazards[k, m], tile.follows[k, m] = uniform * mass, density / mass, density * uniform
        _take_in(each, m, mass, high)


@inlined
def _take_intervals(tile: Tile, plan: Plan, k: int, p: int, sobol: Any, scramble: Vector, n: int) -> None:
    """As `_take_half_lines`, between two edges. An interval mostly above zero is mirrored into the more precise lower
    tail.
    """
    each, turns = tile.each, plan.turns
    for m in range(n):
        shift = each[SHIFT, m] + turns[TILT, k]
        uniform = uniform_of(scramble ^ sobol[m])
        lower, upper = turns[LOWER, k] * each[STRETCH, m] - shift, turns[UPPER, k] * each[STRETCH, m] - shift
        mirrored = lower + upper > 0.0
        low, high = where(mirrored, -upper, lower), where(mirrored, -lower, upper)
        below, at_low = cdf_and_density(low)
        up_to, at_high = cdf_and_density(high)
        below, at_low = where(low < -REACH, 0.0, below), where(low < -REACH, 0.0, at_low)
        mass = maximum(up_to - below, 1e-30)
        each[LEVEL, m] = below + mass * where(mirrored, 1.0 - uniform, uniform)
        each[SIDE, m] = where(mirrored, -1.0, 1.0)
        at_lower, at_upper = where(mirrored, at_high, at_low), where(mirrored, at_low, at_high)
        tile.hazards[k, m], tile.hazards[p + k, m] = at_upper / mass, -at_lower / mass
        tile.follows[k, m], tile.follows[p + k, m] = at_upper * uniform, at_lower * (1.0 - uniform)
        _take_in(each, m, mass, where(low < -REACH, high - 1.0, high))


@inlined
def _take_in(each: Vectors, m: int, mass: Vector, nearer_edge: Vector) -> None:
    product = bits_of(each[PRODUCT, m] * mass)
    each[PRODUCT, m] = from_bits((product & MANTISSA) | BITS_OF_ONE)
    each[LOG_WEIGHT, m] += single((product >> 23) - whole(127)) * LOG_2
    each[DEEPEST, m] = minimum(nearer_edge, each[DEEPEST, m])


@compiled
def _draw_radii(each: Vectors, sobol: Any, scramble: Vector, first: int, n: int, radial: Any, radius: Vector) -> None:
    half = radial[0] / 2
    left = radial[1]
    right = radial[2]
    offset = radial[3]
    peak = radial[4]
    for m in range(n):
        below = uniform_of(scramble ^ sobol[first + m])
        log_stretch = left * log(below) - right * log(1.0 - below) + offset
        log_square = 2.0 * (log_stretch + log(radius))
        each[STRETCH, m] = exp(log_stretch)
        each[LOG_WEIGHT, m] = (
            half * (log_square + 1.0 - exp(log_square)) + peak + log(left / below + right / (1.0 - below))
        )
