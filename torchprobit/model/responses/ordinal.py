"""Ordered categories: z lies between two thresholds, which are parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchprobit.model.responses.base import Response
from torchprobit.model.responses.binary import Binary


@dataclass(frozen=True)
class Ordinal(Response):
    """Ordered responses, each given by the thresholds on either side of it.

    Attributes:
        index: `[N, p, 2]`, the threshold added to the lower and to the upper edge; T where there is none.
        scale: `[T]`, equal for the thresholds of one scale of categories, which are consecutive and ascending.
    """

    index: Tensor
    scale: Tensor

    @classmethod
    def of(cls, categories: Tensor, counts: Sequence[int], shared: bool) -> "Ordinal":
        """From categories `[N, p]`, and how many each outcome has. A binary outcome has no free threshold."""
        sizes = torch.tensor([count - 1 if count > 2 else 0 for count in counts], device=categories.device)
        scale = torch.repeat_interleave(sizes[:1] if shared else sizes)
        above = categories.nan_to_num(-1).long()[..., None] + torch.arange(-1, 1, device=categories.device)
        first = torch.zeros_like(sizes) if shared else sizes.cumsum(0) - sizes
        return cls((above + first[:, None]).where((above >= 0) & (above < sizes[:, None]), len(scale)), scale)

    @staticmethod
    def title(n_outcomes: int) -> str:
        return f"Multivariate ordinal probit: {n_outcomes} outcomes"

    def __len__(self) -> int:
        return len(self.scale)

    def __getitem__(self, rows: slice | Tensor) -> "Ordinal":
        return replace(self, index=self.index[rows])

    def to(self, device: torch.device | str) -> "Ordinal":
        return Ordinal(self.index.to(device), self.scale.to(device))

    def identifying_parts(self) -> list[Tensor]:
        return [self.index]

    @property
    def n_thresholds(self) -> int:
        return len(self)

    def edges(self, lower: Tensor, upper: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        added = torch.cat([thresholds, thresholds.new_zeros(1)])[self.index]
        return lower + added[..., 0], upper + added[..., 1]

    def threshold_at_edges(self, like: Tensor) -> Tensor:
        return self.index

    def gaps(self, values: Tensor) -> Tensor:
        return values.diff()[..., self.scale.diff() == 0]

    def by_thresholds(self, signs: Tensor, by_edge: Tensor) -> Tensor:
        index = self._at(signs)[:, None].expand_as(by_edge)
        return by_edge.new_zeros(*by_edge.shape[:2], len(self) + 1).scatter_add_(2, index, by_edge)[..., :-1]

    def summed_by_thresholds(self, signs: Tensor, by_edge: Tensor) -> Tensor:
        totals = by_edge.new_zeros(len(self) + 1, by_edge.shape[2])
        return totals.index_add_(0, self._at(signs).flatten(), by_edge.flatten(0, 1))[:-1]

    def between_thresholds(self, signs: Tensor, edge_edge: Tensor) -> Tensor:
        index, size = self._at(signs), len(self) + 1
        pairs = (index[:, :, None] * size + index[:, None]).flatten()
        return edge_edge.new_zeros(size * size).scatter_add_(0, pairs, edge_edge.flatten()).view(size, size)[:-1, :-1]

    def _at(self, signs: Tensor) -> Tensor:
        """The threshold `[N, p E]` at each edge. A missing edge may name any, since its derivatives are zero."""
        return self.index.gather(2, (signs > 0).long()).flatten(1)

    def keeping(self, kept: list[int], runs: list[int], bounded: Tensor) -> Response:
        if not kept:
            return Binary()
        numbers = self.scale.new_full((len(self) + 1,), len(kept))
        numbers[kept] = torch.arange(len(kept), device=numbers.device)
        return Ordinal(numbers[self.index].where(bounded, len(kept)), self.scale.new_tensor(runs))

    def category_weights(self, weights: Tensor) -> Tensor:
        by_cell = weights[:, None].expand(self.index.shape[:2]).flatten()
        totals = [
            weights.new_zeros(len(self) + 1).index_add_(0, edge.flatten(), by_cell) for edge in self.index.unbind(2)
        ]
        return torch.stack(totals)[:, :-1]

    def marginal_thresholds(self, category_weights: Tensor) -> Tensor:
        above, below = category_weights
        earlier = (self.scale[:, None] == self.scale).double().tril()
        return torch.special.ndtri(earlier @ below / (earlier @ below + earlier.T @ above))
