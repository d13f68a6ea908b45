"""GHK fused: ordering, tilting, drawing, scores and Louis's terms for 16 rows at a time, with no particles kept."""

from torchprobit.kernels import louis
from torchprobit.kernels.arguments import GROUPS, Boxes, Derivatives, Estimates
from torchprobit.kernels.compiling import Vector, Vectors, allocating, compiled, entry, inlined
from torchprobit.kernels.draws import DEEPEST, LOG_WEIGHT, STRETCH, WEIGHT, Tile, draw_tile, new_tile
from torchprobit.kernels.lanes import (
    LANES,
    any_lane,
    double,
    from_bits,
    lane_numbers,
    maximum,
    minimum,
    put,
    single,
    sqrt,
    take,
    vectors,
    where,
)
from torchprobit.kernels.louis import Faces
from torchprobit.kernels.normal import REACH, cdf, exp, log
from torchprobit.kernels.plan import LOWER, TILT, UPPER, Plan, make_plan, new_plan
from torchprobit.kernels.products import TILE, add_products, clear, combine, dot

#: A row is hard with a narrower interval, in standard deviations, or with a log weight beyond this.
NARROWEST, LARGEST_LOG = 0.02, 30.0
#: The error of one coordinate's log probability.
ROUNDING = 1e-6
#: The rows of the sums of weights: by group, and by half of the particles that are for the information.
BY_GROUP, BY_HALF = range(2)


@entry
def integrate(boxes: Boxes, out: Estimates, derivatives: Derivatives) -> None:
    (n_rows, p), n_edges = boxes.lower.shape, derivatives.edges.shape[1]
    n_pairs = p * (p + 1) // 2 if derivatives.for_information and len(derivatives.entries) else 0
    plan, tile, faces, sums = new_plan(p), new_tile(p), louis.new_faces(p, n_edges, n_pairs), vectors(2, GROUPS)
    dof, n_weighted = boxes.radial[0] if len(boxes.radial) else 0.0, len(derivatives.weights)
    for first in range(0, n_rows, LANES):
        rows = minimum(lane_numbers() + first, n_rows - 1)  # Spare lanes repeat the last row.
        for k in range(len(boxes.sobol)):
            tile.scrambles[0, k] = from_bits(take(boxes.scrambles, rows * len(boxes.sobol) + k))
        radius, least = make_plan(plan, boxes.covariance, boxes.lower, boxes.upper, rows, dof, boxes.tilt)
        if n_edges:
            louis.load_faces(faces, derivatives.precision, derivatives.edges, derivatives.signs, rows, p)
        peak, is_hard = _estimate(boxes, out, derivatives, plan, tile, faces, sums, rows, radius, least)
        if first < n_weighted:
            is_spare = is_hard | (lane_numbers() + first >= n_weighted)
            weights = where(is_spare, 0.0, take(derivatives.weights, minimum(rows, n_weighted - 1)))
            places = lane_numbers() + first
            _add_information(boxes, derivatives, plan, tile, faces, sums, places, radius, peak, is_hard, weights)
    for half in range(2 if n_pairs else 0):
        louis.fill_fourth(derivatives.fourth[half], p)


@compiled
def _estimate(
    boxes: Boxes,
    out: Estimates,
    derivatives: Derivatives,
    plan: Plan,
    tile: Tile,
    faces: Faces,
    sums: Vectors,
    rows: Vector,
    radius: Vector,
    least: Vector,
) -> tuple[Vector, Vector]:
    """All the particles, for the probability and the scores. Returns the weights' unit as a log, and the hard rows."""
    (n_rows, p), n_edges, count, each = boxes.lower.shape, derivatives.edges.shape[1], boxes.n_particles, tile.each
    peak, highest, squares, rough, mass = single(-1e30), single(-1e30), single(0.0), single(0.0), double(0.0)
    clear(sums, 2, GROUPS)
    louis.clear_sums(faces, n_edges, p + 1)
    for first in range(0, count, TILE):
        used = min(TILE, count - first)
        n = (used + 7) // 8 * 8
        draw_tile(
            tile, plan, p, boxes.sobol, first, n, boxes.radial, radius, boxes.two_sided, n_edges + len(out.points) > 0
        )
        for m in range(used):
            highest = maximum(each[LOG_WEIGHT, m], highest)
        peak, own = peak if first else highest, single(0.0)
        for m in range(n):
            each[WEIGHT, m] = weight = _weight(each[LOG_WEIGHT, m] - peak) if m < used else single(0.0)
            own, squares = own + weight, squares + weight * weight
            rough += where(each[DEEPEST, m] >= -REACH, 0.0, weight)
            sums[BY_GROUP, min((first + m) * GROUPS // count, GROUPS - 1)] += weight
            if first + m < derivatives.for_information:
                sums[BY_HALF, int(first + m >= derivatives.for_information // 2)] += weight
        mass += double(own)
        if n_edges:
            louis.find_faces(faces, tile, plan, radius, p, n_edges, n)
            add_products(faces.of_g, faces.g, n_edges, faces.with_g, p + 1, n)
        if len(out.points):
            _write_particles(out, plan, tile, rows, radius, first, used)
    share, constant = 1.0 / single(mass), dot(plan.turns, TILT, plan.turns, TILT, p) * -0.5
    if n_edges:
        louis.write_slopes(
            faces, share, boxes.covariance, derivatives.entries, rows, p, derivatives.by_edge, derivatives.by_entry
        )
    log_prob = double(peak) + double(log(single(mass) / count)) + double(constant)
    is_easy = (
        (least >= boxes.least_variance)
        & (rough * share < 1e-7)
        & (highest - peak < LARGEST_LOG)
        & (constant > -10 * LARGEST_LOG)
    )
    for k in range(p if boxes.two_sided else 0):
        is_easy = is_easy & (plan.turns[UPPER, k] - plan.turns[LOWER, k] > NARROWEST)
    rounding = ROUNDING * (p + (abs(peak) - constant + 1.0 / least) * 0.25)
    put(out.figures, rows, log_prob)
    put(out.figures, rows + n_rows, double(_error(plan, sums, share, single(log_prob), rounding, p, count)))
    put(out.figures, rows + 2 * n_rows, double(1.0 / (squares * share * share * count)))
    put(out.figures, rows + 3 * n_rows, double(single(~is_easy)))
    return peak, ~is_easy


@inlined
def _weight(log_weight: Vector) -> Vector:
    return exp(minimum(maximum(log_weight, -LARGEST_LOG), LARGEST_LOG))


@compiled
def _error(plan: Plan, sums: Vectors, share: Vector, log_prob: Vector, rounding: Vector, p: int, count: int) -> Vector:
    """From the groups' spread, with an allowance for edges so rarely crossed that no particle may have felt them."""
    variance, rare = single(0.0), single(0.0)
    for group in range(GROUPS):
        gap = sums[BY_GROUP, group] * share * GROUPS - 1.0
        variance += gap * gap / (GROUPS * (GROUPS - 1))
    for k in range(1, p):
        shrink = 1.0 / sqrt(1.0 + dot(plan.slopes, k, plan.slopes, k, k))
        outside = cdf(plan.turns[LOWER, k] * shrink) + cdf(-plan.turns[UPPER, k] * shrink)
        rare += where((outside * count < 4.0) & (outside > 1e-27), outside, 0.0)
    unseen = minimum(rare * exp(minimum(-log_prob, 80.0)), 1 / count) * 0.5
    return sqrt(variance + unseen * unseen + rounding * rounding)


@compiled
def _write_particles(
    out: Estimates, plan: Plan, tile: Tile, rows: Vector, radius: Vector, first: int, used: int
) -> None:
    _, p, count = out.points.shape
    combine(tile.shifts, plan.loadings, 0, p, tile.x, p, (used + 7) // 8 * 8)
    for m in range(used):
        put(out.log_weights, rows * count + (first + m), tile.each[LOG_WEIGHT, m])
        if len(out.radii):
            put(out.radii, rows * count + (first + m), tile.each[STRETCH, m] * radius)
        tile.each[STRETCH, m] = 1.0 / (tile.each[STRETCH, m] * radius)
    for a in range(p):
        for m in range(used):
            put(out.points, (rows * p + a) * count + (first + m), tile.shifts[a, m] * tile.each[STRETCH, m])


@allocating
def _add_information(
    boxes: Boxes,
    derivatives: Derivatives,
    plan: Plan,
    tile: Tile,
    faces: Faces,
    sums: Vectors,
    rows: Vector,
    radius: Vector,
    peak: Vector,
    is_hard: Vector,
    weights: Vector,
) -> None:
    """Sums over rows need normalised weights, so the particles are drawn again, which costs less than keeping them."""
    p, n_edges, count = boxes.lower.shape[1], derivatives.edges.shape[1], derivatives.for_information
    n_pairs, starts = p * (p + 1) // 2 if len(derivatives.entries) else 0, louis.first_columns(p)
    for half in range(2):
        louis.clear_sums(faces, n_edges, 3 * p + 1 + n_pairs)
        last, share = (count if half else count // 2), 1.0 / sums[BY_HALF, half]
        for first in range(half * (count // 2), last, TILE):
            used = min(TILE, last - first)
            n = (used + 7) // 8 * 8
            draw_tile(tile, plan, p, boxes.sobol, first, n, boxes.radial, radius, boxes.two_sided, True)
            for m in range(n):
                tile.each[WEIGHT, m] = _weight(tile.each[LOG_WEIGHT, m] - peak) * share if m < used else single(0.0)
            louis.find_faces(faces, tile, plan, radius, p, n_edges, n)
            _blank(faces, is_hard, p, n_edges, n)
            louis.add_second_order(faces, p, n_edges, n_pairs, n)
            if n_pairs:
                louis.add_fourth_order(
                    faces, weights, derivatives.fourth[half], derivatives.lower[half], starts, p, n_edges, n
                )
        louis.write_curvature(
            faces,
            weights,
            derivatives.entries,
            rows,
            p,
            derivatives.half_by_entry[half],
            derivatives.edge_edge[half],
            derivatives.edge_entry[half],
            derivatives.second[half],
        )


@compiled
def _blank(faces: Faces, is_hard: Vector, p: int, n_edges: int, n: int) -> None:
    """A hard row may hold NaN, which no weight of zero would keep out of the sums."""
    for e in range(n_edges if any_lane(is_hard) else 0):
        faces.by_edge[louis.SUM_D, e] = where(is_hard, 0.0, faces.by_edge[louis.SUM_D, e])
        for m in range(n):
            faces.g[e, m], faces.d[e, m] = where(is_hard, 0.0, faces.g[e, m]), where(is_hard, 0.0, faces.d[e, m])
            faces.r[e % p, m] = where(is_hard, 0.0, faces.r[e % p, m])
            faces.with_g[e % (p + 1), m] = where(is_hard, 0.0, faces.with_g[e % (p + 1), m])
            faces.with_g[p, m] = where(is_hard, 0.0, faces.with_g[p, m])
