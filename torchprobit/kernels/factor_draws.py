"""Particles for the factors, 16 at a time. `samplers.factors` and `samplers.heywood` state the method."""

from typing import Any

from torchprobit.kernels.compiling import Vector, Vectors, compiled, entry
from torchprobit.kernels.lanes import LANES, maximum, minimum, put, single, take, vectors, where
from torchprobit.kernels.normal import cdf, draw_between, log, quantile

#: This many vectors of particles go through each step together, which lets the CPU overlap them. It affects only speed.
TOGETHER = 8
#: No uniform lies closer to 0 or 1 than this, the spacing of float32 just below 1.
EDGE = 2.0**-24


@entry
def draw(
    lattice: Any, shifts: Any, tails: Any, mean: Any, root: Any, heywood: Any, factors: Any, log_weights: Any
) -> None:
    """From points `[Q + K, m]` and their shifts `[n, Q + K, sets]` to `[n, Q, M]` and `[n, M]`, where M = sets m.

    `tails` has the coefficients of a score and of its cube, and `heywood` the four parts of a `HeywoodCases`. The log
    weights lack the root's determinant.
    """
    n_rows, size, count = factors.shape
    n_scores, length = lattice.shape
    scores = vectors(n_scores, TOGETHER)
    log_terms = vectors(2, TOGETHER)
    innovations = vectors(2 * n_scores, TOGETHER)
    for row in range(n_rows):
        for first in range(0, count, TOGETHER * LANES):
            n = min(TOGETHER, (count - first) // LANES)
            for m in range(n):
                log_terms[0, m], log_terms[1, m] = single(0.0), single(1.0)
            for q in range(n_scores):
                for m in range(n):
                    group, place = divmod(first + m * LANES, length)
                    point = take(lattice, q * length + place) + shifts[row, q, group]
                    scores[q, m] = quantile(_inside(where(point >= 1.0, point - 1.0, point)))
            for q in range(size):
                for m in range(n):
                    square = scores[q, m] * scores[q, m]
                    scores[q, m] *= square * tails[1] + tails[0]
                    log_terms[0, m] += square * 0.5
                    log_terms[1, m] *= square * (3 * tails[1]) + tails[0]
            if n_scores > size:
                _move_inside(scores, innovations, log_terms, heywood, row, size, n)
            for m in range(n):
                log_weight = log_terms[0, m] + log(log_terms[1, m])
                for q in range(size):
                    factor = single(mean[row, q])
                    for other in range(size):
                        factor += scores[other, m] * root[row, q, other]
                    put(factors, (row * size + q) * count + first + m * LANES, factor)
                    log_weight -= factor * factor * 0.5
                put(log_weights, row * count + first + m * LANES, log_weight)


@compiled
def _inside(uniform: Vector) -> Vector:
    return minimum(maximum(uniform, EDGE), 1 - EDGE)


@compiled
def _move_inside(
    scores: Vectors, innovations: Vectors, log_terms: Vectors, heywood: Any, row: int, size: int, n: int
) -> None:
    """As `HeywoodCases.moved_inside`. `innovations` has a row for each case's new value, and then one for its
    change.
    """
    axes, slopes, lower, upper = heywood
    _, n_cases, n_scores = axes.shape
    for k in range(n_cases):
        for m in range(n):
            before, shift = single(0.0), single(0.0)
            for q in range(n_scores):
                before += scores[q, m] * axes[row, k, q]
            for earlier in range(k):
                shift += innovations[earlier, m] * slopes[row, k, earlier]
            low = maximum(lower[row, k] - shift, -1e18)
            high = minimum(upper[row, k] - shift, 1e18)
            after, mass, _nearer = draw_between(low, high, _inside(cdf(before)))
            innovations[k, m], innovations[n_cases + k, m] = after, after - before
            log_terms[0, m] += log(mass)
    for q in range(size):
        for m in range(n):
            score = scores[q, m]
            for k in range(n_cases):
                score += innovations[n_cases + k, m] * axes[row, k, q]
            log_terms[0, m] += (score - scores[q, m]) * (score + scores[q, m]) * 0.5
            scores[q, m] = score
