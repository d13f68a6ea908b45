"""What the kernels take and fill in: contiguous arrays, in single precision unless it says otherwise.

An output that is not wanted has no rows. N rows have p coordinates with E edges each, and M particles.
"""

from typing import NamedTuple

import numpy as np

#: The error of a probability is estimated from this many consecutive groups of its particles, with 7 degrees of
#: freedom.
GROUPS = 8


class Boxes(NamedTuple):
    """The input of the GHK kernels.

    Attributes:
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
    """The output of the GHK kernel.

    Attributes:
        figures: `[4, N]` in float64: the log probability, its error, the ESS, and 1 for a hard row, which single
            precision cannot be trusted with. The other outputs of a hard row are invalid.
        points, log_weights, radii: of the first m particles: `[N, p, m]`, centred; `[N, m]`, whose exponentials have
            the mean 1 over all M; and `[N, m]`.
    """

    figures: np.ndarray
    points: np.ndarray
    log_weights: np.ndarray
    radii: np.ndarray


class Gradient(NamedTuple):
    """The slopes of the log probabilities, in float64.

    Attributes:
        entries: `[G, 2]` in int64, those of the covariance that are wanted.
        by_edge, by_entry: `[N, p, 2]`, by the lower and upper edges, and `[N, G]`.
    """

    entries: np.ndarray
    by_edge: np.ndarray
    by_entry: np.ndarray


class Hessian(NamedTuple):
    """The second derivatives of the log probabilities, times the rows' `weights` `[N]`.

    Attributes:
        edge_edge, edge_entry: `[p E, p E, n]` and `[p E, G, n]`, where n is N rounded up to a multiple of 16.
        entry_entry: `[G, G]` in float64. The sum over the rows is added to its upper half.
    """

    entries: np.ndarray
    weights: np.ndarray
    edge_edge: np.ndarray
    edge_entry: np.ndarray
    entry_entry: np.ndarray


class Weighted(NamedTuple):
    """What Louis's terms are made from, for n rows that share a covariance.

    Attributes:
        precision, entries: `[p, p]`, and `[G, 2]` in int64.
        edges, signs, by_edge: `[n, p E]`; `by_entry` `[n, G]`. The slopes are those of the log probability.
        points, shares, radii: `[n, p, M]`, centred; `[n, M]`, whose sum has the mean 1; and `[n or 0, M]`.
        weights: `[n]`, of the rows.
    """

    precision: np.ndarray
    entries: np.ndarray
    edges: np.ndarray
    signs: np.ndarray
    by_edge: np.ndarray
    by_entry: np.ndarray
    points: np.ndarray
    shares: np.ndarray
    radii: np.ndarray
    weights: np.ndarray


class Curvature(NamedTuple):
    """Louis's terms from some of those particles. The rows come last, and n is rounded up to a multiple of 16.

    Attributes:
        edge_edge, edge_entry: `[p E, p E, n]` and `[p E, G, n]`, as in `Hessian`.
        partner: `[G, n]`. The centring of the entries' second derivatives is its product with their slopes.
        faces: `[5, p, n m]`, u and then h_0 to h_3 for m particles of each row, in no particular order.
        second: `[p, p]` in float64, the weighted sum of the second derivatives by the means, over the probability.
    """

    edge_edge: np.ndarray
    edge_entry: np.ndarray
    partner: np.ndarray
    faces: np.ndarray
    second: np.ndarray


class Densities(NamedTuple):
    """As `samplers.smc.density.Density`."""

    mean: np.ndarray
    whitener: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    inverse_dof: np.ndarray
