"""Louis's terms from each row's particles, for 16 rows at once. `inference.louis` derives them.

Shapes: p coordinates with E edges each, and G entries of the covariance. r is the residual times the radius s,
u = W r, d an edge less r, g its weighted hazard, and v the products u_a u_b.
"""

from typing import NamedTuple

from torchprobit.kernels.arguments import Curvature, Weighted
from torchprobit.kernels.compiling import Vector, Vectors, allocating, compiled, entry
from torchprobit.kernels.lanes import LANES, lane_numbers, minimum, put, single, sqrt, take, total, vectors, where
from torchprobit.kernels.normal import hazard, hazards
from torchprobit.kernels.plan import FAR
from torchprobit.kernels.products import add_products, clear, combine, padded

#: The particles that are taken at a time. It is twice the draws' tile, since here it is the sums that outgrow the
#: cache.
TILE = 32
#: The rows of `Faces.by_edge`: what is given, and then the sums of g d and of g d^2 s.
EDGE, SIGN, SLOPE, SUM_D, SUM_DD = range(5)


class Faces(NamedTuple):
    """The working arrays. Those from `shares` to `with_gd` have a column for each particle of a tile.

    Attributes:
        second: `[p, p]`, the second derivatives by the means over the probability, with the first integrated out.
        by_entry: `[2, G]`, the given slopes and their partner.
        with_g, with_gd: what g and g d multiply: u, s, s^2 u, s u r and s v; and s^2, s u and s r.
        of_g, of_gd: `[p E, ...]`, the sums of those products.
    """

    precision: Vectors
    second: Vectors
    by_edge: Vectors
    by_entry: Vectors
    shares: Vectors
    r: Vectors
    d: Vectors
    g: Vectors
    gd: Vectors
    with_g: Vectors
    with_gd: Vectors
    of_g: Vectors
    of_gd: Vectors


@allocating
def _new_faces(p: int, n_edges: int, n_entries: int, n: int) -> Faces:
    return Faces(
        *(vectors(p, p), vectors(p, p), vectors(5, n_edges), vectors(2, n_entries), vectors(1, n), vectors(p, n)),
        *(vectors(n_edges, n), vectors(n_edges, n), vectors(n_edges, n)),
        *(vectors(3 * p + 1 + n_entries, n), vectors(2 * p + 1, n)),
        *(vectors(n_edges, 3 * p + 2 + n_entries), vectors(n_edges, 2 * p + 2)),
    )


@entry
def curvature(given: Weighted, start: int, stop: int, out: Curvature) -> None:
    """Louis's terms from the particles numbered `start` to `stop`."""
    n_rows, n_edges = given.edges.shape
    p = len(given.precision)
    n_entries = len(given.entries)
    faces = _new_faces(p, n_edges, n_entries, padded(min(TILE, stop - start)))
    for place in range(p * p):
        faces.precision[place // p, place % p] = single(given.precision[place // p, place % p])
    for first in range(0, n_rows, LANES):
        rows = minimum(lane_numbers() + first, n_rows - 1)  # Spare lanes repeat the last row, and weigh nothing.
        weights = where(lane_numbers() + first < n_rows, take(given.weights, rows), 0.0)
        mass = single(0.0)
        _load_rows(faces, given, rows)
        for particle in range(start, stop, TILE):
            n = min(TILE, stop - particle)
            mass += _load_particles(faces, given, rows, particle, n)
            _find_faces(faces, p, n_edges, n)
            _add_sums(faces, given, p, n_edges, n)
            _write_faces(out, faces, weights, first * (stop - start) + (particle - start) * LANES, n_edges, n)
        _write_curvature(out, faces, given, weights, mass, first)


@compiled
def _load_rows(faces: Faces, given: Weighted, rows: Vector) -> None:
    n_edges = given.edges.shape[1]
    n_entries = len(given.entries)
    edges = faces.by_edge
    clear(faces.of_g, n_edges, faces.of_g.shape[1])
    clear(faces.of_gd, n_edges, faces.of_gd.shape[1])
    for e in range(n_edges):
        edges[EDGE, e], edges[SIGN, e] = take(given.edges, rows * n_edges + e), take(given.signs, rows * n_edges + e)
        edges[SLOPE, e], edges[SUM_D, e], edges[SUM_DD, e] = (
            take(given.by_edge, rows * n_edges + e),
            single(0.0),
            single(0.0),
        )
    for place in range(n_entries):
        faces.by_entry[0, place] = take(given.by_entry, rows * n_entries + place)


@compiled
def _load_particles(faces: Faces, given: Weighted, rows: Vector, first: int, n: int) -> Vector:
    """r, u and s of a tile. Returns the sum of its shares."""
    _, p, count = given.points.shape
    u = faces.with_g
    mass = single(0.0)
    for m in range(n):
        faces.shares[0, m] = take(given.shares, rows * count + (first + m))
        u[p, m] = take(given.radii, rows * count + (first + m)) if len(given.radii) else single(1.0)
        mass += faces.shares[0, m]
    for a in range(p):
        for m in range(n):
            faces.r[a, m] = take(given.points, (rows * p + a) * count + (first + m)) * u[p, m]
    combine(u, faces.precision, faces.r, p, padded(n))
    return mass


@compiled
def _find_faces(faces: Faces, p: int, n_edges: int, n: int) -> None:
    """d and g of a tile."""
    r, u, d, g, by_edge = faces.r, faces.with_g, faces.d, faces.g, faces.by_edge
    for a in range(p):
        scale = sqrt(faces.precision[a, a])
        shrink, low, high = 1.0 / scale, 2 * a, 2 * a + 1
        if n_edges == p:
            edge, sign = by_edge[EDGE, a], by_edge[SIGN, a]
            for m in range(n):
                d[a, m] = gap = edge * u[p, m] - r[a, m]
                g[a, m] = hazard(sign * (u[a, m] * shrink + gap * scale)) * (sign * scale) * faces.shares[0, m]
            continue
        for m in range(n):
            d[low, m], d[high, m] = by_edge[EDGE, low] * u[p, m] - r[a, m], by_edge[EDGE, high] * u[p, m] - r[a, m]
            at_low, at_high = hazards(
                where(by_edge[SIGN, low] < 0.0, u[a, m] * shrink + d[low, m] * scale, -FAR),
                where(by_edge[SIGN, high] > 0.0, u[a, m] * shrink + d[high, m] * scale, FAR),
            )
            g[low, m] = at_low * by_edge[SIGN, low] * scale * faces.shares[0, m]
            g[high, m] = at_high * by_edge[SIGN, high] * scale * faces.shares[0, m]


@compiled
def _add_sums(faces: Faces, given: Weighted, p: int, n_edges: int, n: int) -> None:
    """Add a tile's particles to each row's sums."""
    u, with_gd, entries = faces.with_g, faces.with_gd, given.entries
    for m in range(n):
        with_gd[0, m] = u[p, m] * u[p, m]
    for a in range(p):
        for m in range(n):
            with_gd[1 + a, m], with_gd[1 + p + a, m] = u[p, m] * u[a, m], u[p, m] * faces.r[a, m]
            u[p + 1 + a, m], u[2 * p + 1 + a, m] = with_gd[0, m] * u[a, m], with_gd[1 + a, m] * faces.r[a, m]
    for place in range(len(entries)):
        a, b = entries[place, 0], entries[place, 1]
        for m in range(n):
            u[3 * p + 1 + place, m] = with_gd[1 + a, m] * u[b, m]
    for e in range(n_edges):
        once, twice = faces.by_edge[SUM_D, e], faces.by_edge[SUM_DD, e]
        for m in range(n):
            faces.gd[e, m] = moved = faces.g[e, m] * faces.d[e, m]
            once, twice = once + moved, twice + moved * faces.d[e, m] * u[p, m]
        faces.by_edge[SUM_D, e], faces.by_edge[SUM_DD, e] = once, twice
    add_products(faces.of_g, 0, 0, faces.g, 0, n_edges, u, 3 * p + 1 + len(entries), n)
    add_products(faces.of_gd, 0, 0, faces.gd, 0, n_edges, with_gd, 1 + p + (p if n_edges > p else 0), n)


@compiled
def _write_faces(out: Curvature, faces: Faces, weights: Vector, first: int, n_edges: int, n: int) -> None:
    _, p, length = out.faces.shape
    for a in range(p):
        low, high = a * (n_edges // p), (a + 1) * (n_edges // p) - 1
        for m in range(n):
            place = a * length + first + m * LANES
            put(out.faces, place, faces.with_g[a, m])
            by_high = -weights * faces.g[high, m]
            by_low = -weights * faces.g[low, m] if low < high else single(0.0)
            for power in range(1, 5):
                put(out.faces, power * p * length + place, by_high + by_low)
                by_high, by_low = by_high * faces.d[high, m], by_low * faces.d[low, m]


@compiled
def _write_curvature(out: Curvature, faces: Faces, given: Weighted, weights: Vector, mass: Vector, first: int) -> None:
    """With t the particles' estimate of a slope s, a product s s' is taken as  t s' + s t' - s s' mass."""
    n_edges, n_entries, length = out.edge_entry.shape
    p = len(given.precision)
    precision, of_g, of_gd, edges, by_entry = faces.precision, faces.of_g, faces.of_gd, faces.by_edge, faces.by_entry
    clear(faces.second, p, p)
    for e in range(n_edges):
        a = e // (n_edges // p)
        for b in range(p):
            faces.second[a, b] -= of_g[e, b] + precision[a, b] * edges[SUM_D, e]
            of_gd[e, 1 + b] += precision[a, b] * edges[SUM_DD, e] * 0.5
    for place in range(p * p):
        out.second[place // p, place % p] += total(weights * faces.second[place // p, place % p])
    for place in range(n_entries):
        a, b = given.entries[place, 0], given.entries[place, 1]
        estimate = (faces.second[a, b] + faces.second[b, a]) * (0.5 if a != b else 0.25)
        by_entry[1, place] = estimate - by_entry[0, place] * mass
        put(out.partner, place * length + first, (estimate + by_entry[1, place]) * weights * 0.5)
    for e in range(n_edges):
        i, estimate, slope = e // (n_edges // p), of_g[e, p], edges[SLOPE, e]
        for place in range(n_entries):
            a, b = given.entries[place, 0], given.entries[place, 1]
            with_v = of_g[e, 3 * p + 1 + place] + precision[i, a] * of_gd[e, 1 + b] + precision[i, b] * of_gd[e, 1 + a]
            value = (with_v - estimate * precision[a, b]) * (1.0 if a != b else 0.5)
            value -= estimate * by_entry[0, place] + slope * by_entry[1, place]
            put(out.edge_entry, (e * n_entries + place) * length + first, value * weights)
        for other in range(e + 1):
            both = (_by_two_edges(faces, e, other, p, n_edges) + _by_two_edges(faces, other, e, p, n_edges)) * 0.5
            value = both * abs(edges[SIGN, e] * edges[SIGN, other])
            value -= estimate * edges[SLOPE, other] + slope * (of_g[other, p] - edges[SLOPE, other] * mass)
            put(out.edge_edge, (e * n_edges + other) * length + first, value * weights)
            put(out.edge_edge, (other * n_edges + e) * length + first, value * weights)


@compiled
def _by_two_edges(faces: Faces, e: int, other: int, p: int, n_edges: int) -> Vector:
    """The second derivative by two edges. An interval's two edges are told apart by a shift and a stretch."""
    a, b, edges = e // (n_edges // p), other // (n_edges // p), faces.by_edge
    by_shift = -(faces.of_g[e, p + 1 + b] + faces.precision[a, b] * faces.of_gd[e, 0])
    if n_edges == p:
        return by_shift
    if a == b:
        return by_shift if e == other else single(0.0)
    lower, upper = edges[EDGE, 2 * b], edges[EDGE, 2 * b + 1]
    with_stretch = faces.of_g[e, 2 * p + 1 + b] + faces.precision[a, b] * faces.of_gd[e, 1 + p + b]
    by_upper = (faces.of_g[e, p] - with_stretch - lower * by_shift) / (upper - lower)
    by_upper = where(edges[SIGN, 2 * b] * edges[SIGN, 2 * b + 1] < 0.0, by_upper, by_shift * edges[SIGN, 2 * b + 1])
    return by_upper if other % 2 else by_shift - by_upper
