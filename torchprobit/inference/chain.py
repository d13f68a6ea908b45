"""From derivatives by each row's box to scores and information by the parameters.

A box's centred edges are linear in the means and the thresholds, and its covariance is linear in sigma. So the chain
rule has no second-order term, until the space adds its own.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters, ParameterSpace


@dataclass(frozen=True)
class BoxSlopes:
    """Of each row's log probability, by its p E edges (see `finite_edges`) and G entries of its covariance.

    Attributes:
        signs: `[N, p, E]`, of the edges.
        by_edge, by_entry: `[N, p E]` and `[N, G]`.
        entry_map: `[1 or N, G, F]`, the slopes of those entries by the free ones of sigma; None if they are the same.
    """

    signs: Tensor
    by_edge: Tensor
    by_entry: Tensor
    entry_map: Tensor | None


@dataclass(frozen=True)
class BoxCurvature:
    """The second derivatives: `[N, p E, p E]`, `[N, p E, G]`, and the weighted sum `[F, F]` by the free entries."""

    edge_edge: Tensor
    edge_entry: Tensor
    entry_entry: Tensor


def entry_map(contrasts: Tensor, entries: Tensor, space: ParameterSpace) -> Tensor:
    """The slopes `[n, G, F]` of some `entries` `[G, 2]` of C sigma C', for C in `contrasts` `[n, p, p]`."""
    (a, b), left, right = space.entries.T, contrasts[:, entries[:, 0]], contrasts[:, entries[:, 1]]
    return (left[..., a] * right[..., b] + left[..., b] * right[..., a]) * space.halves()


def row_scores(observations: Observations, parameters: Parameters, space: ParameterSpace, slopes: BoxSlopes) -> Tensor:
    """`[N, D]`."""
    by_mean = _by_means(observations, slopes.by_edge[..., None])[..., 0]
    parts = [observations.design.pull_back(by_mean), _by_free_entries(slopes, slopes.by_entry[:, None])[:, 0]]
    if observations.thresholds is not None:
        parts.insert(1, _by_thresholds(observations, slopes, slopes.by_edge[:, None])[:, 0])
    return space.chain(torch.cat(parts, dim=1), parameters)


def information(
    observations: Observations, parameters: Parameters, space: ParameterSpace, slopes: BoxSlopes, second: BoxCurvature
) -> Tensor:
    """The observed information `[D, D]` in these rows."""
    design, weights = observations.design, observations.weights
    with_entries = _by_free_entries(slopes, second.edge_entry) * weights[:, None, None]
    with_means = _by_means(observations, second.edge_edge).mT
    own = design.gram(_by_means(observations, with_means), weights)
    mixed = design.transposed(_by_means(observations, with_entries))
    if observations.thresholds is not None:
        index, count = _threshold_index(observations, slopes).flatten(), len(observations.thresholds)

        def total(by_edge: Tensor) -> Tensor:
            return by_edge.new_zeros(count + 1, by_edge.shape[2]).index_add_(0, index, by_edge.flatten(0, 1))[:-1]

        with_thresholds = _by_thresholds(observations, slopes, second.edge_edge) * weights[:, None, None]
        own = _symmetric(own, design.transposed(_by_means(observations, with_thresholds)), total(with_thresholds))
        mixed = torch.cat([mixed, total(with_entries)])
    entry_score = weights @ _by_free_entries(slopes, slopes.by_entry[:, None])[:, 0]
    return space.chain_information(-_symmetric(own, mixed, second.entry_entry), parameters, entry_score)


def _by_means(observations: Observations, by_edge: Tensor) -> Tensor:
    """`[N, p E, n]` to `[N, p, n]`."""
    by_mean = -by_edge.unflatten(1, (observations.design.n_outcomes, -1)).sum(2)
    return by_mean if observations.contrasts is None else observations.contrasts.mT @ by_mean


def _by_thresholds(observations: Observations, slopes: BoxSlopes, by_edge: Tensor) -> Tensor:
    """`[N, n, p E]` to `[N, n, T]`."""
    index, count = _threshold_index(observations, slopes)[:, None], len(observations.thresholds or ())
    return by_edge.new_zeros(*by_edge.shape[:2], count + 1).scatter_add_(2, index.expand_as(by_edge), by_edge)[..., :-1]


def _threshold_index(observations: Observations, slopes: BoxSlopes) -> Tensor:
    """`[N, p E]`. An edge that does not exist may name any threshold, since its derivatives are zero."""
    assert observations.thresholds is not None
    return observations.thresholds.index.gather(2, (slopes.signs > 0).long()).flatten(1)


def _by_free_entries(slopes: BoxSlopes, by_entry: Tensor) -> Tensor:
    """`[N, n, G]` to `[N, n, F]`."""
    if slopes.entry_map is None:
        return by_entry
    return by_entry @ (slopes.entry_map[0] if len(slopes.entry_map) == 1 else slopes.entry_map)


def _symmetric(first: Tensor, between: Tensor, second: Tensor) -> Tensor:
    return torch.cat([torch.cat([first, between], dim=1), torch.cat([between.T, second], dim=1)])
