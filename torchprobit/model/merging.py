"""The same data in other rows: identical ones merged, and heavy ones split so that particles follow weight."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

#: The rows that are hashed at a time, which bounds the memory.
BLOCK_ROWS = 2**14


class Merging(ABC):
    """Weighted rows that can be merged and split."""

    weights: Tensor

    @abstractmethod
    def _reweighted(self, rows: Tensor, weights: Tensor) -> Self: ...

    @abstractmethod
    def _identifying_parts(self) -> list[Tensor]:
        """The tensors `[N, ...]` that must all be equal for two rows to be the same."""

    def balanced(self) -> Self:
        """The same data in few rows of like weight: identical rows merged, and the heaviest then split."""
        merged = self.merge_identical_rows()
        # The copies that a given precision needs grow with the total count.
        copies = min(4096, max(128, int(self.weights.sum()) // 128))
        return merged.split_heavy_rows(max(len(merged.weights), copies))

    def split_heavy_rows(self, most_rows: int) -> Self:
        """Split each row of large weight into lighter copies, adding at most about `most_rows` rows.

        A weight multiplies its row's Monte Carlo error. The copies give the row particles in proportion.
        """
        heaviest = max(1.0, float(self.weights.sum()) / most_rows)
        copies = (self.weights / heaviest).round().clamp(min=1).long()
        if (copies == 1).all():
            return self
        rows = torch.repeat_interleave(copies)
        return self._reweighted(rows, (self.weights / copies)[rows])

    def merge_identical_rows(self) -> Self:
        """The same data with each distinct row once, and the weights added up."""
        kinds = identical_rows(self._identifying_parts())
        if (count := int(kinds.max()) + 1) == len(kinds):
            return self
        rows = torch.arange(len(kinds), device=kinds.device)
        firsts = kinds.new_zeros(count).scatter_reduce_(0, kinds, rows, "amin", include_self=False)
        return self._reweighted(firsts, self.weights.new_zeros(count).index_add_(0, kinds, self.weights))


def identical_rows(parts: Sequence[Tensor]) -> Tensor:
    """Number the distinct rows from 0. Two rows get the same number `[N]` if they agree in all these `[N, ...]`."""
    # One number for each row is far quicker to sort than the rows, which are then compared with their neighbours.
    parts = [part.flatten(1) for part in parts]
    key = parts[0].new_zeros(len(parts[0]), dtype=torch.float64)
    for i, part in enumerate(parts):
        factors = torch.arange(1, part.shape[1] + 1, device=part.device).double().square().mul(i + 1.1).sin()
        key += torch.cat([block.double().atan() @ factors for block in part.split(BLOCK_ROWS)])
    sorted_key, order = key.sort(stable=True)
    tied = (sorted_key.diff().abs() < 1e-12).nonzero()[:, 0]
    same = torch.stack([(part[order[tied]] == part[order[tied + 1]]).all(1) for part in parts]).all(0)
    is_first = torch.ones_like(order).index_fill_(0, tied[same] + 1, 0)
    return torch.empty_like(order).index_put_((order,), is_first.cumsum(0) - 1)
