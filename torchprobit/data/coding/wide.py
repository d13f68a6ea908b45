"""A wide table: a row for each unit, and a column for each outcome, which has coefficients of its own."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprobit.data.categories import Categories
from torchprobit.data.coding.base import Coding, Matrices, Offsets
from torchprobit.model.design import Design, General, SharedCovariates
from torchprobit.numerics.devices import on_host


class WideCoding(Coding):
    @property
    def outcomes(self) -> list[str]:
        return list(self.columns)

    @property
    def responses(self) -> list[Categories]:
        return list(self.columns.values())

    def matrices(self, table: pd.DataFrame, layout: None, needed: Sequence[np.ndarray | None]) -> Matrices:
        made = [covariates(table, rows) for covariates, rows in zip(self.covariates, needed, strict=True)]
        return {
            name: matrix for equation, matrix in zip(self.equations, made, strict=True) for name in equation.outcomes
        }

    def design(self, matrices: Matrices, offsets: Offsets, layout: None) -> tuple[Design, Tensor]:
        distinct = {id(matrix): matrix for matrix in matrices.values()}
        made = {key: torch.from_numpy(np.array(matrix, dtype=float)).nan_to_num_() for key, matrix in distinct.items()}
        first, *others = made.values()
        tensors = [made[id(matrix)] for matrix in matrices.values()]
        design = SharedCovariates(first, len(tensors)) if all(map(first.equal, others)) else General(tensors)
        if not any(offset.any() for offset in offsets.values()):
            return design, first.new_zeros(()).expand(len(first), len(tensors))
        return design, on_host(np.column_stack(list(offsets.values()))).nan_to_num_()
