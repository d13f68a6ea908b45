"""Scores and Louis's terms from tiles of particles, for 16 rows at once. `inference.louis` derives them.

Shapes: p coordinates with E edges each, and G = p (p + 1) / 2 pairs of them. r is the residual times the radius s,
u = W r, d an edge less r, g its weighted hazard, and v the products u_a u_b.
"""

from typing import Any, NamedTuple

import numpy as np

from torchprobit.kernels.compiling import Vector, Vectors, allocating, compiled, inlined
from torchprobit.kernels.draws import STRETCH, WEIGHT, Tile
from torchprobit.kernels.lanes import double, maximum, put, single, sqrt, take, total, vectors, where
from torchprobit.kernels.normal import cdf, hazard, hazards
from torchprobit.kernels.plan import FAR, Plan
from torchprobit.kernels.products import TILE, add_products, add_totals, clear, combine

EDGE, SIGN, SUM_D, SUM_DD, ACTIVE = range(5)


class Faces(NamedTuple):
    """The working arrays. `by_edge` has a row for each of EDGE to ACTIVE, and those after it a column a particle.

    Attributes:
        with_g, with_gd: what g and g d multiply: u, s, s^2 u, s u r and s v; and s^2, s u and s r.
        of_g, of_gd: `[p E, ...]`, the sums of those products.
        powers: h_1, h_2 and h_3, each `[p]`; `plain` is v, u and 1; `crossed` is h_0 u' + u h_0'.
    """

    precision: Vectors
    second: Vectors
    by_edge: Vectors
    r: Vectors
    d: Vectors
    g: Vectors
    gd: Vectors
    with_g: Vectors
    with_gd: Vectors
    of_g: Vectors
    of_gd: Vectors
    powers: Vectors
    plain: Vectors
    crossed: Vectors


@allocating
def new_faces(p: int, n_edges: int, n_pairs: int) -> Faces:
    return Faces(
        *(vectors(p, p), vectors(p, p), vectors(5, n_edges), vectors(p, TILE)),
        *(vectors(n_edges, TILE), vectors(n_edges, TILE), vectors(n_edges, TILE)),
        *(vectors(3 * p + 1 + n_pairs, TILE), vectors(2 * p + 1, TILE)),
        *(vectors(n_edges, 3 * p + 4 + n_pairs), vectors(n_edges, 2 * p + 4)),
        *(vectors(4 * p, TILE), vectors(n_pairs + p + 1, TILE), vectors(n_pairs, TILE)),
    )


@inlined
def pair(a: int, b: int, p: int) -> int:
    """Its place among the G, which go by the smaller coordinate and then the larger."""
    low = min(a, b)
    return low * (2 * p - low - 1) // 2 + max(a, b)


@compiled
def load_faces(faces: Faces, precision: Any, edges: Any, signs: Any, rows: Vector, p: int) -> None:
    first, count = rows * (p * p if len(precision) > 1 else 0), edges.shape[1]
    for place in range(p * p):
        faces.precision[place // p, place % p] = take(precision, first + place)
    for e in range(count):
        faces.by_edge[EDGE, e], faces.by_edge[SIGN, e] = take(edges, rows * count + e), take(signs, rows * count + e)


@compiled
def clear_sums(faces: Faces, n_edges: int, n_columns: int) -> None:
    clear(faces.of_g, n_edges, n_columns)
    clear(faces.of_gd, n_edges, faces.of_gd.shape[1])
    for e in range(n_edges):
        faces.by_edge[SUM_D, e] = faces.by_edge[SUM_DD, e] = single(0.0)


@compiled
def find_faces(faces: Faces, tile: Tile, plan: Plan, radius: Vector, p: int, n_edges: int, n: int) -> None:
    """r, u, s, d and g of a tile, and the sum of g d."""
    r, u, d, g, each, by_edge = faces.r, faces.with_g, faces.d, faces.g, tile.each, faces.by_edge
    combine(r, plan.loadings, 0, p, tile.x, p, n)
    combine(u, faces.precision, 0, p, r, p, n)
    for m in range(n):
        u[p, m] = each[STRETCH, m] * radius
    for a in range(p):
        scale = sqrt(faces.precision[a, a])
        shrink, sum_low, sum_high = 1.0 / scale, single(0.0), single(0.0)
        if n_edges == p:
            edge, sign = by_edge[EDGE, a], by_edge[SIGN, a]
            for m in range(n):
                d[a, m] = gap = edge * u[p, m] - r[a, m]
                g[a, m] = weighted = hazard(sign * (u[a, m] * shrink + gap * scale)) * (sign * scale) * each[WEIGHT, m]
                sum_high += weighted * gap
            by_edge[SUM_D, a] += sum_high
            continue
        low, high = 2 * a, 2 * a + 1
        for m in range(n):
            d[low, m], d[high, m] = by_edge[EDGE, low] * u[p, m] - r[a, m], by_edge[EDGE, high] * u[p, m] - r[a, m]
            at_low, at_high = hazards(
                where(by_edge[SIGN, low] < 0.0, u[a, m] * shrink + d[low, m] * scale, -FAR),
                where(by_edge[SIGN, high] > 0.0, u[a, m] * shrink + d[high, m] * scale, FAR),
            )
            g[low, m] = at_low * by_edge[SIGN, low] * scale * each[WEIGHT, m]
            g[high, m] = at_high * by_edge[SIGN, high] * scale * each[WEIGHT, m]
            sum_low, sum_high = sum_low + g[low, m] * d[low, m], sum_high + g[high, m] * d[high, m]
        by_edge[SUM_D, low] += sum_low
        by_edge[SUM_D, high] += sum_high


@compiled
def add_second_order(faces: Faces, p: int, n_edges: int, n_pairs: int, n: int) -> None:
    """Each row's own sums for the information."""
    u, with_gd, plain = faces.with_g, faces.with_gd, faces.plain
    for m in range(n):
        with_gd[0, m], plain[n_pairs + p, m] = u[p, m] * u[p, m], single(1.0)
    for a in range(p):
        for m in range(n):
            with_gd[1 + a, m], with_gd[1 + p + a, m] = u[p, m] * u[a, m], u[p, m] * faces.r[a, m]
            u[p + 1 + a, m], u[2 * p + 1 + a, m] = with_gd[0, m] * u[a, m], with_gd[1 + a, m] * faces.r[a, m]
            plain[n_pairs + a, m] = u[a, m]
        for b in range(a, p if n_pairs else a):
            place = pair(a, b, p)
            for m in range(n):
                plain[place, m], u[3 * p + 1 + place, m] = u[a, m] * u[b, m], with_gd[1 + a, m] * u[b, m]
    for e in range(n_edges):
        twice = single(0.0)
        for m in range(n):
            faces.gd[e, m] = moved = faces.g[e, m] * faces.d[e, m]
            twice += moved * faces.d[e, m] * u[p, m]
        faces.by_edge[SUM_DD, e] += twice
    add_products(faces.of_g, faces.g, n_edges, u, 3 * p + 1 + n_pairs, n)
    add_products(faces.of_gd, faces.gd, n_edges, with_gd, 1 + p + (p if n_edges > p else 0), n)


@compiled
def add_fourth_order(
    faces: Faces, weights: Vector, fourth: Any, lower: Any, starts: Any, p: int, n_edges: int, n: int
) -> None:
    """The sums over rows. The fourth is symmetric in its four coordinates, so only ascending ones are made."""
    powers, u, n_pairs, each = faces.powers, faces.with_g, p * (p + 1) // 2, n_edges // p
    clear(powers, 4 * p, n)
    for e in range(n_edges):
        a = e // each
        for m in range(n):
            power = -weights * faces.g[e, m]
            for row in 3 * p + a, a, p + a, 2 * p + a:
                powers[row, m] += power
                power *= faces.d[e, m]
    for a in range(p):
        for b in range(a, p):
            place = pair(a, b, p)
            for m in range(n):
                faces.crossed[place, m] = powers[3 * p + a, m] * u[b, m] + powers[3 * p + b, m] * u[a, m]
    add_totals(fourth, faces.crossed, faces.plain, starts[:n_pairs], n_pairs, n)
    add_totals(fourth, faces.plain, faces.crossed, starts[:n_pairs], n_pairs, n)
    add_totals(lower, powers, faces.plain, starts[n_pairs:], n_pairs + p + 1, n)


@allocating
def first_columns(p: int) -> Any:
    """For `add_totals`: of each pair, and then of each of h_1, h_2 and h_3."""
    n_pairs = p * (p + 1) // 2
    starts = np.zeros(n_pairs + 3 * p, np.int64)
    for a in range(p):
        starts[n_pairs + p + a] = starts[n_pairs + 2 * p + a] = n_pairs
        for b in range(a, p):
            starts[pair(a, b, p)] = pair(b, b, p)
    return starts


@compiled
def fill_fourth(fourth: Any, p: int) -> None:
    """From the entries whose coordinates ascend to the others."""
    for a in range(p):
        for b in range(a, p):
            for c in range(b):
                for d in range(c, p):
                    inner, outer = max(a, c), min(b, d)
                    left, right = pair(min(a, c), min(inner, outer), p), pair(max(inner, outer), max(b, d), p)
                    fourth[pair(a, b, p), pair(c, d, p)] = fourth[left, right]


@compiled
def _find_second(faces: Faces, share: Vector, p: int, n_edges: int) -> None:
    """The second derivatives by the means, over the probability, with the first of them integrated out."""
    clear(faces.second, p, p)
    for e in range(n_edges):
        a = e // (n_edges // p)
        for b in range(p):
            faces.second[a, b] -= (faces.of_g[e, b] + faces.precision[a, b] * faces.by_edge[SUM_D, e]) * share


@compiled
def write_slopes(
    faces: Faces, share: Vector, covariance: Any, entries: Any, rows: Vector, p: int, by_edge: Any, by_entry: Any
) -> None:
    """`share` is one over the sum of the weights."""
    n_edges, own = by_edge.shape[1], faces.by_edge
    _find_second(faces, share, p, n_edges)
    first = rows * (p * p if len(covariance) > 1 else 0)
    for a in range(p):
        own[ACTIVE, a] = single(1e-30)
    for e in range(n_edges):
        a = e // (n_edges // p)
        put(by_edge, rows * n_edges + e, double(faces.of_g[e, p] * share))
        outside = cdf(-own[SIGN, e] * own[EDGE, e] / sqrt(take(covariance, first + a * (p + 1))))
        own[ACTIVE, a] += abs(own[SIGN, e]) * maximum(outside, 1e-3)
    for place in range(len(entries)):
        a, b = entries[place, 0], entries[place, 1]
        mixed = own[ACTIVE, b] * faces.second[a, b] + own[ACTIVE, a] * faces.second[b, a]
        put(
            by_entry,
            rows * len(entries) + place,
            double(mixed / (own[ACTIVE, a] + own[ACTIVE, b]) * (1.0 if a != b else 0.5)),
        )


@compiled
def write_curvature(
    faces: Faces,
    weights: Vector,
    entries: Any,
    rows: Vector,
    p: int,
    by_entry: Any,
    edge_edge: Any,
    edge_entry: Any,
    second: Any,
) -> None:
    """From sums with normalised weights. `second` `[p, p]` is summed over the rows."""
    n_edges, count, precision, of_g = edge_edge.shape[1], len(entries), faces.precision, faces.of_g
    _find_second(faces, single(1.0), p, n_edges)
    for place in range(p * p):
        second[place // p, place % p] += total(weights * faces.second[place // p, place % p])
    for place in range(count):
        a, b = entries[place, 0], entries[place, 1]
        half, slope = 1.0 if a != b else 0.5, (faces.second[a, b] + faces.second[b, a]) * 0.5
        put(by_entry, rows * count + place, double(slope * half))
        for e in range(n_edges):
            i = e // (n_edges // p)
            moved = precision[i, a] * (faces.of_gd[e, 1 + b] + precision[i, b] * faces.by_edge[SUM_DD, e])
            with_v = of_g[e, 3 * p + 1 + pair(a, b, p)] + moved + precision[i, b] * faces.of_gd[e, 1 + a]
            put(
                edge_entry,
                (rows * n_edges + e) * count + place,
                (with_v - of_g[e, p] * (precision[a, b] + slope)) * (half * weights),
            )
    for e in range(n_edges):
        for other in range(e + 1):
            both = (_by_two_edges(faces, e, other, p, n_edges) + _by_two_edges(faces, other, e, p, n_edges)) * 0.5
            value = both * abs(faces.by_edge[SIGN, e] * faces.by_edge[SIGN, other]) - of_g[e, p] * of_g[other, p]
            put(edge_edge, (rows * n_edges + e) * n_edges + other, value * weights)
            put(edge_edge, (rows * n_edges + other) * n_edges + e, value * weights)


@compiled
def _by_two_edges(faces: Faces, e: int, other: int, p: int, n_edges: int) -> Vector:
    """Of another coordinate's two edges, a shift moves both alike, and a stretch each as far as it lies out."""
    a, b, own = e // (n_edges // p), other // (n_edges // p), faces.by_edge
    by_shift = -(faces.of_g[e, p + 1 + b] + faces.precision[a, b] * faces.of_gd[e, 0])
    if n_edges == p:
        return by_shift
    if a == b:
        return by_shift if e == other else single(0.0)
    lower, upper = own[EDGE, 2 * b], own[EDGE, 2 * b + 1]
    with_stretch = faces.of_g[e, 2 * p + 1 + b] + faces.precision[a, b] * faces.of_gd[e, 1 + p + b]
    by_upper = (faces.of_g[e, p] - with_stretch - lower * by_shift) / (upper - lower)
    by_upper = where(own[SIGN, 2 * b] * own[SIGN, 2 * b + 1] < 0.0, by_upper, by_shift * own[SIGN, 2 * b + 1])
    return by_upper if other % 2 else by_shift - by_upper
