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


class Chain:
    """The chain rule for N rows of a model, whose boxes have these slopes. The rows have p E edges and S scales."""

    def __init__(self, model: Model, point: Parameters, slopes: BoxSlopes) -> None:
        self.model, self.point, self.rows = model, point, model.observations
        self.inner, self.slopes, self.scale = slopes, whole_slopes(slopes, model.space), self.rows._scale_of_each(point)
        if self.rows.scales is not None:
            edges = self.rows._centred_edges(point)[0]
            owner = self.rows.scales.owner.expand(len(self.scale), -1)
            #: `[p E, S]`, 1 for an edge's scale; and `[N, p E]`, each edge's slope by that.
            self.owner = owner.repeat_interleave(edges.shape[2], dim=0)
            self.by_stretch = (edges / -self.scale[:, None]).flatten(1)

    def row_scores(self) -> Tensor:
        """Each row's score, `[N, D]`."""
        slopes = self.slopes
        parts = [
            self.rows.design.pull_back(self._by_means(slopes.by_edge[..., None])[..., 0]),
            self.rows.response.by_thresholds(slopes.signs, slopes.by_edge[:, None])[:, 0],
            self._by_scales(slopes.by_edge[:, None])[:, 0],
            slopes.by_free_entries(slopes.by_entry[:, None])[:, 0],
        ]
        return self.model.space.chain(torch.cat(parts, dim=1), self.point)

    def information(self, second: BoxCurvature) -> Tensor:
        """The observed information `[D, D]` in these rows."""
        return self.assembled(self.sums(second))

    def sums(self, second: BoxCurvature) -> list[Tensor]:
        """The second derivatives by K locations and F entries, `[K, K]`, `[K, F]` and `[F, F]`, which add over rows."""
        rows, slopes, response = self.rows, self.slopes, self.rows.response
        second = whole_curvature(self.inner, second, self.model.space, rows.weights)
        with_means = self._by_means(second.edge_edge)
        by_beta = rows.design.gram(self._by_means(with_means.mT), torch.ones_like(with_means[:, 0, 0]))
        with_thresholds = rows.design.transposed(response.by_thresholds(slopes.signs, with_means))
        hessian = _symmetric(
            by_beta, with_thresholds, response.between_thresholds(slopes.signs, second.edge_edge)
        ).double()
        if rows.scales is not None:
            with_scales = self._by_locations(self._by_scales(second.edge_edge))
            hessian = _symmetric(hessian, with_scales[: len(hessian)], with_scales[len(hessian) :])
            scores = self._by_locations((slopes.by_edge * rows.weights[:, None])[..., None] * self.owner)
            hessian += rows.scales.curvature(self.point._scales, scores)
        return [hessian, self._by_locations(slopes.by_free_entries(second.edge_entry)), second.entry_entry]

    def assembled(self, sums: list[Tensor]) -> Tensor:
        """The observed information, from the `sums` of these rows."""
        entry_score = self.rows.weights @ self.slopes.by_free_entries(self.slopes.by_entry[:, None])[:, 0]
        return self.model.space.chain_information(_symmetric(*sums).neg_(), self.point, entry_score)

    def _by_means(self, by_edge: Tensor) -> Tensor:
        """Turn derivatives `[N, p E, n]` by edges into derivatives `[N, p, n]` by means."""
        return -self._by_shifts(by_edge)

    def _by_shifts(self, by_edge: Tensor) -> Tensor:
        """Minus `_by_means`. For most models that is the argument itself, with no copy."""
        by_shift = by_edge[:, ::2] + by_edge[:, 1::2] if by_edge.shape[1] > len(self.scale) else by_edge
        by_shift = self.rows.response.pulled_back(by_shift)
        return by_shift if self.rows.scales is None else by_shift / self.scale[:, None].to(by_edge.dtype)

    def _by_scales(self, by_edge: Tensor) -> Tensor:
        """Turn derivatives `[N, n, p E]` by edges into derivatives `[N, n, S]` by scales."""
        return by_edge[..., :0] if self.rows.scales is None else (by_edge * self.by_stretch[:, None]) @ self.owner

    def _by_locations(self, by_edge: Tensor) -> Tensor:
        """Turn derivatives `[N, p E, n]` by edges into derivatives `[K, n]` by locations, summed over the rows."""
        parts = [
            -self.rows.design.transposed(self._by_shifts(by_edge)),
            self.rows.response.summed_by_thresholds(self.slopes.signs, by_edge),
        ]
        if self.rows.scales is not None:
            parts.append(self.owner.T @ (self.by_stretch.T[:, None] @ by_edge.transpose(0, 1).to(self.owner))[:, 0])
        return torch.cat(parts).double()


def _symmetric(first: Tensor, between: Tensor, second: Tensor) -> Tensor:
    return torch.cat([torch.cat([first, between], dim=1), torch.cat([between.T, second], dim=1)])
