"""Derivatives of each row's log probability by its box: what an integral gives, and the chain rule takes."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchprobit.model.conditioning import Conditional


@dataclass(frozen=True)
class BoxSlopes:
    """First derivatives by a box's p E edges (see `finite_edges`) and by G entries of its covariance.

    Attributes:
        signs: `[N, p, E]`, of the edges.
        by_edge, by_entry: `[N, p E]` and `[N, G]`.
        entry_map: `[1 or N, G, F]`, the slopes of those entries by the free ones of sigma; None if they are the same.
        given: the points, if the box is that of the other coordinates given them.
    """

    signs: Tensor
    by_edge: Tensor
    by_entry: Tensor
    entry_map: Tensor | None
    given: Conditional | None = None

    def __getitem__(self, rows: slice) -> "BoxSlopes":
        """Some of the rows, which must share a covariance."""
        given = self.given and replace(self.given, weighted_points=self.given.weighted_points[rows])
        return BoxSlopes(self.signs[rows], self.by_edge[rows], self.by_entry[rows], self.entry_map, given)

    def by_free_entries(self, by_entry: Tensor) -> Tensor:
        """Turn derivatives `[N, n, G]` by the box's entries into derivatives `[N, n, F]` by sigma's free entries."""
        if self.entry_map is None:
            return by_entry
        return by_entry @ (self.entry_map[0] if len(self.entry_map) == 1 else self.entry_map).to(by_entry.dtype)


@dataclass(frozen=True)
class BoxCurvature:
    """Second derivatives times the rows' weights: `[N, p E, p E]`, `[N, p E, G]`, and their sum `[F, F]`."""

    edge_edge: Tensor
    edge_entry: Tensor
    entry_entry: Tensor
