"""The derivatives of GHK's estimate, for 16 rows at once. `samplers.ghk.smooth` states the method.

A sweep back through each particle's coordinates gives the slopes by the plan's edges and by its unit root U. Those by
the covariance D U U'D then follow as in Murray (2016), "Differentiation of the Cholesky decomposition".
"""

from typing import NamedTuple

from torchprobit.kernels.arguments import Gradient
from torchprobit.kernels.compiling import Vector, Vectors, allocating, compiled
from torchprobit.kernels.draws import DEEPEST, STRETCH, WEIGHT, Tile
from torchprobit.kernels.lanes import LANES, double, lane_numbers, minimum, put, single, take, vectors, where, whole
from torchprobit.kernels.normal import DENSITY_AT_ZERO, REACH, exp
from torchprobit.kernels.plan import LOWER, SHRINK, SIGN, TILT, TURN, UPPER, Plan
from torchprobit.kernels.products import TILE, add_products, clear, combine_row, dot, dot_from


class Slopes(NamedTuple):
    """The derivatives of the particles' weights.

    Attributes:
        by_shift, later: `[p, TILE]`, by a shift of each interval, and minus those by each draw.
        by_edge, by_root: sums over the particles: `[2, p]` by the LOWER and UPPER edges, and `[p, p]` by minus U.
    """

    by_shift: Vectors
    later: Vectors
    by_edge: Vectors
    by_root: Vectors


@allocating
def new_slopes(p: int) -> Slopes:
    return Slopes(vectors(p, TILE), vectors(p, TILE), vectors(2, p), vectors(p, p + 1))


@compiled
def clear_slopes(slopes: Slopes, p: int) -> None:
    clear(slopes.by_edge, 2, p)
    clear(slopes.by_root, p, p)


@compiled
def sweep_back(slopes: Slopes, tile: Tile, plan: Plan, p: int, n: int, two_sided: bool) -> None:
    """Adds a tile's particles to the sums, and completes its `follows`."""
    each, by_shift, later, follows = tile.each, slopes.by_shift, slopes.later, tile.follows
    for m in range(n):
        each[WEIGHT, m] = where(each[DEEPEST, m] >= -REACH, each[WEIGHT, m], 0.0)
    for k in range(p - 1, -1, -1):
        combine_row(later, k, plan.slopes, k, by_shift, k + 1, p, n)
        tilt = plan.turns[TILT, k]
        sum_upper = single(0.0)
        sum_lower = single(0.0)
        for m in range(n if k < p - 1 else 0):
            draw = tile.x[k, m] - tilt
            over_density = exp(minimum(draw * draw * 0.5, 80.0)) * (1 / DENSITY_AT_ZERO)
            follows[k, m] *= over_density
            if two_sided:
                follows[p + k, m] *= over_density
        for m in range(n):
            later[k, m] += tilt * each[WEIGHT, m]
            by_shift[k, m] = by_upper = tile.hazards[k, m] * each[WEIGHT, m] - later[k, m] * follows[k, m]
            sum_upper += by_upper * each[STRETCH, m]
        for m in range(n if two_sided else 0):
            by_lower = tile.hazards[p + k, m] * each[WEIGHT, m] - later[k, m] * follows[p + k, m]
            by_shift[k, m] += by_lower
            sum_lower += by_lower * each[STRETCH, m]
        slopes.by_edge[UPPER, k] += sum_upper
        slopes.by_edge[LOWER, k] += sum_lower
    for k in range(1, p, 2):
        add_products(slopes.by_root, 0, 0, by_shift, k, k + 1, tile.x, k + 1, n)


@compiled
def add_diagonal(slopes: Slopes, plan: Plan, p: int) -> None:
    """The slopes by U's diagonal follow from the others: stretching a coordinate with its edges changes nothing."""
    by_root, by_edge, turns = slopes.by_root, slopes.by_edge, plan.turns
    for k in range(p):
        by_edges = by_edge[UPPER, k] * turns[UPPER, k] + by_edge[LOWER, k] * turns[LOWER, k]
        by_root[k, k] = by_edges - dot(by_root, k, plan.slopes, k, k)


@compiled
def to_covariance(slopes: Slopes, plan: Plan, p: int) -> None:
    """Turns `by_root` into X, twice the slope by U U'. It is symmetric, and X U's lower half is the slope by U."""
    by_root = slopes.by_root
    for i in range(p - 1, -1, -1):
        for k in range(p - 1, i - 1, -1):
            by_root[k, i] = by_root[i, k] = -by_root[k, i] - dot_from(by_root, k, plan.slopes, i, i + 1, p)


@compiled
def write_gradient(out: Gradient, slopes: Slopes, plan: Plan, rows: Vector, radius: Vector, share: Vector) -> None:
    """Write the slopes in the original order of the coordinates, unmirrored. `share` is 1 over the sum of the
    weights.
    """
    p, given, entries = out.by_edge.shape[1], plan.given, out.entries
    add_diagonal(slopes, plan, p)
    to_covariance(slopes, plan, p)
    for a in range(p):
        turn = whole(given[TURN, a]) * LANES + lane_numbers()
        is_mirrored = given[SIGN, a] < 0.0
        scale = given[SHRINK, a] * radius * share
        by_lower = take(slopes.by_edge, turn) * scale
        by_upper = take(slopes.by_edge, turn + p * LANES) * scale
        put(out.by_edge, (rows * p + a) * 2, double(where(is_mirrored, by_upper, by_lower)))
        put(out.by_edge, (rows * p + a) * 2 + 1, double(where(is_mirrored, by_lower, by_upper)))
    for place in range(len(entries)):
        a, b = entries[place, 0], entries[place, 1]
        cell = (whole(given[TURN, a]) * (p + 1) + whole(given[TURN, b])) * LANES + lane_numbers()
        scale = given[SHRINK, a] * given[SHRINK, b] * (1.0 if a != b else 0.5) * share
        put(out.by_entry, rows * len(entries) + place, double(take(slopes.by_root, cell) * scale))
