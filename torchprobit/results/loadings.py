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
    """Standardised loadings `[p, Q]`, and the factors' `correlations` `[Q, Q]` if the rotation is oblique.

    They are the last of a fit's parameters, in that order. The correlations get their variance only from the rotation's
    constraints.
    """

    values: Tensor
    rotation: str
    correlations: Tensor | None = None

    @property
    def factor_correlations(self) -> Tensor:
        return torch.ones_like(self.values[0]).diag() if self.correlations is None else self.correlations

    @property
    def on_independent_factors(self) -> Tensor:
        """The loadings `[p, Q]` that give the same sigma with uncorrelated factors."""
        return self.values @ torch.linalg.cholesky(self.factor_correlations)

    def params(self, others: pd.Series, outcomes: Sequence[str]) -> pd.Series:
        """The `others`, followed by the loadings and the factors' correlations."""
        factors = range(1, 1 + self.values.shape[1])
        named = {
            f"loading[{name}, {q}]": value
            for name, row in zip(outcomes, self.values.tolist(), strict=True)
            for q, value in zip(factors, row, strict=True)
        }
        if self.correlations is not None:
            named |= {f"cor[{a}, {b}]": float(self.correlations[a - 1, b - 1]) for a, b in combinations(factors, 2)}
        return pd.concat([others, pd.Series(named)])

    def orthogonal(self, uncertainty: Uncertainty) -> tuple["Loadings", Uncertainty]:
        """The same model with uncorrelated factors, and an uncertainty without any rotation's constraints."""
        return self._turned(torch.linalg.cholesky(self.factor_correlations), Loadings(self.values, ""), uncertainty)

    def rotated(self, rotation: str, uncertainty: Uncertainty) -> tuple["Loadings", Uncertainty]:
        plain, uncertainty = (self, uncertainty) if self.correlations is None else self.orthogonal(uncertainty)
        turn = rotation_to(rotation, plain.values)
        is_oblique = rotation == OBLIQUE and self.values.shape[1] > 1
        like = Loadings(plain.values, rotation, (turn.T @ turn).inverse().fill_diagonal_(1) if is_oblique else None)
        turned, uncertainty = plain._turned(turn, like, uncertainty)
        return turned, turned.constrained(uncertainty)

    @property
    def _n_correlations(self) -> int:
        return 0 if self.correlations is None else math.comb(len(self.correlations), 2)

    def _turned(self, turn: Tensor, like: "Loadings", uncertainty: Uncertainty) -> tuple["Loadings", Uncertainty]:
        """The loadings times a fixed matrix, labelled with the rotation and correlations of `like`."""
        root, added = uncertainty.root(), like._n_correlations
        kept = len(uncertainty.undetermined) - self._n_correlations
        others, of_loadings = root.columns[:kept].tensor_split([-self.values.numel()])
        columns = torch.cat([others, (turn.T @ of_loadings.unflatten(0, self.values.shape)).flatten(0, 1)])
        blocks = root.blocks
        if blocks is not None:  # Each outcome's block ends with its loadings.
            others, of_loadings = blocks.values.tensor_split([-len(turn)], dim=1)
            rows = blocks.rows.masked_fill(blocks.rows >= kept, kept + added)
            shape = (kept + added, blocks.shape[1])
            blocks = replace(blocks, values=torch.cat([others, turn.T @ of_loadings], dim=1), rows=rows, shape=shape)
        undetermined = np.pad(uncertainty.undetermined[:kept], ((0, added), (0, 0)))
        turned = Uncertainty.of_root(Root(blocks, pad(columns, (0, 0, 0, added))), undetermined)
        return replace(like, values=self.values @ turn), turned

    def constrained(self, uncertainty: Uncertainty) -> Uncertainty:
        """The uncertainty under the rotation's constraints.

        If the directions T only rotate the factors, and F is the Jacobian of the constraints, then A = (F T)^-1 F.
        """
        if self.correlations is None:
            spare = turns(self.values)
            slopes = constraint_slopes(self.rotation, self.values)
        else:
            spare, slopes = (
                each(self.values, self.correlations) for each in (oblique_turns, oblique_constraint_slopes)
            )
        unmoved = spare.new_zeros(len(uncertainty.undetermined) - len(spare), spare.shape[1])
        angles = torch.cat([unmoved.T, torch.linalg.pinv(slopes @ spare) @ slopes], dim=1)
        return replace(uncertainty, constraints=(torch.cat([unmoved, spare]), angles))

    def correlation_errors(self, uncertainty: Uncertainty) -> np.ndarray:
        """The standard errors `[p, p]` of the outcomes' correlations.

        A correlation l_j'l_k changes by l_k'dl_j + l_j'dl_k, whatever the rotation.
        """
        root = uncertainty.root()
        loadings = self.values
        p, q = self.values.shape
        columns = root.columns[-p * q :].unflatten(0, (p, q))
        within = columns @ columns.mT
        if root.blocks is not None:
            blocks = root.blocks.values[:, -q:]
            within = within + blocks @ blocks.mT
        halves = within.flatten(1) @ (loadings[:, :, None] * loadings[:, None]).flatten(1).T
        for a in range(q):
            for b in range(q):
                halves += (columns[:, a] * loadings[:, b, None]) @ (columns[:, b] * loadings[:, a, None]).T
        is_open = np.any(uncertainty.is_open[-p * q :].reshape(p, q), axis=1)
        errors = masked((halves + halves.T).clamp(min=0).sqrt().numpy(), is_open)
        np.fill_diagonal(errors, 0)
        return errors
