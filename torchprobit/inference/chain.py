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
    """Second derivatives times the rows' weights: `[N, p E, p E]`, `[N, p E, G]`, and their sum `[F, F]`."""

    edge_edge: Tensor
    edge_entry: Tensor
    entry_entry: Tensor


def row_scores(model: Model, point: Parameters, slopes: BoxSlopes) -> Tensor:
    """`[N, D]`."""
    by_coefficient = model.observations.design.pull_back(-_by_shifts(model, slopes.by_edge[..., None])[..., 0])
    by_threshold = model.response.by_thresholds(slopes.signs, slopes.by_edge[:, None])[:, 0]
    by_entry = _by_free_entries(slopes, slopes.by_entry[:, None])[:, 0]
    return model.space.chain(torch.cat([by_coefficient, by_threshold, by_entry], dim=1), point)


def information(model: Model, point: Parameters, slopes: BoxSlopes, second: BoxCurvature) -> Tensor:
    """The observed information `[D, D]` in these rows."""
    design, response, signs = model.observations.design, model.response, slopes.signs
    with_means, with_entries = _by_shifts(model, second.edge_edge), _by_free_entries(slopes, second.edge_entry)
    with_thresholds = design.transposed(response.by_thresholds(signs, with_means))
    own = design.gram(_by_shifts(model, with_means.mT), torch.ones_like(with_means[:, 0, 0]))
    mixed = -design.transposed(_by_shifts(model, with_entries)), response.summed_by_thresholds(signs, with_entries)
    by_locations = _symmetric(own, -with_thresholds, response.between_thresholds(signs, second.edge_edge))
    whole, weights = (
        _symmetric(by_locations.double(), torch.cat(mixed).double(), second.entry_entry),
        model.observations.weights,
    )
    entry_score = weights @ _by_free_entries(slopes, slopes.by_entry[:, None])[:, 0]
    return model.space.chain_information(-whole, point, entry_score)


def _by_shifts(model: Model, by_edge: Tensor) -> Tensor:
    """`[N, p E, n]` to `[N, p, n]`: by moving the box along each latent coordinate, as lowering that mean does."""
    is_paired = by_edge.shape[1] > model.space.n_outcomes
    return model.response.pulled_back(by_edge[:, ::2] + by_edge[:, 1::2] if is_paired else by_edge)


def _by_free_entries(slopes: BoxSlopes, by_entry: Tensor) -> Tensor:
    """`[N, n, G]` to `[N, n, F]`."""
    if slopes.entry_map is None:
        return by_entry
    return by_entry @ (slopes.entry_map[0] if len(slopes.entry_map) == 1 else slopes.entry_map).to(by_entry.dtype)


def _symmetric(first: Tensor, between: Tensor, second: Tensor) -> Tensor:
    return torch.cat([torch.cat([first, between], dim=1), torch.cat([between.T, second], dim=1)])
