"""Edges of boxes that are parameters: the thresholds between ordered categories."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Thresholds:
    """Which of T thresholds lies at each edge.

    Attributes:
        index: `[N, p, 2]`, the threshold added to the lower and to the upper edge; T where there is none.
        scale: `[T]`, equal for the thresholds of one scale, which are consecutive and ascending.
    """

    index: Tensor
    scale: Tensor

    def __len__(self) -> int:
        return len(self.scale)

    def __getitem__(self, rows: slice | Tensor) -> "Thresholds":
        return replace(self, index=self.index[rows])

    def to(self, device: torch.device | str) -> "Thresholds":
        return Thresholds(self.index.to(device), self.scale.to(device))

    def at_edges(self, values: Tensor) -> Tensor:
        """`[T]` to `[N, p, 2]`."""
        return torch.cat([values, values.new_zeros(1)])[self.index]

    def spread(self, by_edge: Tensor) -> Tensor:
        """Derivatives by the edges `[N, p, 2]` as derivatives by the thresholds `[N, p, T]`."""
        return by_edge.new_zeros(*by_edge.shape[:2], len(self) + 1).scatter_add_(2, self.index, by_edge)[..., :-1]

    def gaps(self, values: Tensor) -> Tensor:
        """The distances between neighbouring thresholds `[..., T]`."""
        return values.diff()[..., self.scale.diff() == 0]

    def blocks(self) -> list[slice]:
        """Rows in blocks small enough for `spread`."""
        size = max(1, 2**20 // (self.index.shape[1] * len(self)))
        return [slice(first, first + size) for first in range(0, len(self.index), size)]
