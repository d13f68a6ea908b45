"""GHK fused: ordering, tilting, drawing and the gradient for 16 rows at a time."""

from torchprobit.kernels.arguments import GROUPS, Boxes, Estimates, Gradient
from torchprobit.kernels.compiling import Vector, Vectors, compiled, entry
from torchprobit.kernels.draws import (
    DEEPEST,
    LARGEST_LOG,
    LOG_WEIGHT,
    STRETCH,
    WEIGHT,
    Tile,
    draw_tile,
    load_scrambles,
    new_tile,
    weigh,
)
from torchprobit.kernels.gradient import Slopes, clear_slopes, new_slopes, sweep_back, write_gradient
from torchprobit.kernels.lanes import (
    LANES,
    double,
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
from torchprobit.kernels.normal import REACH, cdf, exp, log
from torchprobit.kernels.plan import LOWER, TILT, UPPER, Plan, make_plan, new_plan
from torchprobit.kernels.products import TILE, clear, combine, dot, padded

#: A row is hard if it has a narrower interval, in standard deviations. Its mass would lose two of float32's digits.
NARROWEST = 0.02
#: The error of one coordinate's log probability, from the polynomials in `normal`.
ROUNDING = 1e-6


@entry
def integrate(boxes: Boxes, out: Estimates, gradient: Gradient) -> None:
    n_rows, p = boxes.lower.shape
    n_kept = out.log_weights.shape[1]
    plan = new_plan(p)
    tile = new_tile(p)
    slopes = new_slopes(p)
    groups = vectors(1, GROUPS)
    for first in range(0, n_rows, LANES):
        rows = minimum(lane_numbers() + first, n_rows - 1)  # Spare lanes repeat the last row.
        load_scrambles(tile, boxes, rows)
        radius, least = make_plan(plan, boxes, rows)
        log_mean = _estimate(boxes, out, gradient, plan, tile, slopes, groups, rows, radius, least)
        for m in range(n_kept):
            put(out.log_weights, rows * n_kept + m, take(out.log_weights, rows * n_kept + m) - log_mean)


@compiled
def _estimate(
    boxes: Boxes,
    out: Estimates,
    gradient: Gradient,
    plan: Plan,
    tile: Tile,
    slopes: Slopes,
    groups: Vectors,
    rows: Vector,
    radius: Vector,
    least: Vector,
) -> Vector:
    """Goes through all the particles, and returns the log of their mean weight."""
    n_rows, p = boxes.lower.shape
    count = boxes.n_particles
    n_kept = out.log_weights.shape[1]
    each = tile.each
    peak = single(-1e30)
    highest = single(-1e30)
    squares = single(0.0)
    rough = single(0.0)
    mass = double(0.0)
    group = 0
    clear(groups, 1, GROUPS)
    clear_slopes(slopes, p if len(gradient.by_edge) else 0)
    for first in range(0, count, TILE):
        used = min(TILE, count - first)
        n = padded(used)
        draw_tile(tile, plan, boxes, first, n, radius, first < n_kept)
        peak, more = weigh(tile, used, peak, first == 0)
        mass += double(more)
        for m in range(used):
            highest = maximum(each[LOG_WEIGHT, m], highest)
            squares = squares + each[WEIGHT, m] * each[WEIGHT, m]
            rough += where(each[DEEPEST, m] >= -REACH, 0.0, each[WEIGHT, m])
            while (group + 1) * count <= (first + m) * GROUPS:
                group += 1
            groups[0, group] += each[WEIGHT, m]
        if len(gradient.by_edge):
            sweep_back(slopes, tile, plan, p, n, boxes.two_sided)
        if first < n_kept:
            _write_particles(out, plan, tile, rows, radius, first, min(TILE, n_kept - first))
    share = 1.0 / single(mass)
    constant = dot(plan.turns, TILT, plan.turns, TILT, p) * -0.5
    if len(gradient.by_edge):
        write_gradient(gradient, slopes, plan, rows, radius, share)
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
    put(out.figures, rows + n_rows, double(_error(plan, groups, share, single(log_prob), rounding, p, count)))
    put(out.figures, rows + 2 * n_rows, double(1.0 / (squares * share * share * count)))
    put(out.figures, rows + 3 * n_rows, double(single(~is_easy)))
    return peak + log(single(mass) / count)


@compiled
def _error(
    plan: Plan, groups: Vectors, share: Vector, log_prob: Vector, rounding: Vector, p: int, count: int
) -> Vector:
    """The error from the groups' spread, plus an allowance for edges so rarely crossed that no particle may have met
    them.
    """
    variance, rare = single(0.0), single(0.0)
    for group in range(GROUPS):
        gap = groups[0, group] * share * GROUPS - 1.0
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
    residuals = tile.hazards  # The gradient is done with them.
    combine(residuals, plan.loadings, tile.x, p, padded(used))
    for m in range(used):
        put(out.log_weights, rows * count + (first + m), tile.each[LOG_WEIGHT, m])
        if len(out.radii):
            put(out.radii, rows * count + (first + m), tile.each[STRETCH, m] * radius)
        tile.each[STRETCH, m] = 1.0 / (tile.each[STRETCH, m] * radius)
    for a in range(p):
        for m in range(used):
            put(out.points, (rows * p + a) * count + (first + m), residuals[a, m] * tile.each[STRETCH, m])
