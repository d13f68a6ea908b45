"""The linear map from K coefficients to `[N, p]` latent means, in the paper's three forms.

Row j has a `[p, K]` design matrix X_j. The stack of them is mostly zeros unless coefficients are shared, so it is never
built: a design offers the few products with it that fitting needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.numerics.linalg import product, weighted_gram

#: From this many covariates for each outcome, `gram` works by blocks to use its symmetry. It affects only speed.
MANY_COVARIATES = 64


class Design(ABC):
    """Covariates and the way coefficients act on them.

    Attributes:
        covariates: `[N, ...]`, float64.
        owner: `[K]`, the outcome that each coefficient belongs to; None where outcomes share the coefficients.
    """

    covariates: Tensor
    owner: Tensor | None
    n_outcomes: int
    n_coefficients: int

    def __len__(self) -> int:
        return len(self.covariates)

    def __getitem__(self, rows: slice | Tensor) -> Self:
        part = copy(self)
        part.covariates = self.covariates[rows]
        return part

    def to(self, device: torch.device | str) -> Self:
        moved = copy(self)
        vars(moved).update({name: value.to(device) for name, value in vars(self).items() if isinstance(value, Tensor)})
        return moved

    @abstractmethod
    def means(self, beta: Tensor) -> Tensor:
        """X_j beta: `[K]` to `[N, p]`."""

    @abstractmethod
    def pull_back(self, vectors: Tensor) -> Tensor:
        """X_j' v_j for each row: `[N, p]` to `[N, K]`."""

    def written_out(self) -> Tensor:
        """Every X_j, `[N, p, K]`."""
        if self.owner is None:
            return self.covariates
        units = self.covariates.new_ones(self.n_outcomes).diag()
        return torch.stack([self.pull_back(unit.expand(len(self), -1)) for unit in units], dim=1)

    def transposed(self, vectors: Tensor) -> Tensor:
        """The sum of X_j' v_j: `[N, p, ...]` to `[K, ...]`."""
        if self.owner is None:
            return torch.tensordot(self.covariates.to(vectors), vectors, dims=([0, 1], [0, 1]))
        parts = [
            torch.tensordot(self.of_outcome(i).T.to(vectors), vectors[:, i], dims=1) for i in range(self.n_outcomes)
        ]
        return torch.cat(parts)

    @abstractmethod
    def gram(self, matrices: Tensor, weights: Tensor) -> Tensor:
        """The sum of w_j X_j' A_j X_j: `[p, p]` or `[N, p, p]`, and `[N]`, to `[K, K]`."""

    def diagonal_gram(self, diagonals: Tensor) -> Tensor:
        """The sum of X_j' diag(d_j) X_j: `[N, p]` to `[K, K]`."""
        blocks = [self.of_outcome(i) for i in range(self.n_outcomes)]
        grams = [(block * diagonals[:, i, None]).T @ block for i, block in enumerate(blocks)]
        return torch.stack(grams).sum(0) if self.owner is None else torch.block_diag(*grams)

    def by_outcome(self, columns: Tensor) -> Tensor:
        """The entries `[N, p, b]` of X_j at b coefficients `[p, b]` for each outcome. An index of K or more gives
        zero.
        """
        local = columns.clamp(max=self.n_coefficients - 1) % max(1, self.covariates.shape[-1])
        if not self.n_coefficients:
            return self.covariates.new_zeros(len(self), *columns.shape)
        if self.owner is None:
            return self.covariates[..., local[0]] * (columns < self.n_coefficients)
        taken = self.covariates.gather(1, local.flatten().expand(len(self), -1)).unflatten(1, local.shape)
        return taken.mul_(columns < self.n_coefficients)

    @abstractmethod
    def of_outcome(self, outcome: int) -> Tensor:
        """The covariates `[N, k]` of one outcome."""


class General(Design):
    """Each outcome has covariates and coefficients of its own: p tensors `[N, k_i]`, coefficients in that order."""

    owner: Tensor

    def __init__(self, covariates: Sequence[Tensor]) -> None:
        blocks = [_checked(block, "[N, k]") for block in covariates]
        if len({len(block) for block in blocks}) != 1:
            raise ProbitError("Give one table of covariates for each outcome, all with the same number of rows.")
        self.covariates = _side_by_side(blocks)
        self.owner = torch.repeat_interleave(
            torch.tensor([block.shape[1] for block in blocks], device=blocks[0].device)
        )
        self.n_outcomes, self.n_coefficients = len(blocks), len(self.owner)
        self._sizes = [block.shape[1] for block in blocks]

    def means(self, beta: Tensor) -> Tensor:
        return torch.stack([*map(torch.mv, self.covariates.split(self._sizes, 1), beta.split(self._sizes))], dim=1)

    def pull_back(self, vectors: Tensor) -> Tensor:
        return torch.cat([*map(torch.mul, self.covariates.split(self._sizes, 1), vectors.split(1, 1))], dim=1)

    def gram(self, matrices: Tensor, weights: Tensor) -> Tensor:
        if matrices.ndim == 2:
            return (self.covariates * weights[:, None]).T @ self.covariates * matrices[self.owner][:, self.owner]
        weighted = matrices * weights[:, None, None]
        if self.n_coefficients >= MANY_COVARIATES * self.n_outcomes:
            return _gram_by_blocks(self.covariates.split(self._sizes, 1), weighted)
        return torch.cat([self.of_outcome(i).T @ self.pull_back(row) for i, row in enumerate(weighted.unbind(1))])

    def of_outcome(self, outcome: int) -> Tensor:
        return self.covariates.narrow(1, sum(self._sizes[:outcome]), self._sizes[outcome])


class SharedCovariates(Design):
    """All p outcomes use the same `[N, k]` covariates. The coefficients are a flattened `[p, k]` matrix."""

    owner: Tensor

    def __init__(self, covariates: Tensor, n_outcomes: int) -> None:
        self.covariates = _checked(covariates, "[N, k]")
        self.owner = torch.arange(n_outcomes, device=self.covariates.device).repeat_interleave(covariates.shape[1])
        self.n_outcomes, self.n_coefficients = n_outcomes, len(self.owner)

    def means(self, beta: Tensor) -> Tensor:
        return self.covariates @ beta.view(self.n_outcomes, self.covariates.shape[1]).T

    def pull_back(self, vectors: Tensor) -> Tensor:
        return (vectors[:, :, None] * self.covariates[:, None, :]).flatten(1)

    def gram(self, matrices: Tensor, weights: Tensor) -> Tensor:
        p, k = self.n_outcomes, self.covariates.shape[1]
        if matrices.ndim == 3 and k >= MANY_COVARIATES:
            return _gram_by_blocks([self.covariates] * p, matrices * weights[:, None, None])
        weighted = (self.covariates * weights[:, None]).T
        covariates = self.covariates.to(matrices)
        if matrices.ndim == 2:
            return torch.kron(matrices.contiguous(), weighted @ self.covariates)
        if k > 2 * p:  # Each row's outer product would be the larger.
            return torch.cat([weighted @ self.pull_back(matrices[:, i]) for i in range(p)])
        products = (weighted.T.to(covariates)[:, :, None] * covariates[:, None]).flatten(1)
        return (matrices.flatten(1).T @ products).view(p, p, k, k).transpose(1, 2).reshape(p * k, p * k)

    def transposed(self, vectors: Tensor) -> Tensor:
        sums = product(vectors.flatten(1).T, self.covariates.to(vectors)).unflatten(0, vectors.shape[1:])
        return sums.movedim(-1, 1).flatten(0, 1)

    def of_outcome(self, outcome: int) -> Tensor:
        return self.covariates


class SharedCoefficients(Design):
    """One vector of k coefficients acts on `[N, p, k]` covariates, as with repeated measures."""

    def __init__(self, covariates: Tensor) -> None:
        self.covariates = _checked(covariates, "[N, p, k]")
        self.owner = None
        _, self.n_outcomes, self.n_coefficients = self.covariates.shape

    def means(self, beta: Tensor) -> Tensor:
        return self.covariates @ beta

    def pull_back(self, vectors: Tensor) -> Tensor:
        return (vectors[:, None, :] @ self.covariates).squeeze(1)

    def gram(self, matrices: Tensor, weights: Tensor) -> Tensor:
        weighted = self.covariates * weights[:, None, None]
        return weighted.flatten(0, 1).T @ (matrices.double() @ self.covariates).flatten(0, 1)

    def of_outcome(self, outcome: int) -> Tensor:
        return self.covariates[:, outcome]


def _gram_by_blocks(covariates: Sequence[Tensor], matrices: Tensor) -> Tensor:
    """As `Design.gram`, from each outcome's covariates `[N, k_i]` and symmetric `[N, p, p]`, with no work repeated."""
    blocks: dict[tuple[int, int], Tensor] = {}
    for (i, left), (j, right) in combinations_with_replacement(enumerate(covariates), 2):
        weights = matrices[:, i, j].double()
        blocks[i, j] = weighted_gram(left, weights) if left is right else product(left.T, right * weights[:, None])
        blocks[j, i] = blocks[i, j].T
    places = range(len(covariates))
    return torch.cat([torch.cat([blocks[i, j] for j in places], dim=1) for i in places])


def _side_by_side(blocks: list[Tensor]) -> Tensor:
    """Join the blocks' columns. NumPy does it, since its large memory pages fill several times as fast."""
    if any(block.device.type != "cpu" or block.requires_grad for block in blocks):
        return torch.cat(blocks, dim=1)
    whole = np.empty((len(blocks[0]), sum(block.shape[1] for block in blocks)))
    return torch.from_numpy(np.concatenate([block.numpy() for block in blocks], axis=1, out=whole))


def _checked(covariates: Tensor, shape: str) -> Tensor:
    covariates = (
        covariates.double() if isinstance(covariates, Tensor) else torch.as_tensor(covariates, dtype=torch.float64)
    )
    if covariates.ndim != shape.count(",") + 1:
        raise ProbitError(f"The covariates must have shape {shape}, not {list(covariates.shape)}.")
    if not covariates.sum().isfinite() and not covariates.isfinite().all():
        raise ProbitError("The covariates hold NaN or infinite values.")
    return covariates
