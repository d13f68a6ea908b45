"""The forward and backward recursions of a normal Markov series in a box, in double precision.

Member t lies in an interval, and z_t = r_t z_(t-1) + s_t e_t. About any path z*, with innovations e* and d = z - z*,

    P = exp(-|e*|^2 / 2) integral of prod over t of  N(d_t - r_t d_(t-1); s_t) exp(-g_t d_t),

where g_t is the slope of |e*|^2 / 2 by z*_t. On the likeliest path every g_t points into the box, so nothing here
overflows, and the mass lies near d = 0 however unlikely the box is. Each integral has Gauss-Legendre nodes on a window
round that point, closer together than the transitions are wide.

A window's two ends are nodes too, with no weight. Where one is an edge of the box, the messages there give the
derivatives by it. Those of the forward message along each direction are carried with it, and give the Hessian.
`numerics.markov` has the shapes. Each series begins from a member 0 that is fixed at zero. The loops take 16 nodes at a
time, so arrays over nodes have that many to spare.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchprobit.kernels.compiling import Vector, allocating, compiled, entry, inlined
from torchprobit.kernels.lanes import LANES, double, lane_numbers, minimum, put, take, total, where

#: A window reaches until a bound on the log density has fallen this far, to 1e-9 of its peak.
LOG_RANGE = 21.0
#: A transition is ignored beyond this many standard deviations, where its density is 2e-22 of its peak.
BAND = 10.0
#: The nodes for each standard deviation of a member given its neighbours, enough for about eight digits.
NODES_FOR_A_DEVIATION = 1.6
#: The search for the likeliest path looks ahead until the correlation with its last contact falls below this.
AHEAD = 1e-8
#: It keeps the path only as far as the correlation stays above this, so that the part kept is accurate.
KEPT = 1e-4


class Grid(NamedTuple):
    """The nodes of one series.

    Attributes:
        starts: `[p + 2]`, where each member's nodes begin.
        nodes, weights: each node's d, and its weight times exp(-g d).
        at_edges: `[p + 1, 2]`, exp(-g d) at each end that is an edge, with a minus for the lower one; else zero.
        path, innovations, links, spreads: `[p + 2]`, z*, e*, r and s.
    """

    starts: Any
    nodes: Any
    weights: Any
    at_edges: Any
    path: Any
    innovations: Any
    links: Any
    spreads: Any


@entry
def derivatives(
    rules: Any, sizes: Any, lower: Any, upper: Any, links: Any, slopes: Any, log_prob: Any, gradient: Any, half: Any
) -> None:
    for row in range(len(sizes)):
        p = sizes[row]
        if p > 0:
            mode = _likeliest_path(lower[row], upper[row], links[row], p)
            grid = _grid(rules, lower[row], upper[row], links[row], mode, mode)
            backward, scales = _backward(grid)
            for t in range(1, p + 1):
                log_prob[row] += math.log(scales[t] / (grid.spreads[t] * math.sqrt(math.tau)))
                log_prob[row] -= grid.innovations[t] ** 2 / 2
            _forward(grid, backward, scales, slopes[row], gradient[row], half[row])


@entry
def given_the_others(
    rules: Any, sizes: Any, lower: Any, upper: Any, links: Any, intervals: Any, found: Any, innovations: Any
) -> None:
    """Each member's conditional probabilities. The windows are about z* = 0, so that they do not depend on its
    interval.

    It also gives each series' largest innovation on its likeliest path, since a large one puts mass beyond the band.
    """
    for row in range(len(sizes)):
        p = sizes[row]
        mode = _likeliest_path(lower[row], upper[row], links[row], p)
        grid = _grid(rules, lower[row], upper[row], links[row], mode, np.zeros(p + 2))
        for t in range(1, p + 1):
            innovations[row] = max(innovations[row], abs(mode[t] - grid.links[t] * mode[t - 1]) / grid.spreads[t])
        if innovations[row] > BAND / 2:
            continue
        backward, scales = _backward(grid)
        forward = np.ones(1)
        for t in range(1, p + 1):
            a, b, c = grid.starts[t - 1], grid.starts[t], grid.starts[t + 1]
            first, last = min(mode[t], 0.0) - BAND, max(mode[t], 0.0) + BAND
            whole = _mass_between(rules, grid, t, forward, backward, first, last)
            for k in range(intervals.shape[2]):
                low, high = max(first, intervals[row, t - 1, k, 0]), min(last, intervals[row, t - 1, k, 1])
                found[row, t - 1, k] = _mass_between(rules, grid, t, forward, backward, low, high) / whole
            onward, inverse = np.empty(c - b + LANES), 1 / grid.spreads[t]
            _carry(grid.nodes[a:b], forward, grid.links[t] * inverse, grid.nodes[b:c], inverse, onward)
            for j in range(c - b):
                onward[j] *= grid.weights[b + j] / scales[t]
            forward = onward


@allocating
def _mass_between(rules: Any, grid: Grid, t: int, forward: Any, backward: Any, low: float, high: float) -> float:
    """The mass of member t between two values, up to a factor, from the messages at its neighbours."""
    if low >= high:
        return 0.0
    count = _count(rules, grid.links, grid.spreads, t, high - low, 0.0)
    mass = 0.0
    nodes = np.zeros(count + LANES)
    weights = np.empty(count)
    before = np.empty(count + LANES)
    after = np.ones(count + LANES)
    _fill(rules, low, high, nodes[:count], weights)
    a = grid.starts[t - 1]
    b = grid.starts[t]
    c = grid.starts[t + 1]
    inverse = 1 / grid.spreads[t]
    _carry(grid.nodes[a:b], forward, grid.links[t] * inverse, nodes[:count], inverse, before)
    if t + 2 < len(grid.starts):
        d, inverse = grid.starts[t + 2], 1 / grid.spreads[t + 1]
        later = np.empty(d - c)
        for j in range(d - c):
            later[j] = grid.weights[c + j] * backward[c + j]
        _carry(grid.nodes[c:d], later, inverse, nodes[:count], grid.links[t + 1] * inverse, after)
    for j in range(count):
        mass += weights[j] * before[j] * after[j]
    return mass


@allocating
def _likeliest_path(lower: Any, upper: Any, links: Any, p: int) -> Any:
    """The likeliest path `[p + 2]` through the box, with zeros at both ends, by the taut string method.

    Between two contacts with the box, the path is its mean given the first plus a force times its variance over its
    correlation with the first. Each interval bounds that force, and when the bounds cross, the older one is a contact.
    """
    path, done = np.zeros(p + 2), 0
    while done < p:
        least, most, at_least, at_most, kept = -np.inf, np.inf, 0, 0, done + 1
        mean, variance, correlation = path[done], 0.0, 1.0
        for t in range(done + 1, p + 1):
            r = links[t - 1]
            mean, variance = r * mean, r * r * variance + (1 - r) * (1 + r)
            correlation *= r if t > done + 1 else 1.0
            if abs(correlation) < AHEAD:
                break
            kept = t if abs(correlation) > KEPT or t == p else kept
            one, other = (lower[t - 1] - mean) * correlation / variance, (upper[t - 1] - mean) * correlation / variance
            low, high = min(one, other), max(one, other)
            if low > most or high < least:
                least, most, at_least = (most, most, at_most) if low > most else (least, least, at_least)
                at_most = kept = at_least
                break
            least, at_least = (low, t) if low > least else (least, at_least)
            most, at_most = (high, t) if high < most else (most, at_most)
        force, last = (least, at_least) if least > 0 else (most, at_most) if most < 0 else (0.0, kept)
        mean, variance, correlation = path[done], 0.0, 1.0
        for t in range(done + 1, last + 1):
            r = links[t - 1]
            mean, variance = r * mean, r * r * variance + (1 - r) * (1 + r)
            correlation *= r if t > done + 1 else 1.0
            path[t] = min(max(mean + force * variance / correlation, lower[t - 1]), upper[t - 1])
        done = last
    return path


@allocating
def _grid(rules: Any, lower: Any, upper: Any, given_links: Any, mode: Any, path: Any) -> Grid:
    """The nodes about `path`, in windows that cover both it and the likeliest path."""
    p = len(path) - 2
    innovations, links, spreads, gs, lows, highs = np.zeros((6, p + 2))
    for t in range(1, p + 2):
        links[t] = given_links[t - 1] if t <= p else 0.0
        spreads[t] = math.sqrt((1 - links[t]) * (1 + links[t]))
        innovations[t] = (path[t] - links[t] * path[t - 1]) / spreads[t]
    starts = np.ones(p + 2, np.int64)
    at_edges = np.zeros((p + 1, 2))
    starts[0] = 0
    for t in range(1, p + 1):
        gs[t] = g = innovations[t] / spreads[t] - links[t + 1] * innovations[t + 1] / spreads[t + 1]
        reach = math.sqrt(g * g + 2 * LOG_RANGE)
        low = min(0.0, mode[t] - path[t]) - reach - g
        high = max(0.0, mode[t] - path[t]) + reach - g
        lows[t], highs[t] = max(low, lower[t - 1] - path[t]), min(high, upper[t - 1] - path[t])
        at_edges[t, 0] = -math.exp(-g * lows[t]) if lows[t] > low else 0.0
        at_edges[t, 1] = math.exp(-g * highs[t]) if highs[t] < high else 0.0
        starts[t + 1] = starts[t] + _count(rules, links, spreads, t, highs[t] - lows[t], g)
    nodes, weights = np.zeros(starts[p + 1] + LANES), np.zeros(starts[p + 1] + LANES)
    for t in range(1, p + 1):
        _fill(rules, lows[t], highs[t], nodes[starts[t] : starts[t + 1]], weights[starts[t] : starts[t + 1]])
        for j in range(starts[t], starts[t + 1] if abs(gs[t]) > 1e-13 else 0):
            weights[j] *= math.exp(-gs[t] * nodes[j])
    return Grid(starts, nodes, weights, at_edges, path, innovations, links, spreads)


@compiled
def _count(rules: Any, links: Any, spreads: Any, t: int, width: float, g: float) -> int:
    """The number of nodes for member t on a window, including its two ends."""
    precision = 1 / spreads[t] ** 2 + (links[t + 1] / spreads[t + 1]) ** 2
    wanted = math.sqrt((NODES_FOR_A_DEVIATION * width) ** 2 * precision + 6 * abs(g) * width)
    panels = int(wanted / (rules.shape[2] - 5)) + 1
    return panels * (int(wanted / panels) + 5) + 2


@compiled
def _fill(rules: Any, low: float, high: float, nodes: Any, weights: Any) -> None:
    panels = -((2 - len(nodes)) // rules.shape[2])
    while (len(nodes) - 2) % panels:
        panels += 1
    size, width = (len(nodes) - 2) // panels, (high - low) / panels
    nodes[0], nodes[-1], weights[0], weights[-1] = low, high, 0.0, 0.0
    for panel in range(panels):
        for j in range(size):
            nodes[1 + panel * size + j] = low + width * (panel + rules[size, 0, j])
            weights[1 + panel * size + j] = width * rules[size, 1, j]


@inlined
def _bell(x: Vector) -> Vector:
    """exp(-x^2 / 2) as a 64th power, to ten digits where it matters."""
    y = minimum(x * x, 128.0) * (-1 / 128)
    value = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720 + y * (1 / 5040)))))))
    for _ in range(6):
        value = value * value
    return value


@inlined
def _first(values: Vector, count: int) -> Vector:
    """The first `count` lanes, with zeros after them."""
    return where(lane_numbers() < count, values, 0.0)


@compiled
def _band(sources: Any, by_source: float, targets: Any, by_target: float, j: int) -> tuple[int, int]:
    """The first and beyond the last of the ascending sources that are within the band of the 16 targets from j on."""
    if abs(by_source) * (sources[-1] - sources[0]) < BAND:
        return 0, len(sources)
    one = targets[j] * by_target / by_source
    other = targets[min(j + LANES, len(targets)) - 1] * by_target / by_source
    reach = BAND / abs(by_source)
    return _below(sources, min(one, other) - reach), _below(sources, max(one, other) + reach)


@inlined
def _below(nodes: Any, value: float) -> int:
    first, last = 0, len(nodes)
    while first < last:
        middle = (first + last) // 2
        first, last = (middle + 1, last) if nodes[middle] < value else (first, middle)
    return first


@compiled
def _carry(sources: Any, masses: Any, by_source: float, targets: Any, by_target: float, out: Any) -> None:
    """For each target, the sum of the masses times the bell of  target by_target - source by_source."""
    for j in range(0, len(targets), LANES):
        first, last = _band(sources, by_source, targets, by_target, j)
        scaled, found = take(targets, j) * by_target, double(0.0)
        for i in range(first, last):
            found += _bell(scaled - sources[i] * by_source) * masses[i]
        put(out, j, found)


@compiled
def _widest(grid: Grid) -> int:
    widest = 0
    for t in range(len(grid.starts) - 1):
        widest = max(widest, grid.starts[t + 1] - grid.starts[t])
    return widest + LANES


@allocating
def _backward(grid: Grid) -> tuple[Any, Any]:
    """The probability of the later intervals given each node, and for each member what it was divided by."""
    backward = np.ones(len(grid.nodes))
    scales = np.zeros(len(grid.starts) - 1)
    later, earlier = np.empty(_widest(grid)), np.empty(_widest(grid))
    for t in range(len(scales) - 1, 0, -1):
        a = grid.starts[t - 1]
        b = grid.starts[t]
        c = grid.starts[t + 1]
        inverse = 1 / grid.spreads[t]
        for j in range(c - b):
            later[j] = grid.weights[b + j] * backward[b + j]
        _carry(grid.nodes[b:c], later, inverse, grid.nodes[a:b], grid.links[t] * inverse, earlier)
        for i in range(b - a):
            scales[t] = max(scales[t], earlier[i])
        for i in range(b - a):
            backward[a + i] = earlier[i] / scales[t]
    return backward, scales


@allocating
def _forward(grid: Grid, backward: Any, scales: Any, slopes: Any, gradient: Any, half: Any) -> None:
    """Row 0 of a message is the forward one, and each other its slope along a direction, with masses at the edges."""
    n_directions, widest = slopes.shape[2], _widest(grid)
    old, new = np.zeros((1 + n_directions, widest)), np.zeros((1 + n_directions, widest))
    kernels = np.empty(2 * LANES * widest)
    old[0, 0] = 1.0
    for t in range(1, len(scales)):
        b, c = grid.starts[t], grid.starts[t + 1]
        _advance(grid, t, backward, scales[t], slopes[t - 1, 2], old, new, kernels, gradient[t - 1], half[t - 1, 2])
        for side in range(2):
            j, at_edge = side * (c - b - 1), grid.at_edges[t, side]
            slope = _slope_at(grid, t, j, backward, scales, old[0], new[0, j]) if at_edge else 0.0
            gradient[t - 1, side] = at_edge * new[0, j] * backward[b + j]
            for d in range(n_directions):
                half[t - 1, side, d] = at_edge * (new[1 + d, j] * backward[b + j] + slopes[t - 1, side, d] * slope / 2)
                new[1 + d, j] = slopes[t - 1, side, d] * at_edge * new[0, j]
        for d in range(1 + n_directions):
            for j in range(1, c - b - 1):
                new[d, j] *= grid.weights[b + j]
        new[0, 0] = new[0, c - b - 1] = 0.0
        old, new = new, old


@compiled
def _advance(
    grid: Grid,
    t: int,
    backward: Any,
    scale: float,
    link_slopes: Any,
    old: Any,
    new: Any,
    kernels: Any,
    gradient: Any,
    half: Any,
) -> None:
    """The densities `new` at member t's nodes, and the derivatives by its link."""
    a, b, c = grid.starts[t - 1], grid.starts[t], grid.starts[t + 1]
    sources = grid.nodes[a:b]
    targets = grid.nodes[b:c]
    r = grid.links[t]
    inverse = 1 / grid.spreads[t]
    rate, rate_slope = r * inverse**2, (1 + r * r) * inverse**4
    for j in range(0, c - b, LANES):
        first, last = _band(sources, r * inverse, targets, inverse, j)
        later = _first(take(grid.weights, b + j) * take(backward, b + j), c - b - j) * (1 / scale)
        scaled = take(targets, j) * inverse
        density = double(0.0)
        once = double(0.0)
        twice = double(0.0)
        for i in range(first, last):
            gap = scaled - sources[i] * r * inverse
            bell = _bell(gap)
            e = gap + grid.innovations[t]
            y = (sources[i] + grid.path[t - 1]) * inverse
            # The first and second derivatives by r of the log of the transition's density.
            slope = e * y + (1 - e * e) * rate
            curving = (e * rate - y) * (y - e * (2 * rate)) + e * (y * rate) + (1 - e * e) * rate_slope
            put(kernels, 2 * LANES * i, bell)
            put(kernels, 2 * LANES * i + LANES, bell * slope)
            density += bell * old[0, i]
            once += bell * slope * old[0, i]
            twice += bell * (slope * slope + curving) * old[0, i]
        put(new[0], j, density * (1 / scale))
        gradient[2] += total(once * later)
        for d in range(len(half)):
            carried, by_link = once * link_slopes[d], twice * (link_slopes[d] / 2)
            for i in range(first, last):
                carried += take(kernels, 2 * LANES * i) * old[1 + d, i]
                by_link += take(kernels, 2 * LANES * i + LANES) * old[1 + d, i]
            put(new[1 + d], j, carried * (1 / scale))
            half[d] += total(by_link * later)


@compiled
def _slope_at(grid: Grid, t: int, j: int, backward: Any, scales: Any, old: Any, density: float) -> float:
    """The derivative of the forward density times the backward message, at node j of member t."""
    a, b, c = grid.starts[t - 1], grid.starts[t], grid.starts[t + 1]
    node = grid.nodes[b + j]
    by_forward = double(0.0)
    by_backward = double(0.0)
    for i in range(a, b, LANES):
        gap = (node - take(grid.nodes, i) * grid.links[t]) * (1 / grid.spreads[t])
        by_forward -= _first(take(old, i - a), b - i) * _bell(gap) * (gap + grid.innovations[t])
    slope = total(by_forward) / (grid.spreads[t] * scales[t]) * backward[b + j]
    if t + 1 == len(scales):
        return slope
    for i in range(c, grid.starts[t + 2], LANES):
        gap = (take(grid.nodes, i) - grid.links[t + 1] * node) * (1 / grid.spreads[t + 1])
        later = _first(take(grid.weights, i) * take(backward, i), grid.starts[t + 2] - i)
        by_backward += later * _bell(gap) * (gap + grid.innovations[t + 1])
    return slope + density * total(by_backward) * grid.links[t + 1] / (grid.spreads[t + 1] * scales[t + 1])
