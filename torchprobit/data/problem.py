"""From a formula and a wide or long table to a Problem."""

import numpy as np
import pandas as pd
import torch

from torchprobit.data import checks
from torchprobit.data.formulas import Equation, covariates, parse, require_column
from torchprobit.data.outcomes import binary
from torchprobit.errors import DroppedRowsWarning, ProbitError, ProbitWarning
from torchprobit.model.design import Design, General, SharedCoefficients, SharedCovariates
from torchprobit.model.observations import Observations
from torchprobit.model.problem import Problem

MAX_OUTCOMES = 100


def build_problem(
    formula: str, frame: pd.DataFrame, *, id: str | None = None, occasion: str | None = None, weights: str | None = None
) -> Problem:
    """A wide table has a column for each outcome. A long one has a row for each `id` and `occasion`."""
    if not isinstance(frame, pd.DataFrame):
        raise ProbitError(f"The data must be a pandas DataFrame, not {type(frame).__name__}.")
    if (id is None) != (occasion is None):
        raise ProbitError("A long table needs both id and occasion.")
    equations = parse(formula)
    outcomes = [require_column(frame, name) for equation in equations for name in equation.outcomes]
    needed = [require_column(frame, name) for name in (id, occasion, weights) if name is not None]
    needed += [name for equation in equations for name in equation.columns(frame)]
    frame, found = _usable_rows(frame.reset_index(drop=True), list(dict.fromkeys(needed)), weights)
    counts = np.ones(len(frame)) if weights is None else frame[weights].to_numpy(dtype=float)
    coded = {name: binary(frame[name]) for name in outcomes}
    frame = frame.assign(**{name: values for name, (values, _) in coded.items()})
    notes = [note for _, note in coded.values() if note]
    if id is None or occasion is None:
        _require_few(len(outcomes))
        design, terms = _wide_design(equations, frame, found)
        responses = frame[outcomes].to_numpy()
    else:
        if len(outcomes) > 1:
            raise ProbitError(f"A long table has one outcome column, but the formula names {len(outcomes)}.")
        layout = _LongLayout(frame[id], frame[occasion])
        matrix = _checked_covariates(equations[0], frame, found)[0]
        design = SharedCoefficients(torch.tensor(layout.spread(matrix.to_numpy(), 0.0)))
        terms = [(None, term) for term in matrix.columns]
        responses, counts = layout.spread(frame[outcomes[0]].to_numpy(), np.nan), layout.one_each(counts)
        outcomes = layout.occasions
    found += checks.pairs(responses, outcomes)
    observations = Observations.binary(design, torch.tensor(responses), torch.tensor(counts))
    unique = {str(warning): warning for warning in found}
    return Problem(observations, outcomes, terms, notes, list(unique.values()))


def _usable_rows(
    frame: pd.DataFrame, needed: list[str], weights: str | None
) -> tuple[pd.DataFrame, list[ProbitWarning]]:
    if frame.empty:
        raise ProbitError("The table has no rows.")
    missing = frame[needed].isna()
    incomplete, where = missing.any(axis=1), ", ".join(missing.columns[missing.any()])
    if incomplete.all():
        raise ProbitError(f"No row is left: each has a missing value in {where}.")
    message = f"Left out {incomplete.sum()} of {len(frame)} rows for missing values in {where}."
    found: list[ProbitWarning] = [DroppedRowsWarning(message)] if incomplete.any() else []
    frame = frame[~incomplete]
    if weights is not None:
        counts = pd.to_numeric(frame[weights], errors="coerce").to_numpy(dtype=float)
        if not (np.isfinite(counts) & (counts >= 0)).all() or not counts.any():
            raise ProbitError(f"The weights {weights!r} must be finite numbers, none negative and not all zero.")
        frame = frame[counts > 0]
    return frame, found


def _require_few(n_outcomes: int) -> None:
    if n_outcomes > MAX_OUTCOMES:
        raise ProbitError(f"The model has {n_outcomes} outcomes or occasions; the limit is {MAX_OUTCOMES}.")


def _checked_covariates(equation: Equation, frame: pd.DataFrame, found: list[ProbitWarning]) -> list[pd.DataFrame]:
    """The covariates of each of the equation's outcomes, which differ only where collinear ones are dropped."""
    matrix, kept = covariates(equation, frame), []
    for outcome in equation.outcomes:
        response = frame[outcome].to_numpy()
        kept.append(checks.drop_collinear(matrix, ~np.isnan(response), found))
        if kept[-1].empty:
            raise ProbitError(f"Every covariate of {outcome!r} is zero.")
        found += checks.separation(kept[-1], response, outcome)
    return kept


def _wide_design(
    equations: list[Equation], frame: pd.DataFrame, found: list[ProbitWarning]
) -> tuple[Design, list[tuple[str | None, str]]]:
    matrices = {
        outcome: matrix
        for equation in equations
        for outcome, matrix in zip(equation.outcomes, _checked_covariates(equation, frame, found), strict=True)
    }
    terms: list[tuple[str | None, str]] = [(name, term) for name, matrix in matrices.items() for term in matrix.columns]
    first, *others = matrices.values()
    if all(matrix.columns.equals(first.columns) for matrix in others):
        return SharedCovariates(torch.tensor(first.to_numpy()), len(matrices)), terms
    return General([torch.tensor(matrix.to_numpy()) for matrix in matrices.values()]), terms


class _LongLayout:
    """Where each row of a long table goes among N units and p occasions, both sorted."""

    def __init__(self, ids: pd.Series, occasions: pd.Series) -> None:
        self.unit, self.ids = pd.factorize(ids, sort=True)
        self.occasion, labels = pd.factorize(occasions, sort=True)
        self.occasions = [str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in labels]
        _require_few(len(labels))
        if (repeated := pd.Series(self.unit * len(labels) + self.occasion).duplicated().to_numpy()).any():
            row = int(repeated.argmax())
            raise ProbitError(
                f"{ids.name} {ids.iloc[row]} has more than one row for {occasions.name} {occasions.iloc[row]}."
            )

    def spread(self, values: np.ndarray, absent: float) -> np.ndarray:
        """`[rows, ...]` to `[N, p, ...]`."""
        table = np.full((len(self.ids), len(self.occasions), *values.shape[1:]), absent)
        table[self.unit, self.occasion] = values
        return table

    def one_each(self, weights: np.ndarray) -> np.ndarray:
        """`[rows]` to `[N]`."""
        of_unit = np.zeros(len(self.ids))
        of_unit[self.unit] = weights
        if (differs := of_unit[self.unit] != weights).any():
            raise ProbitError(f"The weights differ between the rows of id {self.ids[self.unit[differs.argmax()]]}.")
        return of_unit
