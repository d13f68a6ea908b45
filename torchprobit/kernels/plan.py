"""Ordering and tilting for 16 rows at once, a row in each lane. `samplers.ghk.plan` states the method."""

from typing import Any, NamedTuple

from torchprobit.kernels.arguments import Boxes
from torchprobit.kernels.compiling import Vector, Vectors, allocating, compiled
from torchprobit.kernels.lanes import (
    LANES,
    any_lane,
    lane_numbers,
    maximum,
    minimum,
    put,
    single,
    sqrt,
    take,
    vectors,
    where,
    whole,
)
from torchprobit.kernels.normal import moments
from torchprobit.kernels.products import dot

#: Stands for an infinite edge. Times any radius it is still far away, and still finite.
FAR = 1e18
#: Single precision holds the squares of variances between this and its inverse.
SMALLEST_VARIANCE = 1e-8
#: As in `model.latent`.
RADIUS_ROUNDS = 4
#: A guard on the search for the tilt. A row that does not arrive is hard.
MAX_TILT_STEPS = 60
#: As TOLERANCE in `samplers.ghk.plan`.
TILT_TOLERANCE = 0.25
#: The rows of `Plan.given`, by coordinate of z, and those of `Plan.turns`, by the turn at which it is drawn.
LOWER, UPPER, SIGN, VARIANCE, CENTRE, TAKEN, TURN, SHRINK = range(8)
TILT, SADDLE, TRIAL, STEP, MISS, LOST, ONWARD = range(2, 9)


class Plan(NamedTuple):
    """z = mean + loadings x / radius, where x_k is normal about its tilt, and x_k + (slopes x)_k has its edges.

    Above their diagonal the `slopes` have their own transpose. SHRINK is SIGN over a conditional standard deviation.
    """

    given: Vectors
    turns: Vectors
    loadings: Vectors
    slopes: Vectors
    coupling: Vectors
    root: Vectors


@allocating
def new_plan(p: int) -> Plan:
    return Plan(vectors(8, p), vectors(9, p), vectors(p, p), vectors(p, p), vectors(p, p), vectors(p, p))


@compiled
def make_plan(plan: Plan, boxes: Boxes, rows: Vector) -> tuple[Vector, Vector]:
    """Returns the likely radius, and the least share of its variance that a coordinate kept; 0 on a failure."""
    p = boxes.lower.shape[1]
    given = plan.given
    turns = plan.turns
    dof = boxes.radial[0] if len(boxes.radial) else 0.0
    for j in range(p):
        low = maximum(take(boxes.lower, rows * p + j), -FAR)
        high = minimum(take(boxes.upper, rows * p + j), FAR)
        given[SIGN, j] = where(low > -high, -1.0, 1.0)
        given[LOWER, j], given[UPPER, j] = minimum(low, -high), minimum(high, -low)
    radius = single(1.0)
    first = rows * (p * p if len(boxes.covariance) > 1 else 0)
    for rounds_left in range(RADIUS_ROUNDS if dof else 0, -1, -1):
        least = _order(plan, boxes.covariance, first, radius, p)
        lost = single(dof)
        for k in range(p if rounds_left else 0):
            lost += turns[LOST, k]
        if rounds_left:
            radius = sqrt(lost / (dof + dot(turns, SADDLE, turns, SADDLE, p) / (radius * radius)))
    for k in range(p):
        turns[TILT, k] = single(0.0)
    if boxes.tilt:
        least = where(_find_saddle(plan, p), 0.0, least)
        for k in range(p):
            for i in range(k):
                turns[TILT, i] += plan.slopes[k, i] * turns[SADDLE, k]
    return radius, least


@compiled
def _order(plan: Plan, covariance: Any, first: Vector, radius: Vector, p: int) -> Vector:
    """A pivoted Cholesky factor, with the most constrained coordinate next."""
    given = plan.given
    turns = plan.turns
    loadings = plan.loadings
    slopes = plan.slopes
    least = single(1.0)
    for j in range(p):
        given[VARIANCE, j] = variance = take(covariance, first + j * (p + 1))
        least = where((variance > SMALLEST_VARIANCE) & (variance < 1 / SMALLEST_VARIANCE), least, 0.0)
        given[CENTRE, j] = given[TAKEN, j] = single(0.0)
    for k in range(p):
        pick, best = whole(0), single(FAR)
        for j in range(p):
            reach = minimum(given[UPPER, j] * radius - given[CENTRE, j], (given[UPPER, j] - given[LOWER, j]) * radius)
            # The signed square of the reach in standard deviations ranks as that does, and needs no root.
            rank = minimum(1e12, reach * abs(reach) / maximum(given[VARIANCE, j], 1e-30))
            rank = where(given[TAKEN, j] > 0.0, FAR, rank)
            pick, best = where(rank < best, j, pick), minimum(best, rank)
        place = pick * LANES + lane_numbers()
        variance, sign = take(given, place + VARIANCE * p * LANES), take(given, place + SIGN * p * LANES)
        least = minimum(least, variance / take(covariance, first + pick * (p + 1)))
        shrink = 1.0 / sqrt(maximum(variance, 1e-30))
        for edge in LOWER, UPPER:
            turns[edge, k] = take(given, place + edge * p * LANES) * radius * shrink
        centre = take(given, place + CENTRE * p * LANES) * shrink
        mean, left = moments(turns[LOWER, k] - centre, turns[UPPER, k] - centre)
        turns[SADDLE, k], turns[LOST, k] = mean, 1.0 - left
        for i in range(k):  # The loadings are of z itself, and all else is mirrored.
            slopes[k, i] = slopes[i, k] = take(loadings, (pick * p + i) * LANES + lane_numbers()) * sign * shrink
        for j in range(p):
            column = take(covariance, first + pick * p + j) * sign * shrink - dot(loadings, j, slopes, k, k)
            loadings[j, k] = column = where(given[TAKEN, j] > 0.0, 0.0, column)
            given[VARIANCE, j] -= column * column
            given[CENTRE, j] += column * given[SIGN, j] * mean
            given[TAKEN, j] = where(pick == j, 1.0, given[TAKEN, j])
        put(given, place + TURN * p * LANES, single(k))
        put(given, place + SHRINK * p * LANES, sign * shrink)
    return least


@compiled
def _find_saddle(plan: Plan, p: int) -> Vector:
    """Newton's method for the saddle point, halving any step that increases the residual. Returns the lanes that
    failed.
    """
    turns, slopes, coupling = plan.turns, plan.slopes, plan.coupling
    for k in range(p):
        turns[STEP, k] = single(0.0)
        for i in range(k + 1):
            coupling[k, i] = coupling[i, k] = dot(slopes, k, slopes, i, i) + (slopes[k, i] if i < k else single(0.0))
    miss, going = single(FAR), lane_numbers() >= 0
    for _ in range(MAX_TILT_STEPS):
        for k in range(p):
            turns[TRIAL, k] = turns[SADDLE, k] + turns[STEP, k]
        for k in range(p):
            shift = dot(coupling, k, turns, TRIAL, p)
            mean, variance = moments(turns[LOWER, k] - shift, turns[UPPER, k] - shift)
            turns[MISS, k], turns[LOST, k] = mean - turns[TRIAL, k], maximum(1.0 - variance, 1e-6)
        trial_miss, size = dot(turns, MISS, turns, MISS, p), single(0.0)
        better = going & (trial_miss < miss)
        _solve(plan, p)
        for k in range(p):
            turns[SADDLE, k] = where(better, turns[TRIAL, k], turns[SADDLE, k])
            turns[STEP, k] = where(better, turns[ONWARD, k], turns[STEP, k] * 0.5)
            size = maximum(size, abs(turns[STEP, k]))
        miss = where(better, trial_miss, miss)
        arrived = better & (size <= TILT_TOLERANCE) & (trial_miss < 1.0)
        for k in range(p):
            turns[SADDLE, k] += where(arrived, turns[STEP, k], 0.0)
        going = going & ~arrived
        if not any_lane(going):
            break
    return going


@compiled
def _solve(plan: Plan, p: int) -> None:
    """(I + lost coupling) onward = miss, which is symmetric once each row is divided by its lost variance."""
    turns, root = plan.turns, plan.root
    for k in range(p):
        for i in range(k):
            root[k, i] = (plan.coupling[k, i] - dot(root, k, root, i, i)) * root[i, i]
        weight = 1.0 / turns[LOST, k]
        root[k, k] = 1.0 / sqrt(maximum(plan.coupling[k, k] + weight - dot(root, k, root, k, k), 1e-6))
        turns[ONWARD, k] = (turns[MISS, k] * weight - dot(root, k, turns, ONWARD, k)) * root[k, k]
    for k in range(p - 1, -1, -1):
        turns[ONWARD, k] *= root[k, k]
        for i in range(k):
            turns[ONWARD, i] -= root[k, i] * turns[ONWARD, k]
