"""Separation: a direction of an equation's locations that widens some slacks and narrows none.

Along it the likelihood rises for ever, toward that of the same data without the edges that recede (Albert and Anderson
1984; Geyer 2009). That limiting model has a proper maximum, which is the supremum.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from torchprobit.model.equation import Equation
from torchprobit.model.shards import Shards

#: A proof of overlap is first tried on a sample of this many edges, or this many for each coordinate if that is more.
#: The sample only saves time: where it proves nothing, all edges are used.
PROOF_EDGES, PROOF_EDGES_FOR_EACH = 2000, 50
#: An edge to which the logistic fit gives a larger margin than this, in log odds, is left out of the proof.
WIDE_MARGIN = 4.0
#: As shares of the largest eigenvalue of that fit's information: one below the first is zero, and one above the second
#: is far enough from those to tell their directions to within LEVEL.
NO_INFORMATION, SOME_INFORMATION = 1e-13, 1e-7
#: The edges that a linear program takes on at a time. It affects only speed.
PROGRAM_EDGES = 300
#: Guards on the Newton steps of the proof, and on the rounds of a linear program.
MAX_PROOF_STEPS, MAX_PROGRAM_ROUNDS = 20, 200
#: For slopes and directions of length about 1, a smaller change of a slack is rounding error.
LEVEL = 1e-8
#: A coordinate whose share of a direction is smaller takes no part in it.
NO_SHARE = 1e-7


def limit_of(equation: Equation, held: np.ndarray) -> tuple[Equation, np.ndarray]:
    """The equation without the edges that recede while the `held` locations `[k + T]` stay, and a direction `[k + T]`
    along which they all do.
    """
    basis, shards = equation.orthonormal, equation.shards
    unchanged = equation, np.zeros(len(basis.forward))
    if not basis.forward.size or _is_held_from_both_sides(equation):
        return unchanged
    cells, sides = equation.bounded.nonzero()
    stride = max(1, shards.summed(len(cells)) // max(PROOF_EDGES, PROOF_EDGES_FOR_EACH * basis.forward.shape[1]))
    if stride > 1 and not _open_directions(equation.slopes(cells[::stride], sides[::stride]), shards).size:
        return unchanged
    slopes = equation.slopes(cells, sides)
    slopes = np.vstack([slopes, basis.forward[held], -basis.forward[held]]) if held.any() else slopes
    if not (directions := _open_directions(slopes, shards)).size:
        return unchanged
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True).clip(min=1e-300)
    rates = slopes @ directions
    receding = np.linalg.norm(rates, axis=1) > LEVEL
    receding[receding] = _receding(rates[receding], shards)
    receding, slopes = receding[: len(cells)], slopes[: len(cells)]
    while shards.any(receding.any()):
        bounded = equation.bounded.copy()
        bounded[cells[receding], sides[receding]] = False
        limit = replace(equation, bounded=bounded)
        # The program's tolerance may pass an edge that no direction can move without moving another the wrong way.
        idle = np.linalg.qr(basis.backward @ limit.orthonormal.idle)[0]
        rates = slopes[receding] @ idle
        if not shards.any(not (moves := np.linalg.norm(rates, axis=1) > LEVEL).all()):
            direction = _widest(rates, shards)
            return (
                unchanged if shards.any((rates @ direction <= 0).any()) else (limit, basis.forward @ idle @ direction)
            )
        receding[receding] = moves
    return unchanged


def diverging(equation: Equation, limit: Equation) -> np.ndarray:
    """The directions `[k + T, r]` that the limit leaves open, each of length 1 in its effect on the slacks."""
    basis = equation.orthonormal
    directions = basis.forward @ np.linalg.qr(basis.backward @ limit.orthonormal.idle)[0]
    shares = np.linalg.norm(directions, axis=1) / np.linalg.norm(basis.forward, axis=1)
    return directions * (shares > NO_SHARE)[:, None]


def _is_held_from_both_sides(equation: Equation) -> bool:
    """Whether every direction moves the mean of some cell that has two fixed edges, as a point has."""
    if equation.n_thresholds or not equation.shards.any(
        (are_closed := equation.bounded[:, 0] & equation.bounded[:, 1]).any()
    ):
        return False
    covariates = equation.orthonormal.covariates[are_closed]
    return bool(np.linalg.eigvalsh(equation.shards.summed(covariates.T @ covariates))[0] > 1e-6)


def _open_directions(slopes: np.ndarray, shards: Shards) -> np.ndarray:
    """An orthonormal basis `[m, r]` that spans every direction along which no slack `[e, m]` narrows.

    Weights w > 0 from a logistic fit rule out the others, which spares most tables the linear programs and leaves few
    edges to those of the rest. If A d >= 0 for the slopes A of some edges and a unit vector d among their rows, then
    |A'w| >= w'A d >= d'A'WA d / the longest row of A. So where that fails, d must leave those edges as they are.
    """
    direction = np.zeros(slopes.shape[1])
    longest = max(shards.all_gather(np.linalg.norm(slopes, axis=1).max(initial=0)))
    for _ in range(MAX_PROOF_STEPS):
        if (is_wide := (margins := slopes @ direction) > WIDE_MARGIN).any():
            slopes, margins = slopes[~is_wide], margins[~is_wide]
        weights = expit(-margins)
        scaled = slopes * np.sqrt(weights * (1 - weights))[:, None]
        score = shards.summed(weights @ slopes)
        values, axes = np.linalg.eigh(shards.summed(scaled.T @ scaled))
        is_open = values <= NO_INFORMATION * values[-1]
        if is_open.all() or (least := values[~is_open][0]) < SOME_INFORMATION * values[-1]:
            break
        if least > 2 * np.linalg.norm(score) * longest:
            return axes[:, is_open]
        direction += axes[:, ~is_open] @ (score @ axes[:, ~is_open] / values[~is_open])
    return np.eye(len(direction))


def _receding(slopes: np.ndarray, shards: Shards) -> np.ndarray:
    """`[e]`: the largest set of edges that can recede together. Each round frees a direction, or is the last."""
    receding = np.zeros(len(slopes), dtype=bool)
    for _ in range(slopes.shape[1]):
        rest = slopes[~receding]
        if not (count := shards.summed(len(rest))):
            break
        found = rest @ _maximise(shards.summed(rest.sum(0)) / count, rest, shards) > 10 * LEVEL
        if not shards.any(found.any()):
            break
        receding[~receding] = found
    return receding


def _widest(rates: np.ndarray, shards: Shards) -> np.ndarray:
    """The direction `[r]` in which the slowest of these edges `[e, r]` recedes the fastest."""
    with_least = np.column_stack([rates, -np.ones(len(rates))])
    return _maximise(np.eye(with_least.shape[1])[-1], with_least, shards)[:-1]


def _maximise(gain: np.ndarray, constraints: np.ndarray, shards: Shards) -> np.ndarray:
    """The d in a unit cube that maximises gain'd with `constraints` d >= 0, which are taken on as they are broken."""
    from scipy.optimize import linprog  # Slow to import, and most tables need no program.

    rows = np.arange(0, len(constraints), max(1, len(constraints) // PROGRAM_EDGES))
    for _ in range(MAX_PROGRAM_ROUNDS):
        options = {"primal_feasibility_tolerance": LEVEL / 10}
        taken = shards.joined(constraints[rows])
        found = linprog(-gain, A_ub=-taken, b_ub=np.zeros(len(taken)), bounds=(-1, 1), options=options).x
        if found is None:
            break
        margins = constraints @ found
        margins[rows] = 0
        if not shards.any((margins <= -LEVEL / 10).any()):
            return found
        rows = np.union1d(rows, np.argsort(margins)[:PROGRAM_EDGES])
    return np.zeros_like(gain)
