"""One equation's part in the likelihood: how its coefficients and thresholds move the edges of the boxes.

An edge's slack is how far the mean lies inside it. For a cell with covariates x and a threshold t at that edge,

    slack = sign (x'beta - t) + constant,    with sign 1 for a lower edge and -1 for an upper one.

The likelihood depends on the k coefficients and T thresholds, together the locations, through the slacks alone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from torchprobit.model.shards import ALONE, Shards
from torchprobit.numerics.linalg import independent_columns


@dataclass(frozen=True)
class Orthonormal:
    """Coordinates in which an equation's covariates are orthonormal, and centred if it has thresholds.

    Attributes:
        covariates: `[n, m]`, zero for a cell with no edge.
        thresholds: `[U]`, those that are still at some edge, and `runs` `[U]`, equal where a cell lies between two.
        forward, backward: `[k + T, m + U]` from the coordinates to the locations, and `[m + U, k + T]` back.
        idle: `[k + T, r]`, the directions that move no slack.
    """

    covariates: np.ndarray
    thresholds: np.ndarray
    runs: np.ndarray
    forward: np.ndarray
    backward: np.ndarray
    idle: np.ndarray


@dataclass(frozen=True)
class Equation:
    """The n cells, a row's outcome each, on which one set of coefficients acts.

    Attributes:
        covariates: `[n, k]`.
        bounded: `[n, 2]`, whether the cell has a lower and an upper edge.
        thresholds: `[n, 2]`, the threshold at each edge, or `n_thresholds` for none.
        shards: the processes that hold the other cells.
    """

    covariates: np.ndarray
    bounded: np.ndarray
    thresholds: np.ndarray
    n_thresholds: int
    shards: Shards = ALONE

    @property
    def active(self) -> np.ndarray:
        """`[n]`: whether the cell has an edge."""
        return self.bounded[:, 0] | self.bounded[:, 1]

    def slopes(self, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The slopes `[e, m + U]` by the orthonormal coordinates of the slacks at some edges `[e]`."""
        basis = self.orthonormal
        at_threshold = self.thresholds[cells, sides, None] == basis.thresholds
        return np.hstack([basis.covariates[cells], -1.0 * at_threshold]) * (1 - 2 * sides[:, None])

    def share_basis(self, other: "Equation") -> None:
        """Reuse the other equation's basis if both have the same cells. They must share covariates and lack
        thresholds.
        """
        if not self.shards.any((self.active != other.active).any()):
            vars(self)["orthonormal"] = other.orthonormal

    @cached_property
    def orthonormal(self) -> Orthonormal:
        k = self.covariates.shape[1]
        count = self.n_thresholds
        active = self.active
        shards = self.shards
        at_edges = np.where(self.bounded, self.thresholds, count)
        used = np.setdiff1d(shards.joined(np.unique(at_edges)), count) if count else np.zeros(0, dtype=int)
        runs = np.cumsum(~np.isin(used, shards.joined(np.unique(at_edges[np.logical_and(*self.bounded.T), 1])))) - 1
        # A run of thresholds stands in for an intercept, so it comes first and the covariates are centred on it.
        in_run = runs[:, None] == np.unique(runs)
        n_runs = in_run.shape[1]
        of_threshold = np.zeros((count + 1, n_runs))
        of_threshold[used] = in_run
        intercepts = of_threshold[np.minimum(*at_edges.T)]
        columns = np.hstack([intercepts, self.covariates]) if n_runs else self.covariates
        columns = columns if active.all() else columns[active]
        root = shards.triangle(columns) / np.sqrt(max(1, shards.summed(len(columns))))
        kept = np.array(independent_columns(root)[n_runs:], dtype=int) - n_runs
        centres = solve_triangular(root[:n_runs, :n_runs], root[:n_runs, n_runs:])
        rotation, triangle = np.linalg.qr(root[n_runs:, n_runs:][:, kept])
        to_coordinates = rotation.T @ root[n_runs:, n_runs:]
        m = len(kept)
        to_beta = np.zeros((k, m))
        to_beta[kept] = solve_triangular(triangle, np.eye(m))
        shifts = of_threshold[:count] @ centres
        selector = np.eye(count)[:, used]
        with_thresholds = np.vstack([np.eye(k), shifts])
        dropped = (np.eye(k) - to_beta @ to_coordinates)[:, np.setdiff1d(np.arange(k), kept)]
        covariates = (self.covariates - intercepts @ centres if n_runs else self.covariates) @ to_beta
        covariates[~active] = 0
        return Orthonormal(
            covariates=covariates,
            thresholds=used,
            runs=runs,
            forward=np.hstack([with_thresholds @ to_beta, np.pad(selector, ((k, 0), (0, 0)))]),
            backward=np.vstack(
                [np.pad(to_coordinates, ((0, 0), (0, count))), np.hstack([-selector.T @ shifts, selector.T])]
            ),
            idle=np.hstack([with_thresholds @ dropped, np.delete(np.eye(k + count)[:, k:], used, axis=1)]),
        )
