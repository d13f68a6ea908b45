"""GHK's draws and the sweep back through them, for 16 particles at a time. `samplers.ghk.smooth` states the method."""

import math
from typing import Any

from torchprobit.kernels.compiling import Vectors, compiled, entry
from torchprobit.kernels.lanes import (
    LANES,
    largest,
    maximum,
    minimum,
    single,
    take,
    total,
    vectors,
    where,
)
from torchprobit.kernels.normal import draw_between, exp, half_line, interval, log, quantile
from torchprobit.kernels.products import dot

#: Beyond this many standard deviations, a draw in float32 is not accurate.
DEEPEST = -10.0
#: The rows of the figures that each particle has.
WEIGHT, NEAREST = range(2)


@entry
def sweep(
    slopes: Any, edges: Any, tilts: Any, uniforms: Any, two_sided: bool, figures: Any, by_edge: Any, by_slope: Any
) -> None:
    """For a plan's lower and upper `edges` `[2, N, p]`, and uniforms `[N, p, M]`.

    Fills `figures` `[2, N]` with the log of the mean weight, and the share of the weight that is not to be trusted;
    and that log's derivatives `[2, N, p]` by the upper edges and the widths, and `[N, p, p]` by the slopes.
    """
    n_rows, p, count = uniforms.shape
    n = count // LANES
    x = vectors(p, n)
    by_upper = vectors(p, n)
    by_width = vectors(p, n)
    each = vectors(2, n)
    follows = vectors(2, p)
    for row in range(n_rows):
        for m in range(n):
            each[WEIGHT, m] = each[NEAREST, m] = single(0.0)
            for k in range(p):
                shift = single(tilts[row, k])
                uniform = take(uniforms, (row * p + k) * count + m * LANES)
                for i in range(k):
                    shift += x[i, m] * slopes[row, k, i]
                high = edges[1, row, k] - shift
                if two_sided:
                    low = edges[0, row, k] - shift
                    exponent, mass, at_low, at_high = interval(low, high)
                    draw, _, nearer = draw_between(low, high, uniform)
                    with_lower = (1.0 - uniform) * exp(minimum((draw - low) * (draw + low) * 0.5, 80.0))
                else:
                    exponent, mass, at_high = half_line(high)
                    draw, nearer = quantile(uniform * mass * exp(exponent)), high
                    at_low = with_lower = single(0.0)
                x[k, m], by_upper[k, m], by_width[k, m] = draw + tilts[row, k], at_high - at_low, at_low
                # How far the draw follows both edges, and the lower one alone.
                follows[0, k] = uniform * exp(minimum((draw - high) * (draw + high) * 0.5, 80.0)) + with_lower
                follows[1, k] = with_lower
                each[WEIGHT, m] += exponent + log(mass) - draw * tilts[row, k]
                each[NEAREST, m] = minimum(each[NEAREST, m], nearer)
            for k in range(p - 2, -1, -1):
                later = single(tilts[row, k])
                for i in range(k + 1, p):
                    later += by_upper[i, m] * slopes[row, i, k]
                by_upper[k, m] -= later * follows[0, k]
                by_width[k, m] += later * follows[1, k]
        figures[0, row], figures[1, row] = _normalise(each, n)
        for k in range(p):
            by_edge[0, row, k] = total(dot(by_upper, k, each, WEIGHT, n))
            by_edge[1, row, k] = total(dot(by_width, k, each, WEIGHT, n))
            for m in range(n):
                by_upper[k, m] *= each[WEIGHT, m]
            for i in range(k):
                by_slope[row, k, i] = -total(dot(by_upper, k, x, i, n))


@compiled
def _normalise(each: Vectors, n: int) -> tuple[float, float]:
    """Turns the log weights into shares, and returns the two figures."""
    peaks = each[WEIGHT, 0]
    for m in range(n):
        peaks = maximum(peaks, each[WEIGHT, m])
    peak = largest(peaks)
    masses, doubtful = single(0.0), single(0.0)
    for m in range(n):
        each[WEIGHT, m] = exp(maximum(each[WEIGHT, m] - peak, -40.0))
        masses += each[WEIGHT, m]
        doubtful += where(each[NEAREST, m] >= DEEPEST, 0.0, each[WEIGHT, m])
    mass = total(masses)
    for m in range(n):
        each[WEIGHT, m] *= 1 / mass
    return peak + math.log(mass / (n * LANES)), total(doubtful) / mass
