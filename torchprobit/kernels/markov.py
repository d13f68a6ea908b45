"""The forward and backward recursions of a normal Markov series in a box, in double precision.

Member t lies in an interval, and z_t = r_t z_(t-1) + s_t e_t. About any path z*, with innovations e* and d = z - z*,

    P = exp(-|e*|^2 / 2) integral of prod over t of  N(d_t - r_t d_(t-1); s_t) exp(-pull_t d_t),

where the pull is the slope of |e*|^2 / 2 by z*_t. On the likeliest path every pull points into the box, so nothing here
overflows, and the mass lies near d = 0 however unlikely the box is. Each integral has Gauss-Legendre nodes on a window
round that point, closer together than the transitions are wide.

A window's two ends are nodes too, with no weight. Where one is an edge of the box, the messages there give the
derivatives by it. Those of the forward message along each direction are carried with it, and give the Hessian.
`numerics.markov` has the shapes. Each series begins from a member 0 that is fixed at zero.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchprobit.kernels.compiling import allocating, compiled, entry, inlined, reordering

#: A window reaches until a bound on the log density has fallen this far.
LOG_RANGE = 21.0
#: A transition counts within so many of its standard deviations.
BAND = 10.0
#: Nodes for each standard deviation of a member given its neighbours.
NODES_FOR_A_DEVIATION = 1.6
#: The likeliest path is sought this far ahead, and kept this far, in terms of the correlation with its last contact.
AHEAD, KEPT = 1e-8, 1e-4


class Grid(NamedTuple):
    """Attributes:
    starts: `[p + 2]`, where each member's nodes begin.
    nodes, weights: each node's d, and its weight times exp(-pull d).
    at_edges: `[p + 1, 2]`, exp(-pull d) at each end that is an edge, with a minus for the lower one; else zero.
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
    """A member's own interval must not move its neighbours' windows, so this is about the path z* = 0.

    It gives each series' largest innovation on its likeliest path, since a large one puts mass beyond the band.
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
            a, b, c, d = grid.starts[t - 1], grid.starts[t], grid.starts[t + 1], grid.starts[min(t + 2, p + 1)]
            later, masses = grid.weights[c:d] * backward[c:d], np.zeros(intervals.shape[2] + 1)
            for k in range(len(masses)):  # The last is the whole line.
                low, high = min(mode[t], 0.0) - BAND, max(mode[t], 0.0) + BAND
                if k < intervals.shape[2]:
                    low, high = max(low, intervals[row, t - 1, k, 0]), min(high, intervals[row, t - 1, k, 1])
                if low < high:
                    nodes, weights = np.empty((2, _count(rules, grid.links, grid.spreads, t, high - low, 0.0)))
                    _fill(rules, low, high, nodes, weights)
                    for j in range(len(nodes)):
                        before = _spread(grid.nodes[a:b], forward, grid.links[t], nodes[j], grid.spreads[t])
                        mean = grid.links[t + 1] * nodes[j]
                        after = _spread(grid.nodes[c:d], later, 1.0, mean, grid.spreads[t + 1]) if t < p else 1.0
                        masses[k] += weights[j] * before * after
            for k in range(intervals.shape[2]):
                found[row, t - 1, k] = masses[k] / masses[-1]
            onward = grid.weights[b:c] / scales[t]
            for j in range(c - b):
                onward[j] *= _spread(grid.nodes[a:b], forward, grid.links[t], grid.nodes[b + j], grid.spreads[t])
            forward = onward


@allocating
def _likeliest_path(lower: Any, upper: Any, links: Any, p: int) -> Any:
    """`[p + 2]`, with zeros at both ends. It is found as a taut string is.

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
    """About `path`, with windows that reach round it and round the likeliest one."""
    p = len(path) - 2
    innovations, links, spreads, pulls, lows, highs = np.zeros((6, p + 2))
    for t in range(1, p + 2):
        links[t] = given_links[t - 1] if t <= p else 0.0
        spreads[t] = math.sqrt((1 - links[t]) * (1 + links[t]))
        innovations[t] = (path[t] - links[t] * path[t - 1]) / spreads[t]
    starts, at_edges = np.ones(p + 2, np.int64), np.zeros((p + 1, 2))
    starts[0] = 0
    for t in range(1, p + 1):
        pulls[t] = pull = innovations[t] / spreads[t] - links[t + 1] * innovations[t + 1] / spreads[t + 1]
        reach = math.sqrt(pull * pull + 2 * LOG_RANGE)
        low, high = min(0.0, mode[t] - path[t]) - reach - pull, max(0.0, mode[t] - path[t]) + reach - pull
        lows[t], highs[t] = max(low, lower[t - 1] - path[t]), min(high, upper[t - 1] - path[t])
        at_edges[t, 0] = -math.exp(-pull * lows[t]) if lows[t] > low else 0.0
        at_edges[t, 1] = math.exp(-pull * highs[t]) if highs[t] < high else 0.0
        starts[t + 1] = starts[t] + _count(rules, links, spreads, t, highs[t] - lows[t], pull)
    nodes, weights = np.zeros((2, starts[p + 1]))
    for t in range(1, p + 1):
        _fill(rules, lows[t], highs[t], nodes[starts[t] : starts[t + 1]], weights[starts[t] : starts[t + 1]])
        for j in range(starts[t], starts[t + 1]):
            weights[j] *= math.exp(-pulls[t] * nodes[j])
    return Grid(starts, nodes, weights, at_edges, path, innovations, links, spreads)


@compiled
def _count(rules: Any, links: Any, spreads: Any, t: int, width: float, pull: float) -> int:
    """The nodes of member t on a window, with its two ends."""
    precision = 1 / spreads[t] ** 2 + (links[t + 1] / spreads[t + 1]) ** 2
    wanted = math.sqrt((NODES_FOR_A_DEVIATION * width) ** 2 * precision + 6 * abs(pull) * width)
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
def _bell(x: float) -> float:
    """exp(-x^2 / 2) as a 64th power, to ten digits where it matters. Unlike the C library's, it vectorises."""
    y = min(x * x, 128.0) * (-1 / 128)
    value = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720 + y * (1 / 5040)))))))
    for _ in range(6):
        value *= value
    return value


@inlined
def _band(nodes: Any, slope: float, centre: float, spread: float) -> tuple[int, int]:
    """The first and beyond the last of ascending nodes whose multiples lie within the band round `centre`."""
    if abs(slope) * (nodes[-1] - nodes[0]) < 3 * BAND * spread:
        return 0, len(nodes)
    reach = BAND * spread / abs(slope)
    return _below(nodes, centre / slope - reach), _below(nodes, centre / slope + reach)


@inlined
def _below(nodes: Any, value: float) -> int:
    first, last = 0, len(nodes)
    while first < last:
        middle = (first + last) // 2
        first, last = (middle + 1, last) if nodes[middle] < value else (first, middle)
    return first


@reordering
def _spread(nodes: Any, masses: Any, slope: float, centre: float, spread: float) -> float:
    """The sum of the masses times the bell of (slope node - centre) / spread."""
    first, last = _band(nodes, slope, centre, spread)
    nodes, masses, total = nodes[first:last], masses[first:last], 0.0
    for i in range(len(nodes)):
        total += masses[i] * _bell(nodes[i] * (slope / spread) - centre / spread)
    return total


@allocating
def _backward(grid: Grid) -> tuple[Any, Any]:
    """The probability of the later intervals given each node, and for each member what it was divided by."""
    p = len(grid.starts) - 2
    backward, scales, later = np.ones(len(grid.nodes)), np.ones(p + 1), np.empty(len(grid.nodes))
    for t in range(p, 0, -1):
        a, b, c = grid.starts[t - 1], grid.starts[t], grid.starts[t + 1]
        for j in range(b, c):
            later[j] = grid.weights[j] * backward[j]
        scales[t] = 0.0
        for i in range(a, b):
            backward[i] = _spread(grid.nodes[b:c], later[b:c], 1.0, grid.links[t] * grid.nodes[i], grid.spreads[t])
            scales[t] = max(scales[t], backward[i])
        for i in range(a, b):
            backward[i] /= scales[t]
    return backward, scales


@allocating
def _forward(grid: Grid, backward: Any, scales: Any, slopes: Any, gradient: Any, half: Any) -> None:
    """Row 0 of a message is the forward one, and each other its slope along a direction, with masses at the edges."""
    p, n_directions, widest = len(grid.starts) - 2, slopes.shape[2], 0
    for t in range(1, p + 1):
        widest = max(widest, grid.starts[t + 1] - grid.starts[t])
    old, new = np.zeros((2, 1 + n_directions, widest))
    kernel, by_link = np.empty((2, widest))
    old[0, 0] = 1.0
    for t in range(1, p + 1):
        b, c = grid.starts[t], grid.starts[t + 1]
        _advance(grid, t, backward, scales, slopes[t - 1], old, new, kernel, by_link, gradient[t - 1], half[t - 1])
        for side in range(2):
            j, at_edge = side * (c - b - 1), grid.at_edges[t, side]
            if at_edge:
                slope = _slope_at(grid, t, j, backward, scales, old[0], new[0, j])
                gradient[t - 1, side] = at_edge * new[0, j] * backward[b + j]
                for d in range(n_directions):
                    own = new[1 + d, j] * backward[b + j] + slopes[t - 1, side, d] * slope / 2
                    half[t - 1, side, d] = at_edge * own
        for d in range(n_directions):
            for j in range(1, c - b - 1):
                new[1 + d, j] *= grid.weights[b + j]
            for side in range(2):
                j = side * (c - b - 1)
                new[1 + d, j] = slopes[t - 1, side, d] * grid.at_edges[t, side] * new[0, j]
        for j in range(c - b):
            new[0, j] *= grid.weights[b + j]
        old, new = new, old


@reordering
def _advance(
    grid: Grid,
    t: int,
    backward: Any,
    scales: Any,
    slopes: Any,
    old: Any,
    new: Any,
    kernel: Any,
    by_link: Any,
    gradient: Any,
    half: Any,
) -> None:
    """The densities `new` at member t's nodes, and the derivatives by its link."""
    a, b, c = grid.starts[t - 1], grid.starts[t], grid.starts[t + 1]
    r, inverse, scale, second = grid.links[t], 1 / grid.spreads[t], 1 / scales[t], 0.0
    innovation, last_path, rate = grid.innovations[t], grid.path[t - 1], r * inverse**2
    for i in range(b - a):
        by_link[i] = 0.0
    for j in range(c - b):
        node, later = grid.nodes[b + j], grid.weights[b + j] * backward[b + j]
        first, last = _band(grid.nodes[a:b], r, node, grid.spreads[t])
        sources, masses = grid.nodes[a + first : a + last], old[0, first:last]
        own, own_by_link, density, once, twice = kernel[first:last], by_link[first:last], 0.0, 0.0, 0.0
        for i in range(len(sources)):
            gap = (node - r * sources[i]) * inverse
            own[i] = bell = _bell(gap) * scale
            e, y = gap + innovation, (sources[i] + last_path) * inverse
            slope, e_by_r = e * y + rate * (1 - e * e), e * rate - y
            curving = e_by_r * (y - 2 * rate * e) + e * y * rate + (1 - e * e) * (1 + r * r) * inverse**4
            own_by_link[i] += bell * slope * later
            density += masses[i] * bell
            once += masses[i] * bell * slope
            twice += masses[i] * bell * (slope * slope + curving)
        new[0, j], second = density, second + twice * later
        for d in range(slopes.shape[1]):
            new[1 + d, j] = _dot(old[1 + d, first:last], own) + slopes[2, d] * once
    gradient[2] = _dot(old[0, : b - a], by_link)
    for d in range(slopes.shape[1]):
        half[2, d] = _dot(old[1 + d, : b - a], by_link) + slopes[2, d] * second / 2


@reordering
def _dot(left: Any, right: Any) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@compiled
def _slope_at(grid: Grid, t: int, j: int, backward: Any, scales: Any, old: Any, density: float) -> float:
    """Of the forward density times the backward message, at node j of member t."""
    a, b, c = grid.starts[t - 1], grid.starts[t], grid.starts[t + 1]
    node, by_forward, by_backward = grid.nodes[b + j], 0.0, 0.0
    for i in range(b - a):
        gap = (node - grid.links[t] * grid.nodes[a + i]) / grid.spreads[t]
        by_forward -= old[i] * _bell(gap) * (gap + grid.innovations[t])
    slope = by_forward / (grid.spreads[t] * scales[t]) * backward[b + j]
    if t + 1 == len(scales):
        return slope
    for i in range(c, grid.starts[t + 2]):
        gap = (grid.nodes[i] - grid.links[t + 1] * node) / grid.spreads[t + 1]
        by_backward += grid.weights[i] * backward[i] * _bell(gap) * (gap + grid.innovations[t + 1])
    return slope + density * by_backward * grid.links[t + 1] / (grid.spreads[t + 1] * scales[t + 1])
