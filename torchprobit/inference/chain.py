"""From derivatives by each row's box to scores and information by the parameters.

A box's centred edges are linear in the means and the thresholds, and its covariance is linear in sigma. So the chain
rule has second-order terms only from any scales, and from the space.
"""

import torch
from torch import Tensor

from torchprobit.inference.box_terms import BoxCurvature, BoxSlopes
from torchprobit.inference.points import whole_curvature, whole_slopes
from torchprobit.model.model import Model
from torchprobit.model.parameters import Parameters


def row_scores(model: Model, point: Parameters, slopes: BoxSlopes) -> Tensor:
    """`[N, D]`."""
    slopes, moves = whole_slopes(slopes, model.space), _Moves(model, point)
    by_coefficient = model.observations.design.pull_back(moves.by_means(slopes.by_edge[..., None])[..., 0])
    by_threshold = model.response.by_thresholds(slopes.signs, slopes.by_edge[:, None])[:, 0]
    by_scale = moves.by_scales(slopes.by_edge[:, None])[:, 0]
    by_entry = slopes.by_free_entries(slopes.by_entry[:, None])[:, 0]
    return model.space.chain(torch.cat([by_coefficient, by_threshold, by_scale, by_entry], dim=1), point)


def information(model: Model, point: Parameters, slopes: BoxSlopes, second: BoxCurvature) -> Tensor:
    """The observed information `[D, D]` in these rows."""
    rows, moves = model.observations, _Moves(model, point)
    slopes, second = whole_slopes(slopes, model.space), whole_curvature(slopes, second, model.space, rows.weights)
    design, response, signs = rows.design, model.response, slopes.signs

    def by_locations(by_edge: Tensor) -> Tensor:
        """From `[N, p E, n]`, the sums `[K, n]` over the rows."""
        by_coefficient, by_threshold = (
            design.transposed(moves.by_means(by_edge)),
            response.summed_by_thresholds(signs, by_edge),
        )
        return torch.cat([by_coefficient, by_threshold, moves.by_scales(by_edge.mT).sum(0).T]).double()

    with_means = moves.by_means(second.edge_edge)
    own = design.gram(moves.by_means(with_means.mT), torch.ones_like(with_means[:, 0, 0]))
    with_thresholds = design.transposed(response.by_thresholds(signs, with_means))
    hessian = _symmetric(own, with_thresholds, response.between_thresholds(signs, second.edge_edge)).double()
    if rows.scales is not None:
        with_scales = by_locations(moves.by_scales(second.edge_edge))
        hessian = _symmetric(hessian, with_scales[: len(hessian)], with_scales[len(hessian) :])
        scores = by_locations((slopes.by_edge * rows.weights[:, None])[..., None] * moves.owner)
        hessian += rows.scales.curvature(point._scales, scores)
    whole = _symmetric(hessian, by_locations(slopes.by_free_entries(second.edge_entry)), second.entry_entry)
    entry_score = rows.weights @ slopes.by_free_entries(slopes.by_entry[:, None])[:, 0]
    return model.space.chain_information(-whole, point, entry_score)


class _Moves:
    """How the p E edges of N rows move with the means and the S scales.

    Attributes:
        owner: `[p E, S]`, 1 for an edge's scale.
    """

    def __init__(self, model: Model, point: Parameters) -> None:
        self.rows, self.scale = model.observations, model.observations.scale_of_each(point)
        if self.rows.scales is not None:
            edges, owner = self.rows._centred_edges(point)[0], self.rows.scales.owner.expand(len(self.scale), -1)
            self.owner = owner.repeat_interleave(edges.shape[2], dim=0)
            self.by_stretch = (edges / -self.scale[:, None]).flatten(1)

    def by_means(self, by_edge: Tensor) -> Tensor:
        """`[N, p E, n]` to `[N, p, n]`."""
        by_shift = by_edge[:, ::2] + by_edge[:, 1::2] if by_edge.shape[1] > len(self.scale) else by_edge
        return self.rows.response.pulled_back(by_shift) / -self.scale[:, None].to(by_edge.dtype)

    def by_scales(self, by_edge: Tensor) -> Tensor:
        """`[N, n, p E]` to `[N, n, S]`."""
        return by_edge[..., :0] if self.rows.scales is None else (by_edge * self.by_stretch[:, None]) @ self.owner


def _symmetric(first: Tensor, between: Tensor, second: Tensor) -> Tensor:
    return torch.cat([torch.cat([first, between], dim=1), torch.cat([between.T, second], dim=1)])
