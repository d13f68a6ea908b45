"""What the weak prior needs to know of the columns."""

import numpy as np
import pandas as pd
from torch import Tensor, float64

from torchprobit.data import checks
from torchprobit.data.coding import Coding
from torchprobit.data.coding.base import Matrices, Terms
from torchprobit.data.specification import Specification
from torchprobit.model.shards import Shards
from torchprobit.numerics.devices import on_host


def spreads_of(coding: Coding, matrices: Matrices, table: pd.DataFrame, terms: Terms, shards: Shards) -> Tensor:
    """Each coefficient's spread `[K]`, over the rows that have its response. It is zero for intercepts and
    thresholds.
    """
    spec = coding.specification
    weights = _row_weights(coding.specification, table)
    found: list[float] = []
    known: dict[tuple[int, bytes], list[float]] = {}  # Outcomes often share their matrix and their rows.
    for matrix, outcome in zip(matrices.values(), coding.columns, strict=True):
        rows = coding.rows_needed(spec, table, [outcome])
        if shards.any((key := (id(matrix), rows.tobytes())) not in known):
            known[key] = checks.spreads(matrix, weights * rows, shards)
        found += known[key]
    found += [0.0] * (len(terms) - len(found))
    return on_host([s * (term != "Intercept") for (_, term), s in zip(terms, found, strict=True)], float64)


def centres_of(coding: Coding, matrices: Matrices, table: pd.DataFrame, terms: Terms, shards: Shards) -> Tensor | None:
    """Each coefficient's column mean `[K]` if its outcome is constant, and otherwise zero; None if no outcome is."""
    if not any(each.is_constant for each in coding.columns.values()):
        return None
    found: list[float] = []
    for matrix, each in zip(matrices.values(), coding.columns.values(), strict=True):
        weights = _row_weights(coding.specification, table) * table[each.name].notna().to_numpy()
        sums = shards.summed(weights @ np.nan_to_num(matrix.to_numpy(dtype=float)))
        found += (sums / shards.summed(weights.sum()) * each.is_constant).tolist()
    return on_host(found + [0.0] * (len(terms) - len(found)), float64)


def _row_weights(spec: Specification, table: pd.DataFrame) -> np.ndarray:
    return table[[name for name in (spec.weights, spec.sampling_weights) if name]].to_numpy(dtype=float).prod(1)
