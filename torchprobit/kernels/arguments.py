"""What the kernels take and fill in: contiguous arrays, in single precision unless it says otherwise.

An output that is not wanted has no rows. N rows have p coordinates with E edges each, and M particles.
"""

from typing import NamedTuple

import numpy as np

#: The error of a probability is judged from this many consecutive groups of its particles.
GROUPS = 8


class Boxes(NamedTuple):
    """Attributes:
    covariance: `[1 or N, p, p]`; `lower` and `upper` `[N, p]` are centred.
    radial: a Student t's degrees of freedom and the constants of its radius's proposal, in float64; else empty.
    sobol, scrambles: `[p or p + 1, M + 8]` and `[N, p or p + 1]`, in int32.
    least_variance: a row is hard if some coordinate keeps a smaller share of its variance, given the earlier ones.
    """

    covariance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    radial: np.ndarray
    sobol: np.ndarray
    scrambles: np.ndarray
    n_particles: int
    tilt: bool
    two_sided: bool
    least_variance: float


class Estimates(NamedTuple):
    """Attributes:
    figures: `[4, N]` in float64: the log probability, its error, the ESS, and 1 for a hard row, which single
        precision cannot be trusted with. Its other outputs mean nothing, and it is left out of the sums over rows.
    points, log_weights, radii: `[N, p, M]`, centred; `[N, M]`, not normalised; and `[N, M]`.
    """

    figures: np.ndarray
    points: np.ndarray
    log_weights: np.ndarray
    radii: np.ndarray


class Derivatives(NamedTuple):
    """The first six are given. Those from `half_by_entry` on are for each half of the first `for_information`.

    Attributes:
        precision, edges, signs, entries: `[1 or N, p, p]`, `[N, p E]` twice, and `[F, 2]` in int64.
        weights: `[n]`, of the first n rows, for which the information is wanted. Its outputs round n up to 16s.
        by_edge, by_entry, half_by_entry: `[N, p E]`, `[N, F]` and `[2, n, F]`, in float64.
        edge_edge, edge_entry: `[2, n, p E, p E]` and `[2, n, p E, F]`.
        fourth, lower, second: sums over rows in float64: `[2, G + 4, G + 4]`, `[2, 3 p + 4, G + p + 5]`, `[2, p, p]`.
    """

    precision: np.ndarray
    edges: np.ndarray
    signs: np.ndarray
    entries: np.ndarray
    weights: np.ndarray
    for_information: int
    by_edge: np.ndarray
    by_entry: np.ndarray
    half_by_entry: np.ndarray
    edge_edge: np.ndarray
    edge_entry: np.ndarray
    fourth: np.ndarray
    lower: np.ndarray
    second: np.ndarray


def new_derivatives(
    precision: np.ndarray,
    edges: np.ndarray,
    signs: np.ndarray,
    entries: np.ndarray,
    weights: np.ndarray | None = None,
    for_information: int = 0,
) -> Derivatives:
    (n_rows, n_edges), p, n_entries, n_halves = edges.shape, precision.shape[1], len(entries), 2 * bool(for_information)
    n_pairs, n_weighted = p * (p + 1) // 2, 0 if weights is None else -(-len(weights) // 16) * 16
    return Derivatives(
        precision,
        edges,
        signs,
        entries,
        np.zeros(0, np.float32) if weights is None else weights,
        for_information,
        by_edge=np.empty((n_rows, n_edges)),
        by_entry=np.empty((n_rows, n_entries)),
        half_by_entry=np.empty((n_halves, n_weighted, n_entries)),
        edge_edge=np.empty((n_halves, n_weighted, n_edges, n_edges), np.float32),
        edge_entry=np.empty((n_halves, n_weighted, n_edges, n_entries), np.float32),
        fourth=np.zeros((n_halves, n_pairs + 4, n_pairs + 4)),
        lower=np.zeros((n_halves, 3 * p + 4, n_pairs + p + 5)),
        second=np.zeros((n_halves, p, p)),
    )


class Densities(NamedTuple):
    """As `samplers.smc.density.Density`."""

    mean: np.ndarray
    whitener: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    inverse_dof: np.ndarray
