"""From a formula and a wide or long table to a Problem."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprobit.data import checks
from torchprobit.data.constraints import Constraints
from torchprobit.data.formulas import covariates, parse, require_column
from torchprobit.data.long import LongLayout
from torchprobit.data.outcomes import binary
from torchprobit.errors import DroppedRowsWarning, ProbitError, ProbitWarning
from torchprobit.model.design import Design, General, SharedCoefficients, SharedCovariates
from torchprobit.model.observations import Observations
from torchprobit.model.problem import Problem


def build_problem(
    formula: str,
    frame: pd.DataFrame,
    *,
    id: str | None = None,
    occasion: str | None = None,
    weights: str | None = None,
    sampling_weights: str | None = None,
    cluster: str | None = None,
    fixed: Mapping[str, float] | None = None,
) -> Problem:
    """A wide table has a column for each outcome. A long one has a row for each `id` and `occasion`."""
    if not isinstance(frame, pd.DataFrame):
        raise ProbitError(f"The data must be a pandas DataFrame, not {type(frame).__name__}.")
    if (id is None) != (occasion is None):
        raise ProbitError("A long table needs both id and occasion.")
    equations, constraints = parse(formula), Constraints(fixed)
    outcomes = [require_column(frame, name) for equation in equations for name in equation.outcomes]
    if id is not None and len(outcomes) > 1:
        raise ProbitError(f"A long table has one outcome column, but the formula names {len(outcomes)}.")
    needed = [require_column(frame, name) for name in (id, occasion, weights, sampling_weights, cluster) if name]
    needed += [name for equation in equations for name in equation.columns(frame)]
    frame, found = _usable_rows(frame.reset_index(drop=True), list(dict.fromkeys(needed)), [weights, sampling_weights])
    layout = None if id is None or occasion is None else LongLayout(frame[id], frame[occasion])
    checks.require_affordable(len(layout.ids if layout else frame), len(layout.occasions if layout else outcomes))
    coded = {name: binary(frame[name]) for name in outcomes}
    frame = frame.assign(**{name: values for name, (values, _) in coded.items()})

    matrices, offsets = {}, {}
    for equation in equations:
        matrix = covariates(equation, frame)
        for outcome in equation.outcomes:
            free, offsets[outcome] = constraints.split(matrix, None if layout else outcome)
            matrices[outcome] = _checked(free, frame[outcome], found)
    responses, shifts = frame[outcomes].to_numpy(), np.column_stack(list(offsets.values()))
    terms = [(None if layout else outcome, term) for outcome, matrix in matrices.items() for term in matrix.columns]
    if layout:
        design: Design = SharedCoefficients(torch.tensor(layout.spread(matrices[outcomes[0]].to_numpy(), 0.0)))
        responses, shifts = layout.spread(responses[:, 0], np.nan), layout.spread(shifts[:, 0], 0.0)
        outcomes = layout.occasions
    else:
        design = _wide_design(list(matrices.values()))
    checks.require_affordable(len(design), design.n_outcomes, design.n_coefficients)

    def of_unit(name: str, values: np.ndarray) -> Tensor:
        return torch.tensor(layout.one_each(values, name) if layout else values)

    counts = of_unit(weights, frame[weights].to_numpy(dtype=float)) if weights else torch.ones(len(design)).double()
    sampling = None
    if sampling_weights:
        sampling = of_unit(sampling_weights, frame[sampling_weights].to_numpy(dtype=float))
        sampling = sampling * counts.sum() / (sampling @ counts)
    observations = Observations.binary(
        design, torch.tensor(responses), counts if sampling is None else counts * sampling
    )
    fixed_correlations = constraints.correlations(outcomes)
    return Problem(
        observations.with_offsets(torch.tensor(shifts)),
        outcomes,
        terms,
        notes=[*(note for _, note in coded.values() if note), *constraints.notes()],
        warnings=list({str(warning): warning for warning in found}.values()),
        pair_warnings=checks.pairs(responses, outcomes, fixed_correlations),
        sampling_weights=sampling,
        clusters=of_unit(cluster, pd.factorize(frame[cluster])[0]) if cluster else None,
        fixed_correlations=fixed_correlations,
    )


def _usable_rows(
    frame: pd.DataFrame, needed: list[str], weight_columns: list[str | None]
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
    for weights in filter(None, weight_columns):
        counts = pd.to_numeric(frame[weights], errors="coerce").to_numpy(dtype=float)
        if not (np.isfinite(counts) & (counts >= 0)).all() or not counts.any():
            raise ProbitError(f"The weights {weights!r} must be finite numbers, none negative and not all zero.")
        frame = frame[counts > 0]
    return frame, found


def _checked(matrix: pd.DataFrame, outcome: pd.Series, found: list[ProbitWarning]) -> pd.DataFrame:
    """An outcome's covariates without the collinear ones."""
    response = outcome.to_numpy()
    kept = checks.drop_collinear(matrix, ~np.isnan(response), found)
    if kept.empty:
        raise ProbitError(f"The outcome {outcome.name!r} has no coefficient left to estimate.")
    found += checks.separation(kept, response, str(outcome.name))
    return kept


def _wide_design(matrices: list[pd.DataFrame]) -> Design:
    first, *others = matrices
    if all(matrix.columns.equals(first.columns) for matrix in others):
        return SharedCovariates(torch.tensor(first.to_numpy()), len(matrices))
    return General([torch.tensor(matrix.to_numpy()) for matrix in matrices])
