"""A factor model's loadings in a stated rotation, and the errors of those and of the correlations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.model.rotation import (
    OBLIQUE,
    constraint_slopes,
    oblique_constraint_slopes,
    oblique_turns,
    rotation_to,
    turns,
)
from torchprobit.numerics.blocks import Root
from torchprobit.results.uncertainty import Uncertainty, masked


@dataclass(frozen=True)
class Loadings:
    """The loadings `[p, Q]`, and then the factors' `correlations` `[Q, Q]` if they have any, are the last parameters.

    Before its constraints, an uncertainty gives those correlations no variance.
    """

    values: Tensor
    rotation: str
    correlations: Tensor | None = None

    @property
    def factor_correlations(self) -> Tensor:
        return torch.ones_like(self.values[0]).diag() if self.correlations is None else self.correlations

    def params(self, others: pd.Series, outcomes: Sequence[str]) -> pd.Series:
        """The `others`, and then its own."""
        factors = range(1, 1 + self.values.shape[1])
        own = {
            f"loading[{name}, {q}]": value
            for name, row in zip(outcomes, self.values.tolist(), strict=True)
            for q, value in zip(factors, row, strict=True)
        }
        if self.correlations is not None:
            own |= {f"cor[{a}, {b}]": float(self.correlations[a - 1, b - 1]) for a, b in combinations(factors, 2)}
        return pd.concat([others, pd.Series(own)])

    def orthogonal(self, uncertainty: Uncertainty) -> tuple["Loadings", Uncertainty]:
        """On factors that do not correlate, with no constraints."""
        return self._turned(torch.linalg.cholesky(self.factor_correlations), Loadings(self.values, ""), uncertainty)

    def rotated(self, rotation: str, uncertainty: Uncertainty) -> tuple["Loadings", Uncertainty]:
        plain, uncertainty = (self, uncertainty) if self.correlations is None else self.orthogonal(uncertainty)
        turn, is_oblique = rotation_to(rotation, plain.values), rotation == OBLIQUE and self.values.shape[1] > 1
        like = Loadings(plain.values, rotation, (turn.T @ turn).inverse().fill_diagonal_(1) if is_oblique else None)
        turned, uncertainty = plain._turned(turn, like, uncertainty)
        return turned, turned.constrained(uncertainty)

    @property
    def _n_correlations(self) -> int:
        return 0 if self.correlations is None else math.comb(len(self.correlations), 2)

    def _turned(self, turn: Tensor, like: "Loadings", uncertainty: Uncertainty) -> tuple["Loadings", Uncertainty]:
        """Times a fixed matrix, and with the rotation and the correlations of another."""
        root, added = uncertainty.root(), like._n_correlations
        kept = len(uncertainty.undetermined) - self._n_correlations
        others, own = root.columns[:kept].tensor_split([-self.values.numel()])
        columns, blocks = torch.cat([others, (turn.T @ own.unflatten(0, self.values.shape)).flatten(0, 1)]), root.blocks
        if blocks is not None:  # Each outcome's block ends with its loadings.
            others, own = blocks.values.tensor_split([-len(turn)], dim=1)
            rows, shape = blocks.rows.masked_fill(blocks.rows >= kept, kept + added), (kept + added, blocks.shape[1])
            blocks = replace(blocks, values=torch.cat([others, turn.T @ own], dim=1), rows=rows, shape=shape)
        undetermined = np.pad(uncertainty.undetermined[:kept], ((0, added), (0, 0)))
        turned = Uncertainty.of_root(Root(blocks, pad(columns, (0, 0, 0, added))), undetermined)
        return replace(like, values=self.values @ turn), turned

    def constrained(self, uncertainty: Uncertainty) -> Uncertainty:
        """For the directions T that only rotate, and the slopes F of the rotation's constraints, A is (F T)^-1 F."""
        if self.correlations is None:
            spare, slopes = turns(self.values), constraint_slopes(self.rotation, self.values)
        else:
            spare, slopes = (
                each(self.values, self.correlations) for each in (oblique_turns, oblique_constraint_slopes)
            )
        unmoved = spare.new_zeros(len(uncertainty.undetermined) - len(spare), spare.shape[1])
        angles = torch.cat([unmoved.T, torch.linalg.pinv(slopes @ spare) @ slopes], dim=1)
        return replace(uncertainty, constraints=(torch.cat([unmoved, spare]), angles))

    def correlation_errors(self, uncertainty: Uncertainty) -> np.ndarray:
        """`[p, p]`. A correlation l_j'l_k changes by  l_k'dl_j + l_j'dl_k,  whatever the rotation."""
        root, loadings, (p, q) = uncertainty.root(), self.values, self.values.shape
        columns = root.columns[-p * q :].unflatten(0, (p, q))
        own = columns @ columns.mT
        if root.blocks is not None:
            own = own + (blocks := root.blocks.values[:, -q:]) @ blocks.mT
        halves = own.flatten(1) @ (loadings[:, :, None] * loadings[:, None]).flatten(1).T
        for a in range(q):
            for b in range(q):
                halves += (columns[:, a] * loadings[:, b, None]) @ (columns[:, b] * loadings[:, a, None]).T
        is_open = np.any(uncertainty.is_open[-p * q :].reshape(p, q), axis=1)
        errors = masked((halves + halves.T).clamp(min=0).sqrt().numpy(), is_open)
        np.fill_diagonal(errors, 0)
        return errors
