"""SMC's and Gibbs's loops over a row's particles, 16 at a time. `samplers.smc` and `samplers.gibbs` state the methods.

Points are `[N, p, M]`, with M at least 16. A row's random numbers are xoshiro128+ streams from `seeds` `[N, 4, 16]`.
"""

from typing import Any

import numpy as np

from torchprobit.kernels.arguments import Densities
from torchprobit.kernels.compiling import Vector, Vectors, allocating, compiled, entry, inlined
from torchprobit.kernels.lanes import (
    LANES,
    any_lane,
    bits_of,
    from_bits,
    lane_numbers,
    maximum,
    minimum,
    put,
    single,
    take,
    total,
    vectors,
    where,
)
from torchprobit.kernels.normal import BITS_OF_ONE, REACH, draw_between, exp, log, quantile, uniform_of
from torchprobit.kernels.products import combine, padded

#: Stands for the log of zero, as in `samplers.smc.density`.
LOG_ZERO = -1e30
#: Groups of particles that go through a step together, so that the CPU can overlap their work.
TOGETHER = 24


@inlined
def _start(group: int, count: int) -> tuple[int, Vector]:
    """A group's first particle, and its lanes that are new: the last group is moved back to end with the row."""
    first = min(group * LANES, count - LANES)
    return first, lane_numbers() + first >= group * LANES


@inlined
def _uniform(state: Vectors) -> Vector:
    a, b, c, d = bits_of(state[0, 0]), bits_of(state[0, 1]), bits_of(state[0, 2]), bits_of(state[0, 3])
    drawn, c, d = a + d, c ^ a, d ^ b
    state[0, 0], state[0, 1] = from_bits(a ^ d), from_bits(b ^ c)
    state[0, 2], state[0, 3] = from_bits(c ^ (b << 9)), from_bits((d << 11) | (d >> 21))
    return uniform_of((drawn >> 9) | BITS_OF_ONE)


@compiled
def _seed(state: Vectors, seeds: Any, row: int) -> None:
    for word in range(4):
        state[0, word] = from_bits(take(seeds, (4 * row + word) * LANES))


@compiled
def _load(tile: Vectors, points: Any, row: int, group: int, n: int) -> None:
    _, p, count = points.shape
    for a in range(p):
        for j in range(n):
            tile[a, j] = take(points, (row * p + a) * count + _start(group + j, count)[0])


@compiled
def _store(tile: Vectors, points: Any, row: int, group: int, n: int) -> None:
    _, p, count = points.shape
    for a in range(p):
        for j in range(n):
            first, is_new = _start(group + j, count)
            place = (row * p + a) * count + first
            put(points, place, where(is_new, tile[a, j], take(points, place)))


@compiled
def _load_density(density: Vectors, densities: Densities, row: int) -> None:
    """In every lane: the whitener, and then as columns the whitened mean and the two edges."""
    p = densities.mean.shape[1]
    for a in range(p):
        density[a, p] = single(0.0)
        density[a, p + 1], density[a, p + 2] = single(densities.lower[row, a]), single(densities.upper[row, a])
        for b in range(p):
            density[a, b] = single(densities.whitener[row, a, b])
            density[a, p] += density[a, b] * densities.mean[row, b]


@inlined
def _log_kernel(distance: Vector, is_inside: Vector, inverse_dof: float, p: int) -> Vector:
    if inverse_dof <= 1e-12:
        return where(is_inside, distance * -0.5, LOG_ZERO)
    small = distance * inverse_dof
    shifted = 1.0 + small  # Kahan's log1p, which keeps the digits of a nearly normal t.
    log1p = where(shifted == 1.0, small, log(shifted) * small / (shifted - 1.0))
    return where(is_inside, log1p * (-(1 / inverse_dof + p) / 2), LOG_ZERO)


@entry
def log_kernels(points: Any, densities: Densities, out: Any) -> None:
    """`out` is `[N, M]`."""
    n_rows, p, count = points.shape
    everywhere = lane_numbers() >= 0
    tile = vectors(p, TOGETHER)
    whitened = vectors(p, TOGETHER)
    density = vectors(p, p + 3)
    groups = -(-count // LANES)
    for row in range(n_rows):
        _load_density(density, densities, row)
        inverse_dof = densities.inverse_dof[row]
        for group in range(0, groups, TOGETHER):
            n = min(TOGETHER, groups - group)
            _load(tile, points, row, group, n)
            combine(whitened, density, tile, p, padded(n))
            for j in range(n):
                distance, is_inside = single(0.0), everywhere
                for a in range(p):
                    distance += (whitened[a, j] - density[a, p]) * (whitened[a, j] - density[a, p])
                    is_inside = is_inside & (tile[a, j] >= density[a, p + 1]) & (tile[a, j] <= density[a, p + 2])
                put(out, row * count + _start(group + j, count)[0], _log_kernel(distance, is_inside, inverse_dof, p))


@entry
def reweigh(weights: Any, old: Any, new: Any, out: Any, figures: Any) -> None:
    """All are `[N, M]` but `figures` `[2, N]` in float64: the log of the mean increment, and the ESS kept."""
    n_rows, count = weights.shape
    for row in range(n_rows):
        highest = single(LOG_ZERO)
        sums = single(0.0)
        squares = single(0.0)
        for group in range(-(-count // LANES)):
            place = row * count + _start(group, count)[0]
            highest = maximum(where(take(weights, place) > 0.0, take(new, place) - take(old, place), LOG_ZERO), highest)
        put(out, row * count, highest)
        largest = out[row, :LANES].max()
        for group in range(-(-count // LANES)):
            first, is_new = _start(group, count)
            place = row * count + first
            gain = minimum(take(new, place) - take(old, place) - largest, 0.0)
            increment = where(gain > -40.0, exp(gain), 0.0)
            put(out, place, take(weights, place) * increment)
            weight = where(is_new, take(out, place), 0.0)
            sums, squares = sums + weight, squares + weight * increment
        mass = total(sums)
        for m in range(count):
            out[row, m] *= 1 / mass
        figures[0, row] = np.float64(largest) + np.log(np.float64(mass))
        figures[1, row] = mass * mass / total(squares) if largest > LOG_ZERO / 10 else 0.0


@allocating
def _moments(points: Any, weights: Any, row: int, first: int, last: int, mean: Any, covariance: Any) -> None:
    """The mean and covariance of one row's particles in a range."""
    _, p, count = points.shape
    sums = vectors(p, p + 1)
    centred = vectors(1, p)
    mass = single(0.0)
    for sweep in range(2):
        for start in range(first, last, LANES):
            place = min(start, count - LANES)
            numbers = lane_numbers() + place
            weight = where((numbers >= start) & (numbers < last), take(weights, row * count + place), 0.0)
            mass += weight * (1 - sweep)
            for a in range(p):
                if sweep == 0:
                    sums[a, p] += weight * take(points, (row * p + a) * count + place)
                else:
                    centred[0, a] = take(points, (row * p + a) * count + place) - mean[a]
                    for b in range(a + 1):
                        sums[a, b] += weight * centred[0, a] * centred[0, b]
        for a in range(p):
            mean[a] = total(sums[a, p]) / total(mass)
            for b in range(a + 1):
                covariance[a, b] = covariance[b, a] = total(sums[a, b]) / total(mass)


@entry
def moments(points: Any, weights: Any, first: int, last: int, mean: Any, covariance: Any) -> None:
    """The mean `[N, p]` and covariance `[N, p, p]` of the particles in a range."""
    for row in range(len(points)):
        _moments(points, weights, row, first, last, mean[row], covariance[row])


@entry
def resample(points: Any, log_kernel: Any, weights: Any, rows: Any, running_total: Any) -> None:
    """Resample some rows `[n]` in place, given their running totals `[n, M]` of offspring."""
    _, p, count = points.shape
    parents = np.zeros(count + 1, np.int32)
    old = np.zeros(count, np.float32)
    for i in range(len(rows)):
        for m in range(count + 1):
            parents[m] = 0
        for m in range(count):
            parents[running_total[i, m]] += 1
        for m in range(1, count):
            parents[m] += parents[m - 1]
        for a in range(p + 1):
            values = points[rows[i], a] if a < p else log_kernel[rows[i]]
            for m in range(count):
                old[m] = values[m]
            for m in range(count):
                values[m] = old[np.uint32(parents[m])]
        for m in range(count):
            weights[rows[i], m] = 1 / count


@compiled
def _draw_jumps(jumps: Vectors, state: Vectors, root: Any, n: int) -> None:
    """Draw the jumps, with the log of a uniform in the last row. They slide along the particles between moves."""
    p = len(root)
    for a in range(p + 1):
        for j in range(n):
            jumps[a, j] = _uniform(state)
        for j in range(n):
            jumps[a, j] = quantile(jumps[a, j]) if a < p else log(jumps[a, j])
    for j in range(n):
        for a in range(p - 1, -1, -1):
            jump = single(0.0)
            for b in range(a + 1):
                jump += root[a, b] * jumps[b, j]
            jumps[a, j] = jump


@compiled
def _load_corner(density: Vectors, densities: Densities, row: int) -> None:
    """Two more columns: the point of the box nearest to the mean, and the same whitened."""
    p = densities.mean.shape[1]
    for a in range(p):
        density[a, p + 3] = minimum(maximum(single(densities.mean[row, a]), density[a, p + 1]), density[a, p + 2])
    for a in range(p):
        density[a, p + 4] = single(0.0)
        for b in range(p):
            density[a, p + 4] += density[a, b] * density[b, p + 3]


@compiled
def _stretch(
    tile: Vectors,
    whitened: Vectors,
    current: Vectors,
    density: Vectors,
    state: Vectors,
    n: int,
    p: int,
    reach: float,
    inverse_dof: float,
) -> None:
    for j in range(n):
        log_factor = (2.0 * _uniform(state) - 1.0) * reach
        growth = exp(log_factor) - 1.0
        distance = single(0.0)
        is_inside = lane_numbers() >= 0
        for a in range(p):
            away = whitened[a, j] + growth * (whitened[a, j] - density[a, p + 4]) - density[a, p]
            proposal = tile[a, j] + growth * (tile[a, j] - density[a, p + 3])
            distance += away * away
            is_inside = is_inside & (proposal >= density[a, p + 1]) & (proposal <= density[a, p + 2])
        proposed = _log_kernel(distance, is_inside, inverse_dof, p)
        accepted = proposed - current[0, j] + log_factor * p > log(_uniform(state))
        current[0, j], current[1, j] = where(accepted, proposed, current[0, j]), where(accepted, growth, 0.0)
    for a in range(p):
        for j in range(n):
            tile[a, j] += current[1, j] * (tile[a, j] - density[a, p + 3])
            whitened[a, j] += current[1, j] * (whitened[a, j] - density[a, p + 4])


@entry
def random_walk(
    points: Any,
    log_kernel: Any,
    weights: Any,
    densities: Densities,
    roots: Any,
    half: int,
    moves: int,
    stretches: int,
    reach: Any,
    seeds: Any,
    acceptance: Any,
) -> None:
    """Metropolis moves, in place. `roots` `[2, N, p, p]`, lower triangular, shape the jumps before and after the
    particle `half`.

    The stretches follow, with logs of up to `reach` `[N]`.
    """
    n_rows, p, count = points.shape
    state = vectors(1, 4)
    tile = vectors(p, TOGETHER)
    whitened = vectors(p, TOGETHER)
    current = vectors(3, TOGETHER)
    density = vectors(p, p + 5)
    jumps = vectors(p + 1, TOGETHER + moves + 8)
    whitened_jumps = vectors(p, TOGETHER + moves + 8)
    groups, everywhere = -(-count // LANES), lane_numbers() >= 0
    for row in range(n_rows):
        _seed(state, seeds, row)
        _load_density(density, densities, row)
        _load_corner(density, densities, row)
        moved, inverse_dof = single(0.0), densities.inverse_dof[row]
        group = n = 0
        while (group := group + n) < groups:
            # A tile shares its jumps, so it keeps to one half: no particle may get a jump that it has shaped.
            side = int(group * LANES >= half)
            n = min(TOGETHER, (groups if side else half // LANES) - group)
            _load(tile, points, row, group, n)
            _load(current, log_kernel, row, group, n)
            _draw_jumps(jumps, state, roots[side, row], n + moves - 1)
            combine(whitened, density, tile, p, padded(n))
            combine(whitened_jumps, density, jumps, p, padded(n + moves - 1))
            for move in range(moves):
                sign = single(1 - 2 * (move % 2))
                for j in range(n):
                    distance, is_inside = single(0.0), everywhere
                    for a in range(p):
                        away = whitened[a, j] + sign * whitened_jumps[a, j + move] - density[a, p]
                        proposal = tile[a, j] + sign * jumps[a, j + move]
                        distance += away * away
                        is_inside = is_inside & (proposal >= density[a, p + 1]) & (proposal <= density[a, p + 2])
                    proposed = _log_kernel(distance, is_inside, inverse_dof, p)
                    accepted = proposed - current[0, j] > jumps[p, j + move]
                    current[0, j], current[1, j] = where(accepted, proposed, current[0, j]), where(accepted, sign, 0.0)
                    current[2, j] = single(accepted) + (current[2, j] if move else single(0.0))
                for a in range(p):
                    for j in range(n):
                        tile[a, j] += current[1, j] * jumps[a, j + move]
                        whitened[a, j] += current[1, j] * whitened_jumps[a, j + move]
            for j in range(n):
                first, is_new = _start(group + j, count)
                moved += current[2, j] * where(is_new, take(weights, row * count + first), 0.0)
            for _ in range(stretches):
                _stretch(tile, whitened, current, density, state, n, p, reach[row], inverse_dof)
            _store(tile, points, row, group, n)
            _store(current, log_kernel, row, group, n)
        acceptance[row] = total(moved) / moves


@entry
def gibbs_sweep(
    points: Any, mean: Any, precision: Any, lower: Any, upper: Any, spread: Any, seeds: Any, hard: Any
) -> None:
    """One sweep, in place. `spread` is `[N, 1, M]` or empty. A row too far in a tail for float32 is marked in `hard`
    `[N]`.
    """
    n_rows, p, count = points.shape
    state = vectors(1, 4)
    tile = vectors(p, TOGETHER)
    spreads = vectors(1, TOGETHER)
    groups = -(-count // LANES)
    for row in range(n_rows):
        _seed(state, seeds, row)
        row_precision = precision[row if len(precision) > 1 else 0]
        deepest = single(0.0)
        for group in range(0, groups, TOGETHER):
            n = min(TOGETHER, groups - group)
            _load(tile, points, row, group, n)
            if len(spread):
                _load(spreads, spread, row, group, n)
            for a in range(p):
                low = lower[row, a]
                high = upper[row, a]
                deviation = 1 / np.sqrt(row_precision[a, a])
                for j in range(n):
                    gradient = single(0.0)
                    for b in range(p):
                        gradient += (tile[b, j] - mean[row, b]) * row_precision[a, b]
                    centre = tile[a, j] - gradient * (deviation * deviation)
                    scale = spreads[0, j] * deviation if len(spread) else single(deviation)
                    edges = maximum((low - centre) / scale, -1e18), minimum((high - centre) / scale, 1e18)
                    draw, _mass, nearer = draw_between(edges[0], edges[1], _uniform(state))
                    deepest = minimum(where(edges[1] - edges[0] > 0.02, nearer, -1e3), deepest)
                    tile[a, j] = minimum(maximum(centre + draw * scale, low), high)
            _store(tile, points, row, group, n)
        hard[row] = any_lane(~(deepest >= -REACH))
