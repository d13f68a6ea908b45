"""The second derivatives of GHK's estimate, for 16 rows at once. `gradient` has the first.

For one particle, a change t in the entry (l, j) of -U is a shift of the interval l by t x_j. So it is enough to follow
a move of each edge through the particle, forward and back, and to weigh what comes of it by x_j. That gives the second
derivatives by U and the plan's edges, which are then carried over to the covariance and the box.

The matrix has a row for each slope and then each of the E edges of the first turn, the same for the later turns, and
last one for each of U's diagonal. An edge's side is 0 for the upper one and 1 for the lower.
"""

from typing import NamedTuple

from torchprobit.kernels.arguments import Boxes, Hessian
from torchprobit.kernels.compiling import Vector, Vectors, allocating, compiled, entry, inlined
from torchprobit.kernels.draws import SHIFT, STRETCH, WEIGHT, Tile, draw_tile, load_scrambles, new_tile, weigh
from torchprobit.kernels.gradient import Slopes, add_diagonal, clear_slopes, new_slopes, sweep_back, to_covariance
from torchprobit.kernels.lanes import (
    LANES,
    lane_numbers,
    maximum,
    minimum,
    put,
    single,
    take,
    total,
    vectors,
    where,
    whole,
)
from torchprobit.kernels.plan import SHRINK, SIGN, TILT, TURN, UPPER, Plan, make_plan, new_plan
from torchprobit.kernels.products import TILE, add_products, clear, combine_row, padded

#: The rows of `Work.each`: the log weight's slope by the edge that moves, and what the move does to `later`.
BY_MOVE, LATER = range(2)
#: The rows of `Work.by_row`: the slopes; and the place and the scale of each of the box's edges and entries.
SLOPE, PLACE, SCALE = range(3)


class Work(NamedTuple):
    """The working arrays.

    Attributes:
        by_edge, by_two_edges: `[E p, TILE]` and `[E E p, TILE]`: the first and second derivatives of a particle's log
            weight by the edges of one interval, with the `later` slope held, times that weight.
        shifts, x, by_shift: `[p, TILE]`, what a move does to each interval, draw and slope.
        left, right: the factors of one block of the `matrix`.
    """

    by_edge: Vectors
    by_two_edges: Vectors
    shifts: Vectors
    x: Vectors
    by_shift: Vectors
    each: Vectors
    left: Vectors
    right: Vectors
    matrix: Vectors
    by_row: Vectors


@allocating
def _new_work(p: int, size: int) -> Work:
    return Work(
        *(vectors(2 * p, TILE), vectors(4 * p, TILE), vectors(p, TILE), vectors(p, TILE), vectors(p, TILE)),
        *(vectors(2, TILE), vectors(p + 2, TILE), vectors(p + 2, TILE)),
        *(vectors(size, padded(size) + 1), vectors(3, size)),
    )


@inlined
def _first_of(k: int, n_sides: int) -> int:
    """The matrix's first row for the coordinate that is drawn k-th."""
    return k * (k - 1) // 2 + k * n_sides


@inlined
def _root_row(k: int, i: int, p: int, n_sides: int) -> int:
    """The matrix's row for an entry of U, or of a symmetric matrix in its place."""
    return _first_of(p, n_sides) + k if k == i else _first_of(max(k, i), n_sides) + min(k, i)


@entry
def hessian(boxes: Boxes, out: Hessian) -> None:
    n_rows, p = boxes.lower.shape
    count = boxes.n_particles
    n_sides = 1 + int(boxes.two_sided)
    size = _first_of(p, n_sides) + p
    plan = new_plan(p)
    tile = new_tile(p)
    slopes = new_slopes(p)
    work = _new_work(p, size)
    for first in range(0, n_rows, LANES):
        rows = minimum(lane_numbers() + first, n_rows - 1)  # Spare lanes repeat the last row, and weigh nothing.
        load_scrambles(tile, boxes, rows)
        radius = make_plan(plan, boxes, rows)[0]
        peak = single(0.0)
        mass = single(0.0)
        clear_slopes(slopes, p)
        clear(work.matrix, size, size)
        for particle in range(0, count, TILE):
            used = min(TILE, count - particle)
            draw_tile(tile, plan, boxes, particle, padded(used), radius, False)
            peak, more = weigh(tile, used, peak, particle == 0)
            mass += more
            sweep_back(slopes, tile, plan, p, padded(used), boxes.two_sided)
            _differentiate_intervals(work, slopes, tile, plan, p, n_sides, padded(used))
            for edge in range(n_sides * p):
                _follow_move(work, slopes, tile, plan, p, n_sides, edge // n_sides, edge % n_sides, padded(used))
        _to_logs(work, slopes, plan, p, n_sides, 1.0 / mass)
        _add_curvature_of_root(work, slopes, plan, p, n_sides, 1.0 / mass)
        for _ in range(2):
            _rows_to_covariance(work.matrix, plan, p, n_sides)
            _transpose(work.matrix, size)
        _find_places(work, out, plan, p, n_sides, radius)
        _write(out, work, where(lane_numbers() + first < n_rows, take(out.weights, rows), 0.0), first)


@compiled
def _differentiate_intervals(work: Work, slopes: Slopes, tile: Tile, plan: Plan, p: int, n_sides: int, n: int) -> None:
    """With hazards h and follows f, the second derivative by edges e and e' is  -h h' - later x f f',  for the draw x
    less its tilt. If e = e', then e times the first derivative is subtracted too.
    """
    each, hazards, follows = tile.each, tile.hazards, tile.follows
    for k in range(p):
        combine_row(each, SHIFT, plan.slopes, k, tile.x, 0, k, n)
        tilt = plan.turns[TILT, k]
        for side in range(n_sides):
            row = side * p + k
            for m in range(n):
                hazard, follow = hazards[row, m] * each[WEIGHT, m], follows[row, m] * slopes.later[k, m]
                work.by_edge[row, m] = hazard - follow
                follow *= tile.x[k, m] - tilt
                for other in range(n_sides):
                    second = -hazard * hazards[other * p + k, m] - follow * follows[other * p + k, m]
                    work.by_two_edges[other * n_sides * p + row, m] = second
                edge = plan.turns[UPPER - side, k] * each[STRETCH, m] - each[SHIFT, m] - tilt
                work.by_two_edges[side * n_sides * p + row, m] -= edge * work.by_edge[row, m]


@compiled
def _follow_move(
    work: Work, slopes: Slopes, tile: Tile, plan: Plan, p: int, n_sides: int, turn: int, side: int, n: int
) -> None:
    """Adds what a move of one edge does to the slopes of its coordinate and the later ones. Symmetry gives the rest."""
    each, follows, left, right = work.each, tile.follows, work.left, work.right
    for m in range(n):
        work.x[turn, m] = follows[side * p + turn, m]
        each[BY_MOVE, m] = work.by_edge[side * p + turn, m] / maximum(tile.each[WEIGHT, m], 1e-30)
        right[turn, m] = right[turn + 1, m] = right[turn + 2, m] = single(0.0)
        right[turn + side, m] = tile.each[STRETCH, m]
        if turn and not side:
            right[turn - 1, m] = tile.x[turn - 1, m]
    for k in range(turn + 1, p):
        combine_row(work.shifts, k, plan.slopes, k, work.x, turn, k, n)
        for m in range(n):
            work.x[k, m] = -work.shifts[k, m] * (follows[k, m] + follows[p + k, m])
    for k in range(p - 1, turn - 1, -1):
        combine_row(each, LATER, plan.slopes, k, work.by_shift, k + 1, p, n)
        for m in range(n):
            work.by_shift[k, m] = left[k + n_sides, m] = single(0.0)
        for its_side in range(n_sides):
            row = its_side * p + k
            for m in range(n):
                if k == turn:
                    change = work.by_two_edges[side * n_sides * p + row, m]
                else:
                    change = -work.shifts[k, m] * (work.by_two_edges[row, m] + work.by_two_edges[2 * p + row, m])
                change -= follows[row, m] * each[LATER, m]
                work.by_shift[k, m] += change
                left[k + its_side, m] = (change + work.by_edge[row, m] * each[BY_MOVE, m]) * tile.each[STRETCH, m]
        for m in range(n):
            by_shift = slopes.by_shift[k, m]
            change = work.by_shift[k, m] + by_shift * each[BY_MOVE, m]
            for i in range(turn):
                left[i, m] = change * tile.x[i, m]
            for i in range(turn, k):
                left[i, m] = change * tile.x[i, m] + by_shift * work.x[i, m]
        corner = _first_of(k, n_sides), _first_of(turn, n_sides)
        add_products(work.matrix, corner[0], corner[1], left, 0, k + n_sides, right, turn + n_sides, n)


@compiled
def _to_logs(work: Work, slopes: Slopes, plan: Plan, p: int, n_sides: int, share: Vector) -> None:
    """From sums of weights to the whole matrix of the log probability, with U's diagonal as in `add_diagonal`."""
    matrix = work.matrix
    slope = work.by_row
    size = _first_of(p, n_sides)
    for k in range(p):
        for i in range(k + n_sides):
            value = slopes.by_root[k, i] if i < k else slopes.by_edge[UPPER - (i - k), k]
            slope[SLOPE, _first_of(k, n_sides) + i] = value * share
    for row in range(size):
        for column in range(row + 1):
            value = matrix[row, column] * share - slope[SLOPE, row] * slope[SLOPE, column]
            matrix[row, column] = matrix[column, row] = value
    for k in range(p):
        for i in range(k + n_sides):
            row = _first_of(k, n_sides) + i
            factor = -plan.slopes[k, i] if i < k else plan.turns[UPPER - (i - k), k]
            for column in range(size + k):
                matrix[size + k, column] += factor * matrix[row, column]
        for i in range(k + n_sides):
            row = _first_of(k, n_sides) + i
            factor = -plan.slopes[k, i] if i < k else plan.turns[UPPER - (i - k), k]
            matrix[size + k, size + k] += factor * matrix[size + k, row]
        for column in range(size + k):
            matrix[column, size + k] = matrix[size + k, column]


@compiled
def _add_curvature_of_root(work: Work, slopes: Slopes, plan: Plan, p: int, n_sides: int, share: Vector) -> None:
    """A turn's edges and slopes are divided by its diagonal, and the covariance is quadratic in U."""
    matrix = work.matrix
    add_diagonal(slopes, plan, p)
    for k in range(p):
        diagonal = _root_row(k, k, p, n_sides)
        matrix[diagonal, diagonal] += slopes.by_root[k, k] * share * 2.0
        for row in range(_first_of(k, n_sides), _first_of(k + 1, n_sides)):
            matrix[diagonal, row] = matrix[row, diagonal] = matrix[diagonal, row] + work.by_row[SLOPE, row]
    to_covariance(slopes, plan, p)
    for i in range(p):
        for k in range(i, p):
            for j in range(i, p):
                matrix[_root_row(k, i, p, n_sides), _root_row(j, i, p, n_sides)] -= slopes.by_root[k, j] * share


@compiled
def _rows_to_covariance(matrix: Vectors, plan: Plan, p: int, n_sides: int) -> None:
    """As `to_covariance`, for four columns at a time."""
    for at in range(0, _first_of(p, n_sides) + p, 4):
        for i in range(p - 1, -1, -1):
            for k in range(p - 1, i - 1, -1):
                row = _root_row(k, i, p, n_sides)
                a = matrix[row, at]
                b = matrix[row, at + 1]
                c = matrix[row, at + 2]
                d = matrix[row, at + 3]
                for j in range(i + 1, p):
                    later, factor = _root_row(k, j, p, n_sides), plan.slopes[i, j]
                    a, b = a + factor * matrix[later, at], b + factor * matrix[later, at + 1]
                    c, d = c + factor * matrix[later, at + 2], d + factor * matrix[later, at + 3]
                matrix[row, at], matrix[row, at + 1], matrix[row, at + 2], matrix[row, at + 3] = -a, -b, -c, -d


@compiled
def _transpose(matrix: Vectors, size: int) -> None:
    for row in range(size):
        for column in range(row):
            matrix[row, column], matrix[column, row] = matrix[column, row], matrix[row, column]


@compiled
def _find_places(work: Work, out: Hessian, plan: Plan, p: int, n_sides: int, radius: Vector) -> None:
    """Find the matrix's rows for the box's p E edges, lower before upper, and then for its entries."""
    given, by_row = plan.given, work.by_row
    for e in range(p * n_sides):
        a, turn = e // n_sides, given[TURN, e // n_sides]
        side = where(given[SIGN, a] < 0.0, e % n_sides, n_sides - 1 - e % n_sides)
        by_row[PLACE, e], by_row[SCALE, e] = turn * (turn * 0.5 + (n_sides + 0.5)) + side, given[SHRINK, a] * radius
    for place in range(len(out.entries)):
        a, b, e = out.entries[place, 0], out.entries[place, 1], p * n_sides + place
        k, i = maximum(given[TURN, a], given[TURN, b]), minimum(given[TURN, a], given[TURN, b])
        by_row[PLACE, e] = k * (k * 0.5 + (n_sides - 0.5)) + i if a != b else k + _first_of(p, n_sides)
        by_row[SCALE, e] = given[SHRINK, a] * given[SHRINK, b] * (1.0 if a != b else 0.5)


@compiled
def _write(out: Hessian, work: Work, weights: Vector, first: int) -> None:
    """Write out the weighted second derivatives. A row with no weight may hold NaN, and gets zeros."""
    n_edges, n_entries, length = out.edge_entry.shape
    by_row = work.by_row
    for e in range(n_edges + n_entries):
        row = whole(by_row[PLACE, e]) * work.matrix.shape[1]
        scale = by_row[SCALE, e] * weights
        for other in range(e, n_edges + n_entries):
            cell = (row + whole(by_row[PLACE, other])) * LANES + lane_numbers()
            value = where(weights > 0.0, take(work.matrix, cell) * scale * by_row[SCALE, other], 0.0)
            if e >= n_edges:
                out.entry_entry[e - n_edges, other - n_edges] += total(value)
            elif other >= n_edges:
                put(out.edge_entry, (e * n_entries + other - n_edges) * length + first, value)
            else:
                put(out.edge_edge, (e * n_edges + other) * length + first, value)
                put(out.edge_edge, (other * n_edges + e) * length + first, value)
