"""A factor model's cells at given values of the factors, 16 particles at a time. `samplers.factors` states them.

Shapes: edges and signs `[n, p, E]`, slopes `[p, Q]` and factors `[n, Q, M]`, where M is a multiple of 16.
"""

import math
from typing import Any

from torchprobit.kernels.compiling import Vectors, compiled, entry
from torchprobit.kernels.lanes import (
    LANES,
    largest,
    maximum,
    put,
    single,
    take,
    take_one,
    total,
    vectors,
)
from torchprobit.kernels.normal import exp, half_line, interval, log
from torchprobit.kernels.products import add_products, clear

#: Stands for an infinite edge. Its square is still small for float32.
FAR = 1e3
#: This many vectors of particles go through each cell together, which lets the CPU overlap them. It affects only speed.
TOGETHER = 8
#: The rows of the particles' figures. Probabilities are multiplied up between logs, apart from their tails' exponents.
LOGS, PRODUCT, INDEX = range(3)


@entry
def cells(edges: Any, signs: Any, slopes: Any, factors: Any, log_likelihood: Any, by_edge: Any) -> None:
    """As `Cells.at`: fills the log-likelihood `[n, M]` and its slopes `[n, p, E, M]`."""
    n_rows, size, count = factors.shape
    n_edges = edges.shape[1] * edges.shape[2]
    f = vectors(size, TOGETHER)
    g = vectors(n_edges, TOGETHER)
    each = vectors(3, TOGETHER)
    for row in range(n_rows):
        for first in range(0, count, TOGETHER * LANES):
            n = min(TOGETHER, (count - first) // LANES)
            _find_cells(g, each, f, edges, signs, slopes, factors, row, first, n)
            for m in range(n):
                put(log_likelihood, row * count + first + m * LANES, each[LOGS, m])
                for e in range(n_edges):
                    put(by_edge, (row * n_edges + e) * count + first + m * LANES, g[e, m])


@entry
def means(edges: Any, signs: Any, slopes: Any, factors: Any, log_weights: Any, out: Any) -> None:
    """As `Cells.means`: adds the log-likelihood to `log_weights` `[n, M]`, and fills `out` `[2, n, p E + Q, 1 + Q]`."""
    n_rows, size, count = factors.shape
    n_edges = edges.shape[1] * edges.shape[2]
    f = vectors(size, TOGETHER)
    g = vectors(n_edges + size, TOGETHER)
    each = vectors(3, TOGETHER)
    weighted = vectors(1 + size, TOGETHER)
    sums = vectors(n_edges + size, size + 2)
    for row in range(n_rows):
        for half in range(2):
            clear(sums, n_edges + size, 1 + size)
            unit = -math.inf
            mass = single(0.0)
            stop = (half + 1) * (count // 2)
            for first in range(half * (count // 2), stop, TOGETHER * LANES):
                n = min(TOGETHER, (stop - first) // LANES)
                place = row * count + first
                _find_cells(g, each, f, edges, signs, slopes, factors, row, first, n)
                peaks = single(-1e30)
                for m in range(n):
                    each[LOGS, m] += take(log_weights, place + m * LANES)
                    put(log_weights, place + m * LANES, each[LOGS, m])
                    peaks = maximum(peaks, each[LOGS, m])
                peak = largest(peaks)
                if peak > unit + 10:  # The reference of the weights changes only when they might otherwise overflow.
                    shrink, unit = exp(single(unit - peak)), peak
                    mass *= shrink
                    for e in range(n_edges + size):
                        for q in range(1 + size):
                            sums[e, q] *= shrink
                for m in range(n):
                    weighted[0, m] = weight = exp(maximum(each[LOGS, m] - unit, -30.0))
                    mass += weight
                    for q in range(size):
                        weighted[1 + q, m], g[n_edges + q, m] = f[q, m] * weight, f[q, m]
                add_products(sums, 0, 0, g, 0, n_edges + size, weighted, 1 + size, n)
            share = 1 / total(mass)
            for e in range(n_edges + size):
                for q in range(1 + size):
                    out[half, row, e, q] = total(sums[e, q]) * share


@compiled
def _find_cells(
    g: Vectors,
    each: Vectors,
    f: Vectors,
    edges: Any,
    signs: Any,
    slopes: Any,
    factors: Any,
    row: int,
    first: int,
    n: int,
) -> None:
    """For n vectors of one row's particles: the factors f, the slopes g by each edge, and the log-likelihood."""
    _, p, n_sides = edges.shape
    _, size, count = factors.shape
    for m in range(n):
        each[LOGS, m], each[PRODUCT, m] = single(0.0), single(1.0)
        for q in range(size):
            f[q, m] = take(factors, (row * size + q) * count + first + m * LANES)
    for j in range(p):
        for m in range(n):
            index = single(0.0)
            for q in range(size):
                index += f[q, m] * take_one(slopes, j * size + q)
            each[INDEX, m] = index
        edge = edges[row, j, 0]
        sign = signs[row, j, 0]
        upper = edges[row, j, -1]
        has_upper = signs[row, j, -1]
        for m in range(n if n_sides == 1 else 0):
            exponent, mass, hazard = half_line((edge - each[INDEX, m]) * sign if sign else single(FAR))
            g[j, m], each[LOGS, m], each[PRODUCT, m] = hazard * sign, each[LOGS, m] + exponent, each[PRODUCT, m] * mass
        for m in range(n if n_sides == 2 else 0):
            low = edge - each[INDEX, m] if sign else single(-FAR)
            high = upper - each[INDEX, m] if has_upper else single(FAR)
            exponent, mass, at_lower, at_upper = interval(low, high)
            g[2 * j, m], g[2 * j + 1, m] = at_lower * sign, at_upper * has_upper
            each[LOGS, m], each[PRODUCT, m] = each[LOGS, m] + exponent, each[PRODUCT, m] * mass
        for m in range(n if j % 4 == 3 or j == p - 1 else 0):
            each[LOGS, m], each[PRODUCT, m] = each[LOGS, m] + log(each[PRODUCT, m]), single(1.0)
