"""A factor model's loadings in a stated rotation, and the errors of those and of the correlations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprobit.data.records import decode_column, encode_column
from torchprobit.errors import ProbitError
from torchprobit.memory import require_memory
from torchprobit.model.rotation import constraint_slopes, rotation_to, turns
from torchprobit.numerics.blocks import BlockMatrix, Root
from torchprobit.numerics.devices import on_host
from torchprobit.results.uncertainty import masked, masked_where_open


@dataclass(frozen=True)
class Loadings:
    """The loadings `[p, Q]` are the last of D parameters. It answers as an Uncertainty does.

    Attributes:
        root: of the parameters' covariance, with any variance along the directions T that only rotate. Keeping to the
            rotation's constraints F then takes a change x to  x - T (F T)^-1 F x.  None if only `errors` were stored.
        errors: `[D]`, the standard errors.
        undetermined: as in Uncertainty.
    """

    values: Tensor
    rotation: str
    root: Root | None
    undetermined: np.ndarray
    errors: np.ndarray | None = None

    def rotated(self, rotation: str) -> "Loadings":
        root, turn = self._root(), rotation_to(rotation, self.values)
        first = len(self.undetermined) - self.values.numel()
        columns = torch.cat(
            [root.columns[:first], (turn.T @ root.columns[first:].unflatten(0, self.values.shape)).flatten(0, 1)]
        )
        blocks = root.blocks
        if blocks is not None:  # Each outcome's block ends with its loadings.
            own = blocks.values.tensor_split([-len(turn)], dim=1)
            blocks = replace(blocks, values=torch.cat([own[0], turn.T @ own[1]], dim=1))
        return Loadings(self.values @ turn, rotation, Root(blocks, columns), self.undetermined)

    @property
    def _is_open(self) -> np.ndarray:
        return np.any(self.undetermined, axis=1)

    @cached_property
    def _projection(self) -> tuple[Tensor, Tensor]:
        """T `[D, m]`, and (F T)^-1 F."""
        spare, slopes = turns(self.values), constraint_slopes(self.rotation, self.values)
        unmoved = spare.new_zeros(len(self.undetermined) - len(spare), spare.shape[1])
        return torch.cat([unmoved, spare]), torch.cat([unmoved.T, torch.linalg.pinv(slopes @ spare) @ slopes], dim=1)

    @cached_property
    def standard_errors(self) -> np.ndarray:
        if self.errors is not None:
            return self.errors
        root, (spare, angles) = self._root(), self._projection
        with_angles = root @ angles.T
        variances = root.variances() + (spare * (spare @ (angles @ with_angles) - 2 * with_angles)).sum(1)
        return np.where(self._is_open, np.nan, variances.clamp(min=0).sqrt().numpy())

    def of(self, gradients: np.ndarray) -> np.ndarray:
        return masked_where_open(self._of(gradients), gradients @ self.undetermined)

    def of_parameters(self) -> np.ndarray:
        size = len(self.undetermined)
        require_memory(40 * size**2, f"The covariances of {size:,} parameters")
        return masked(self._of(np.eye(size)), self._is_open)

    def correlation_errors(self) -> np.ndarray:
        """`[p, p]`. A correlation l_j'l_k changes by  l_k'dl_j + l_j'dl_k,  whatever the rotation."""
        root, loadings, (p, q) = self._root(), self.values, self.values.shape
        columns = root.columns[-p * q :].unflatten(0, (p, q))
        own = columns @ columns.mT
        if root.blocks is not None:
            own = own + (blocks := root.blocks.values[:, -q:]) @ blocks.mT
        halves = own.flatten(1) @ (loadings[:, :, None] * loadings[:, None]).flatten(1).T
        for a in range(q):
            for b in range(q):
                halves += (columns[:, a] * loadings[:, b, None]) @ (columns[:, b] * loadings[:, a, None]).T
        errors = masked(
            (halves + halves.T).clamp(min=0).sqrt().numpy(), np.any(self._is_open[-p * q :].reshape(p, -1), axis=1)
        )
        np.fill_diagonal(errors, 0)
        return errors

    def _of(self, gradients: np.ndarray) -> np.ndarray:
        (spare, angles), slopes = self._projection, on_host(gradients)
        return self._root().of(slopes - slopes @ spare @ angles).numpy()

    def _root(self) -> Root:
        if self.root is None:
            raise ProbitError("This result.json alone has only standard errors. Load the run's folder.")
        return self.root

    def record(self) -> dict[str, Any]:
        """The root and what is undetermined, as JSON can hold them."""
        root = self._root()
        parts = {"columns": root.columns.numpy(), "undetermined": self.undetermined}
        if root.blocks is not None:
            parts |= {"blocks": root.blocks.values.numpy(), "rows": root.blocks.rows.numpy()}
        return {
            name: {"shape": [*part.shape], **encode_column(pd.Series(part.ravel()))} for name, part in parts.items()
        }

    @classmethod
    def from_record(cls, values: Tensor, rotation: str, record: dict[str, Any]) -> "Loadings":
        parts = {name: decode_column(part).to_numpy().reshape(part["shape"]) for name, part in record.items()}
        columns, blocks = on_host(parts["columns"]), None
        if "blocks" in parts:
            blocks = BlockMatrix.diagonal(on_host(parts["blocks"]))
            blocks = replace(blocks, rows=on_host(parts["rows"]), shape=(len(columns), blocks.shape[1]))
        return cls(values, rotation, Root(blocks, columns), parts["undetermined"])
