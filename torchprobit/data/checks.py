"""Ill-posed models that can be told from the table, before any fitting."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from torchprobit.data.aliases import Aliases
from torchprobit.data.names import listed
from torchprobit.errors import CollinearWarning, ProbitError, ProbitWarning
from torchprobit.memory import require_memory
from torchprobit.model.covariances import Covariance, Factor
from torchprobit.model.shards import Shards
from torchprobit.model.structures import MOST_DENSE
from torchprobit.numerics.linalg import independent_columns
from torchprobit.options import by_caller, option


def weights(column: pd.Series) -> np.ndarray:
    """A column of weights as numbers `[rows]`."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float)
    if not (np.isfinite(values) & (values >= 0)).all() or not values.any():
        raise ProbitError(f"The weights {column.name!r} must be finite numbers, none negative and not all zero.")
    return values


def require_labels_throughout(column: pd.Series) -> None:
    """Refuse ids that stand only on each group's first row, as merged cells of a spreadsheet leave them."""
    if (
        column.hasnans
        and (present := column.dropna()).is_unique
        and 0 < len(present) <= 2 * (len(column) - len(present))
    ):
        fill = by_caller(f"table[{column.name!r}].ffill()", "a spreadsheet's Fill Down")
        raise ProbitError(
            f"No {column.name} is on more than one row, and {len(column) - len(present):,} rows have none. It seems to "
            f"be written only on the first row of each. Repeat it on every row, as {fill} does."
        )


def finite_numbers(column: pd.Series) -> np.ndarray:
    """A column on which the covariance depends, as numbers `[rows]`."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float)
    if not (is_finite := np.isfinite(values)).all():
        stray = column.iloc[is_finite.argmin()]
        raise ProbitError(f"The covariance needs finite numbers in the column {column.name!r}, which has {stray}.")
    return values


def require_affordable(
    n_rows: int, n_outcomes: int, n_coefficients: int = 0, covariance: Covariance | None = None, is_long: bool = False
) -> None:
    """Refuse a problem with too many outcomes, or whose arrays over rows and over parameters cannot fit in memory."""
    most = MOST_DENSE if covariance is None else covariance._most_outcomes
    if most is not None and n_outcomes > most:
        advice = (
            f" With {option('covariance', 'factor')} it is {Factor._most_outcomes:,}, and exchangeable, ar1 and car1 "
            "have none."
        ) * (most == MOST_DENSE)
        raise ProbitError(f"The model has {n_outcomes} outcomes or occasions; the limit is {most:,}.{advice}")
    in_dense_matrices = 0 if isinstance(covariance, Factor) else n_coefficients + math.comb(n_outcomes, 2) * bool(most)
    for_a_cell = (30 if most == MOST_DENSE else 10) + 3 * n_coefficients * is_long
    what = f"{n_rows:,} rows of {n_outcomes:,} outcomes"
    what += f" and {in_dense_matrices:,} parameters" if in_dense_matrices else ""
    require_memory(8 * (for_a_cell * n_rows * n_outcomes + 12 * in_dense_matrices**2), what)


def drop_collinear(
    matrix: pd.DataFrame, observed: np.ndarray, floors_of: Callable[[np.ndarray, Shards], np.ndarray], shards: Shards
) -> tuple[pd.DataFrame, Aliases | None]:
    """Drop the columns that earlier ones determine on the `observed` rows `[N]`, as R does. Also returns their
    aliases.
    """
    if matrix.empty:
        return matrix, None
    values = _rows(matrix, observed)
    floors = floors_of(values, shards)
    if len(kept := matrix.columns[independent_columns(shards.triangle(values), floors)]) == matrix.shape[1]:
        return matrix, None
    return matrix[kept], Aliases.of(matrix[observed], [*kept], shards)


def collinear_warnings(aliases: Mapping[str, Aliases]) -> list[ProbitWarning]:
    """One warning for each set of outcomes that lost the same columns."""
    outcomes, found = defaultdict(list), list[ProbitWarning]()
    for outcome, lost in aliases.items():
        outcomes[tuple(lost.dropped), tuple(name for name in lost.columns if name not in lost.dropped)].append(outcome)
    for (dropped, others), names in outcomes.items():
        cause = f"determined by {listed([*others], 7)}, whose estimates take that part too" if others else "always zero"
        found.append(
            CollinearWarning(
                f"Dropped {', '.join(dropped)} for {listed(names, 7)}: in the fitted rows, {cause}. A "
                "prediction, effect or test that would need what was dropped is NaN."
            )
        )
    return found


def _rows(matrix: pd.DataFrame, marked: np.ndarray) -> np.ndarray:
    """The marked rows as an array, with no copy if all are marked."""
    return matrix.to_numpy(dtype=float)[slice(None) if marked.all() else marked]


def spreads(matrix: pd.DataFrame, weights: np.ndarray, shards: Shards) -> list[float]:
    """Each column's spread over the rows with weight `[N]`: the gap if it has two values, else the standard
    deviation.
    """
    weights, values = weights[weights > 0], _rows(matrix, weights > 0)
    ends = shards.joined(np.stack([values.min(0), values.max(0)]) if len(values) else values)
    low = ends.min(0)
    high = ends.max(0)
    total = shards.summed(weights.sum())
    between = shards.summed(((values != low) & (values != high)).sum(0))
    means = shards.summed(weights @ values) / total
    variance = (
        shards.summed(np.array([weights @ (column - mean) ** 2 for column, mean in zip(values.T, means, strict=True)]))
        / total
    )
    return np.where(between, np.sqrt(variance), high - low).tolist()


def pairs(
    responses: np.ndarray, binary: np.ndarray, shards: Shards
) -> tuple[set[tuple[int, int]], set[tuple[int, int]]]:
    """The pairs of responses `[N, p]` that are never seen together, and the `binary` ones with an empty cell.

    Where one outcome is seen only for one value of the other, the cells that this selection empties do not count.
    """
    if len(binary) > MOST_DENSE:  # With so many outcomes, no pair has a free correlation.
        return set(), set()
    cells = np.zeros((2 * len(binary), 2 * len(binary)))
    for block in np.array_split(responses, 1 + responses.size // 2**20):
        indicators = np.concatenate([block == 0, block > 0], axis=1).astype(np.float32)
        cells += indicators.T @ indicators
    cells = shards.summed(cells).reshape(2, len(binary), 2, len(binary))
    both_vary = cells.sum(0).all(1) & cells.sum(2).all(0)
    apart = cells.sum((0, 2)) == 0
    empty = (cells.min((0, 2)) == 0) & both_vary & np.outer(binary, binary)
    first, second = ({(i, j) for i, j in np.argwhere(np.triu(marked, 1)).tolist()} for marked in (apart, empty))
    return first, second
