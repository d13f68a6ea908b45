"""Matrices with a small block for each outcome, which stay cheap however many outcomes there are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class BlockMatrix:
    """Zero but for n blocks `[n, a, b]`, at these `rows` `[n, a]` and `columns` `[n, b]`, none of which is used twice.

    A smaller block is padded with zeros, whose row or column is one beyond the last of `shape`.
    """

    values: Tensor
    rows: Tensor
    columns: Tensor
    shape: tuple[int, int]

    @classmethod
    def of(
        cls, blocks: Sequence[np.ndarray], rows: Sequence[np.ndarray], columns: Sequence[np.ndarray], like: Tensor
    ) -> "BlockMatrix":
        """From each block's values, and the rows and columns where it stands. `like` gives the dtype and the device."""
        shape = (sum(map(len, rows)), sum(map(len, columns)))
        a, b = np.max([each.shape for each in blocks], axis=0)
        values = np.zeros((len(blocks), a, b))
        at_rows, at_columns = np.full((len(blocks), a), shape[0]), np.full((len(blocks), b), shape[1])
        for i, block in enumerate(blocks):
            values[i, : len(rows[i]), : len(columns[i])] = block
            at_rows[i, : len(rows[i])], at_columns[i, : len(columns[i])] = rows[i], columns[i]
        first, second = (like.new_tensor(at, dtype=torch.long) for at in (at_rows, at_columns))
        return cls(like.new_tensor(values), first, second, shape)

    @classmethod
    def diagonal(cls, values: Tensor) -> "BlockMatrix":
        """The block diagonal matrix of these blocks `[n, a, b]`."""
        n, a, b = values.shape
        rows, columns = (torch.arange(n * size, device=values.device).view(n, size) for size in (a, b))
        return cls(values, rows, columns, (n * a, n * b))

    @property
    def T(self) -> "BlockMatrix":
        return BlockMatrix(self.values.mT, self.columns, self.rows, (self.shape[1], self.shape[0]))

    def __matmul__(self, right: Tensor) -> Tensor:
        """The product with a vector or a matrix."""
        columns = right if right.ndim == 2 else right[:, None]
        product = columns.new_zeros(self.shape[0] + 1, columns.shape[1])
        product[self.rows] = self.values.to(columns.dtype) @ torch.cat([columns, product[:1]])[self.columns]
        return product[:-1] if right.ndim == 2 else product[:-1, 0]

    def times_blocks(self, right: Tensor) -> "BlockMatrix":
        """Multiply block i on the right by `right[i]`, where `right` is `[n, b, b]`."""
        return replace(self, values=self.values @ right)

    def dense(self) -> Tensor:
        whole = self.values.new_zeros(self.shape[0] + 1, self.shape[1] + 1)
        whole[self.rows[:, :, None], self.columns[:, None]] = self.values
        return whole[:-1, :-1].contiguous()

    def squared_row_lengths(self) -> Tensor:
        lengths = self.values.new_zeros(self.shape[0] + 1)
        lengths[self.rows] = self.values.square().sum(2)
        return lengths[:-1]

    def to(self, device: torch.device | str) -> "BlockMatrix":
        return BlockMatrix(self.values.to(device), self.rows.to(device), self.columns.to(device), self.shape)


@dataclass(frozen=True)
class Root:
    """A covariance `[D, D]` as  B B' + U U',  for a block matrix B, if any, and a few dense `columns` U `[D, r]`."""

    blocks: BlockMatrix | None
    columns: Tensor

    def __matmul__(self, right: Tensor) -> Tensor:
        """The covariance times a vector or a matrix."""
        product = self.columns @ (self.columns.T @ right)
        return product if self.blocks is None else product + self.blocks @ (self.blocks.T @ right)

    def dense(self) -> Tensor:
        whole = self.columns @ self.columns.T
        return whole if self.blocks is None else whole + self.blocks @ self.blocks.dense().T

    def whole(self) -> Tensor:
        """The matrix [U B], whose product with its transpose is the covariance."""
        return self.columns if self.blocks is None else torch.cat([self.columns, self.blocks.dense()], dim=1)

    def variances(self) -> Tensor:
        return self.columns.square().sum(1) + (0 if self.blocks is None else self.blocks.squared_row_lengths())

    def of(self, gradients: Tensor) -> Tensor:
        """The covariance `[n, n]` of functions with these gradients `[n, D]`."""
        root = self._root_of(gradients)
        return root @ root.T

    def variances_of(self, gradients: Tensor) -> Tensor:
        """The variances `[n]` of functions with these gradients `[n, D]`."""
        return self._root_of(gradients).square().sum(1)

    def _root_of(self, gradients: Tensor) -> Tensor:
        return torch.cat(
            [gradients @ self.columns, *([] if self.blocks is None else [(self.blocks.T @ gradients.T).T])], dim=1
        )

    def mapped(self, slopes: BlockMatrix) -> "Root":
        """The covariance of a linear function of the variables. Its `slopes` must have the same blocks as B."""
        return Root(self.blocks and slopes.times_blocks(self.blocks.values), slopes @ self.columns)

    def to(self, device: torch.device | str) -> "Root":
        return Root(self.blocks and self.blocks.to(device), self.columns.to(device))


def square_root(covariance: Tensor) -> Tensor:
    """Some A with A A' equal to these `[..., D, D]`, which may be singular, whatever the units of their rows."""
    scale = covariance.diagonal(dim1=-2, dim2=-1).clamp(min=1e-300).sqrt()[..., None]
    values, vectors = torch.linalg.eigh(covariance / scale / scale.mT)
    return scale * vectors * values.clamp(min=0).sqrt()[..., None, :]
