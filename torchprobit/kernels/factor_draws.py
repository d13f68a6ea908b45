"""Particles for the factors, 16 at a time. `samplers.factors` and `samplers.walls` state the method."""

from typing import Any

from torchprobit.kernels.compiling import Vector, Vectors, compiled, entry
from torchprobit.kernels.lanes import LANES, maximum, minimum, put, single, take, vectors, where
from torchprobit.kernels.normal import cdf, draw_between, log, quantile

#: So many vectors of particles go through each step together, which lets the CPU overlap them.
TOGETHER = 8
#: No uniform lies closer to 0 or 1.
EDGE = 2.0**-24


@entry
def draw(
    lattice: Any, shifts: Any, tails: Any, mean: Any, root: Any, walls: Any, factors: Any, log_weights: Any
) -> None:
    """From points `[Q + K, m]` and their shifts `[n, Q + K, sets]` to `[n, Q, M]` and `[n, M]`, where M = sets m.

    `tails` has the coefficients of a score and of its cube, and `walls` the four parts of a `Walls`. The log weights
    lack the root's determinant.
    """
    (n_rows, size, count), (n_scores, length) = factors.shape, lattice.shape
    scores, own, innovations = vectors(n_scores, TOGETHER), vectors(2, TOGETHER), vectors(2 * n_scores, TOGETHER)
    for row in range(n_rows):
        for first in range(0, count, TOGETHER * LANES):
            n = min(TOGETHER, (count - first) // LANES)
            for m in range(n):
                own[0, m], own[1, m] = single(0.0), single(1.0)
            for q in range(n_scores):
                for m in range(n):
                    group, place = divmod(first + m * LANES, length)
                    point = take(lattice, q * length + place) + shifts[row, q, group]
                    scores[q, m] = quantile(_inside(where(point >= 1.0, point - 1.0, point)))
            for q in range(size):
                for m in range(n):
                    square = scores[q, m] * scores[q, m]
                    scores[q, m] *= square * tails[1] + tails[0]
                    own[0, m] += square * 0.5
                    own[1, m] *= square * (3 * tails[1]) + tails[0]
            if n_scores > size:
                _move_inside(scores, innovations, own, walls, row, size, n)
            for m in range(n):
                log_weight = own[0, m] + log(own[1, m])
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
def _move_inside(scores: Vectors, innovations: Vectors, own: Vectors, walls: Any, row: int, size: int, n: int) -> None:
    """The `innovations` have a row for each wall's new one, and then one for its change."""
    axes, slopes, lower, upper = walls
    _, n_walls, n_scores = axes.shape
    for k in range(n_walls):
        for m in range(n):
            before, shift = single(0.0), single(0.0)
            for q in range(n_scores):
                before += scores[q, m] * axes[row, k, q]
            for earlier in range(k):
                shift += innovations[earlier, m] * slopes[row, k, earlier]
            low, high = maximum(lower[row, k] - shift, -1e18), minimum(upper[row, k] - shift, 1e18)
            after, mass, _nearer = draw_between(low, high, _inside(cdf(before)))
            innovations[k, m], innovations[n_walls + k, m] = after, after - before
            own[0, m] += log(mass)
    for q in range(size):
        for m in range(n):
            score = scores[q, m]
            for k in range(n_walls):
                score += innovations[n_walls + k, m] * axes[row, k, q]
            own[0, m] += (score - scores[q, m]) * (score + scores[q, m]) * 0.5
            scores[q, m] = score
