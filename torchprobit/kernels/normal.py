"""The normal's functions on vectors in single precision, to about 1e-6 and without a branch.

A call to the C library would take one number at a time. The polynomials are minimax fits, lowest power first.
"""

import math

from torchprobit.kernels.compiling import Vector, inlined
from torchprobit.kernels.lanes import bits_of, from_bits, maximum, minimum, single, sqrt, where

#: float32 holds a tail probability, and a uniform share of it, out to this many standard deviations.
REACH = 11.0
DENSITY_AT_ZERO = 1 / math.sqrt(math.tau)
BITS_OF_ONE, BITS_OF_ROOT_HALF, MANTISSA = 0x3F800000, 0x3F3504F3, 0x7FFFFF
#: Adding this leaves a number's nearest whole one in the last bits.
ROUNDER = 1.5 * 2**23
LOG_2 = math.log(2)
#: 2^x on [-1/2, 1/2].
POWER_OF_2 = 1.0000001, 0.69314694, 0.2402212, 0.055507135, 0.009675542, 0.0013276453
#: log(1 + x) / x on [-0.29, 0.41].
LOG = 0.9999998, -0.5000067, 0.3333618, -0.24959339, 0.19873068, -0.17333543, 0.16419858, -0.10101843
#: Phi(-t) exp(t^2 / 2) / y, in y = 4 / (4 + t).
TAIL = 0.09973565, 0.099722296, 0.0938837, 0.07691826, 0.08503663, -0.0169935, 0.11389379, -0.05651257, 0.0043153777
#: s + Phi^-1(exp(-s^2 / 2)), in 2 / (2 + s).
QUANTILE = 0.017589377, 2.2452285, -4.2421627, 16.152565, -40.347794, 70.50747, -77.54795, 48.492767, -12.553454


@inlined
def _polynomial(x: Vector, coefficients: tuple[float, ...]) -> Vector:
    """Its even and odd powers are summed apart, so that neither waits for the other."""
    last, square = len(coefficients) - 1, x * x
    with_last = single(coefficients[last])
    others = single(coefficients[last - 1])
    for power in range(last - 2, -1, -2):
        with_last = with_last * square + coefficients[power]
    for power in range(last - 3, -1, -2):
        others = others * square + coefficients[power]
    return with_last * x + others if last % 2 else others * x + with_last


@inlined
def exp(x: Vector) -> Vector:
    """For x up to 85. It never falls to a denormal number, on which some CPUs are slow."""
    power = maximum(x, -70.0) * (1 / LOG_2)
    rounded = power + ROUNDER
    return from_bits(bits_of(_polynomial(power - (rounded - ROUNDER), POWER_OF_2)) + (bits_of(rounded) << 23))


@inlined
def log(x: Vector) -> Vector:
    shifted = bits_of(x) + (BITS_OF_ONE - BITS_OF_ROOT_HALF)
    rest = from_bits((shifted & MANTISSA) + BITS_OF_ROOT_HALF) - 1.0
    return single((shifted >> 23) - 127) * LOG_2 + rest * _polynomial(rest, LOG)


@inlined
def uniform_of(bits: Vector) -> Vector:
    """Inside (0, 1), from 23 random bits below those of the number 1."""
    return from_bits(bits) - (1 - 2.0**-24)


@inlined
def _scaled_tail(t: Vector) -> Vector:
    y = 4.0 / (4.0 + t)
    return y * _polynomial(y, TAIL)


@inlined
def cdf(x: Vector) -> Vector:
    return cdf_and_density(x)[0]


@inlined
def cdf_and_density(x: Vector) -> tuple[Vector, Vector]:
    """Far above zero the density is none at all, as at an infinite edge."""
    size = minimum(abs(x), REACH)
    kernel = exp(size * size * -0.5)
    tail = kernel * _scaled_tail(size)
    return where(x < 0.0, tail, 1.0 - tail), where(x > REACH, 0.0, kernel * DENSITY_AT_ZERO)


@inlined
def quantile(probability: Vector) -> Vector:
    return quantile_from(probability, tail_depth(probability))


@inlined
def tail_depth(probability: Vector) -> Vector:
    """The s for which the smaller tail is exp(-s^2 / 2)."""
    return sqrt(-2.0 * log(maximum(minimum(probability, 1.0 - probability), 1e-37)))


@inlined
def quantile_from(probability: Vector, depth: Vector) -> Vector:
    below = _polynomial(2.0 / (2.0 + depth), QUANTILE) - depth
    return where(probability < 0.5, below, -below)


@inlined
def draw_between(lower: Vector, upper: Vector, uniform: Vector) -> tuple[Vector, Vector, Vector]:
    """A truncated draw, the interval's probability, and the nearer edge, below -REACH if neither can be trusted."""
    mirrored = lower + upper > 0.0
    low, high = where(mirrored, -upper, lower), where(mirrored, -lower, upper)
    below = where(low < -REACH, 0.0, cdf(low))
    mass = maximum(cdf(high) - below, 1e-30)
    draw = minimum(quantile(below + mass * where(mirrored, 1.0 - uniform, uniform)), maximum(high, -REACH))
    return where(mirrored, -draw, draw), mass, where(low < -REACH, high - 1.0, high)


@inlined
def half_line(upper: Vector) -> tuple[Vector, Vector, Vector]:
    """For a half line: an exponent and a factor whose product exp(exponent) factor is its probability, and its
    hazard.
    """
    size = abs(upper)
    exponent, tail = size * size * -0.5, _scaled_tail(size)
    density = exp(maximum(exponent, -25.0))
    mass = where(upper < 0.0, tail, 1.0 - density * tail)
    return where(upper < 0.0, exponent, 0.0), mass, DENSITY_AT_ZERO * where(upper < 0.0, 1.0, density) / mass


@inlined
def interval(lower: Vector, upper: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """As `half_line`, with a hazard for each edge. Densities are taken relative to that at the interval's mode."""
    mirrored = lower + upper > 0.0
    low, high = where(mirrored, -upper, lower), where(mirrored, -lower, upper)
    likeliest = minimum(high, 0.0)
    at_low = exp(maximum((likeliest - low) * (likeliest + low) * 0.5, -25.0))
    at_high = exp(maximum((likeliest - high) * (likeliest + high) * 0.5, -25.0))
    tail = at_high * _scaled_tail(abs(high))
    mass = maximum(where(high < 0.0, tail, 1.0 - tail) - at_low * _scaled_tail(abs(low)), 1e-8)
    at_low, at_high = at_low * (DENSITY_AT_ZERO / mass), at_high * (DENSITY_AT_ZERO / mass)
    return likeliest * likeliest * -0.5, mass, where(mirrored, at_high, at_low), where(mirrored, at_low, at_high)


@inlined
def hazard(upper: Vector) -> Vector:
    return half_line(upper)[2]


@inlined
def hazards(lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    return interval(lower, upper)[2:]


@inlined
def moments(lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """The mean and variance on an interval."""
    low, high = maximum(lower, -1e3), minimum(upper, 1e3)
    at_low, at_high = hazards(low, high)
    mean = at_low - at_high
    return mean, minimum(maximum(1.0 + (low - mean) * at_low - (high - mean) * at_high, 1e-4), 1.0)
