"""Ill-posed models that can be told from the table, before any fitting."""

from collections.abc import Container

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from torchprobit.errors import (
    BoundaryWarning,
    CollinearWarning,
    ProbitError,
    ProbitWarning,
    SeparationWarning,
    UnidentifiedWarning,
    require_memory,
)

MAX_OUTCOMES = 100
#: The share of a column's square that earlier columns must leave unexplained.
COLLINEAR = 1e-11
#: Rows tried first in the search for separation. If these are not separated, neither is the table.
FIRST_ROWS = 300


def weights(column: pd.Series) -> np.ndarray:
    """A column of weights as numbers `[rows]`."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float)
    if not (np.isfinite(values) & (values >= 0)).all() or not values.any():
        raise ProbitError(f"The weights {column.name!r} must be finite numbers, none negative and not all zero.")
    return values


def require_affordable(n_rows: int, n_outcomes: int, n_coefficients: int = 0) -> None:
    """Refuse a problem with too many outcomes, or whose arrays over rows and over parameters cannot fit in memory."""
    if n_outcomes > MAX_OUTCOMES:
        raise ProbitError(f"The model has {n_outcomes} outcomes or occasions; the limit is {MAX_OUTCOMES}.")
    n_parameters = n_coefficients + n_outcomes * (n_outcomes - 1) // 2
    require_memory(
        8 * (30 * n_rows * n_outcomes + 12 * n_parameters**2), f"{n_rows:,} rows and {n_parameters:,} parameters"
    )


def drop_collinear(matrix: pd.DataFrame, observed: np.ndarray, found: list[ProbitWarning]) -> pd.DataFrame:
    """The columns that earlier ones do not determine on the `observed` rows `[N]`, as R keeps them."""
    values = matrix.to_numpy()[observed]
    gram = values.T @ values
    size, dropped = gram.diagonal().copy(), []
    for k, term in enumerate(matrix.columns):
        if gram[k, k] <= COLLINEAR * size[k]:
            dropped.append(term)
        else:
            gram = gram - np.outer(gram[k], gram[k]) / gram[k, k]
    if dropped:
        found.append(CollinearWarning(f"Dropped {', '.join(dropped)}: determined by the other columns."))
    return matrix.drop(columns=dropped)


def separation(matrix: pd.DataFrame, response: np.ndarray, outcome: str) -> list[ProbitWarning]:
    """A warning if some direction of the coefficients improves the fit of some rows and harms none."""
    observed = ~np.isnan(response)
    signed = matrix.to_numpy()[observed] * (2 * response[observed, None] - 1)
    signed /= np.abs(signed).max(0)
    gain, rows = signed.mean(0), np.arange(0, len(signed), max(1, len(signed) // FIRST_ROWS))
    # Solve on a few rows, and add those that the answer harms until there are none.
    for _ in range(50):
        direction = linprog(-gain, A_ub=-signed[rows], b_ub=np.zeros(len(rows)), bounds=(-1, 1)).x
        if direction is None or (margin := signed @ direction).max() < 1e-6:
            break
        if margin.min() > -1e-7:
            terms = ", ".join(matrix.columns[np.abs(direction) > 1e-6])
            message = (
                f"{terms} can predict {outcome} perfectly in some rows, so their coefficients have no finite estimate."
            )
            return [SeparationWarning(message)]
        rows = np.union1d(rows, np.argsort(margin)[:FIRST_ROWS])
    return []


def at_thresholds(matrix: pd.DataFrame, codes: np.ndarray, names: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """An ordinal response as binary ones: each row lies above the threshold under it, and below the one over it."""
    above, below = codes > 0, codes < len(names)
    crossed = np.concatenate([codes[above] - 1, codes[below]]).astype(int)
    rows = np.hstack(
        [np.concatenate([matrix.to_numpy()[above], matrix.to_numpy()[below]]), -np.eye(len(names))[crossed]]
    )
    return pd.DataFrame(rows, columns=[*matrix.columns, *names]), np.repeat([1.0, 0.0], [above.sum(), below.sum()])


def pairs(
    responses: np.ndarray, binary: np.ndarray, outcomes: list[str], fixed: Container[tuple[int, int]]
) -> list[ProbitWarning]:
    """Warnings for pairs of responses `[N, p]` that are never seen together, or are `binary` with an empty cell."""
    indicators = np.concatenate([responses == 0, responses > 0], axis=1).astype(np.float32)
    cells = (indicators.T @ indicators).reshape(2, len(outcomes), 2, len(outcomes))

    def named(marked: np.ndarray) -> str:
        free = [(i, j) for i, j in np.argwhere(np.triu(marked, 1)) if (i, j) not in fixed and (j, i) not in fixed]
        return "; ".join(f"{outcomes[i]} and {outcomes[j]}" for i, j in free[:10])

    apart = cells.sum((0, 2)) == 0
    found: list[ProbitWarning] = []
    if names := named(apart):
        found.append(
            UnidentifiedWarning(f"Never observed together, so the data say nothing of their correlation: {names}.")
        )
    if names := named((cells.min((0, 2)) == 0) & ~apart & np.outer(binary, binary)):
        found.append(
            BoundaryWarning(f"A combination of values never occurs, which drives a correlation to its limit: {names}.")
        )
    return found
