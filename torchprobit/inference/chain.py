"""From derivatives by each row's box to scores and information by the parameters.

A box's centred edges are linear in the means and the thresholds, and its covariance is linear in sigma. So the chain
rule has no second-order term, until the space adds its own.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprobit.model.model import Model
from torchprobit.model.parameters import Parameters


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


def row_scores(model: Model, point: Parameters, slopes: BoxSlopes) -> Tensor:
    """`[N, D]`."""
    by_coefficient = model.observations.design.pull_back(_by_means(model, slopes.by_edge[..., None])[..., 0])
    by_threshold = model.response.by_thresholds(slopes.signs, slopes.by_edge[:, None])[:, 0]
    by_entry = _by_free_entries(slopes, slopes.by_entry[:, None])[:, 0]
    return model.space.chain(torch.cat([by_coefficient, by_threshold, by_entry], dim=1), point)


def information(model: Model, point: Parameters, slopes: BoxSlopes, second: BoxCurvature) -> Tensor:
    """The observed information `[D, D]` in these rows."""
    design, weights, response = model.observations.design, model.observations.weights, model.response
    with_thresholds = response.by_thresholds(slopes.signs, second.edge_edge)
    with_others = (
        torch.cat([with_thresholds, _by_free_entries(slopes, second.edge_entry)], dim=2) * weights[:, None, None]
    )
    of_thresholds, t = response.summed_by_thresholds(slopes.signs, with_others), response.n_thresholds
    whole = _symmetric(
        design.gram(_by_means(model, _by_means(model, second.edge_edge).mT), weights),
        design.transposed(_by_means(model, with_others)),
        _symmetric(of_thresholds[:, :t], of_thresholds[:, t:], second.entry_entry),
    )
    entry_score = weights @ _by_free_entries(slopes, slopes.by_entry[:, None])[:, 0]
    return model.space.chain_information(-whole, point, entry_score)


def _by_means(model: Model, by_edge: Tensor) -> Tensor:
    """`[N, p E, n]` to `[N, p, n]`."""
    return model.response.pulled_back(-by_edge.unflatten(1, (model.space.n_outcomes, -1)).sum(2))


def _by_free_entries(slopes: BoxSlopes, by_entry: Tensor) -> Tensor:
    """`[N, n, G]` to `[N, n, F]`."""
    if slopes.entry_map is None:
        return by_entry
    return by_entry @ (slopes.entry_map[0] if len(slopes.entry_map) == 1 else slopes.entry_map)


def _symmetric(first: Tensor, between: Tensor, second: Tensor) -> Tensor:
    return torch.cat([torch.cat([first, between], dim=1), torch.cat([between.T, second], dim=1)])
