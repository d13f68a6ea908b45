"""From a formula and a table to a Problem."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor, float64

from torchprobit.data import checks
from torchprobit.data.coding import Coding, coding_for
from torchprobit.data.coding.base import Matrices, Terms
from torchprobit.data.coding.constraints import Constraints
from torchprobit.data.specification import Specification
from torchprobit.data.tables import used_table
from torchprobit.errors import ProbitError
from torchprobit.model.latent import latent_of
from torchprobit.model.problem import Problem, coefficient_name
from torchprobit.numerics.devices import on_host


@dataclass(frozen=True, kw_only=True)
class TableProblem(Problem):
    """Attributes: `table`, the rows and columns that were used."""

    coding: Coding
    table: pd.DataFrame


def build_problem(formula: str, frame: Any, *, distrusted: str | None = None, **options: Any) -> TableProblem:
    """The options are those of a Specification. `distrusted` names the origin of a formula that may run no code."""
    used, constraints = (
        used_table(Specification(formula=formula, **options), frame, distrusted),
        Constraints(options.get("fixed")),
    )
    spec, equations, table, found = used.specification, used.equations, used.table, list(used.warnings)
    if spec.id and spec.occasion:
        checks.require_affordable(table[spec.id].nunique(), table[spec.occasion].nunique())
    else:
        checks.require_affordable(len(table), sum(len(equation.outcomes) for equation in equations))

    try:
        coding = coding_for(spec).learn(spec, equations, table, **used.known)
    except ProbitError as error:  # The rows that were left out may be the cause.
        raise ProbitError(" ".join(map(str, [error, *found]))) from None
    layout, needed = coding.layout(table), [coding.rows_needed(spec, table, each.outcomes) for each in equations]
    codes = coding.codes(table, layout)
    matrices, offsets = coding.split(coding.matrices(coding.recoded(table), layout, needed), constraints)
    checks.require_affordable(len(codes), len(coding.outcomes), sum(matrix.shape[1] for matrix in matrices.values()))
    matrices, terms = coding.identified(matrices, table, found)
    design, shifts = coding.design(matrices, offsets, layout)

    def of_unit(name: str, values: np.ndarray) -> Tensor:
        return on_host(layout.one_each(values, name) if layout else values)

    counts, sampling = (
        of_unit(name, table[name].to_numpy(dtype=float)) if name else shifts.new_ones(len(design))
        for name in (spec.weights, spec.sampling_weights)
    )
    sampling = sampling * counts.sum() / (sampling @ counts)
    constraints.refuse((coefficient_name(*term) for term in terms[design.n_coefficients :]), "thresholds")
    fixed_correlations = coding.fixed_correlations(constraints)
    apart, empty = checks.pairs(codes, np.array([len(categories) == 2 for categories in coding.responses]))
    notes = [*used.notes, *coding.notes(), *constraints.notes(), *latent_of(spec.dof).notes()]
    return TableProblem(
        coding.observations(design, shifts, codes, layout, counts * sampling),
        coding.outcomes,
        terms,
        notes=notes,
        warnings=list({str(warning): warning for warning in found}.values()),
        pairs_apart=apart,
        pairs_with_empty_cell=empty,
        spreads=_spreads(coding, matrices, table, terms),
        sampling_weights=sampling if spec.sampling_weights else None,
        clusters=of_unit(spec.cluster, pd.factorize(table[spec.cluster])[0]) if spec.cluster else None,
        fixed_correlations=fixed_correlations,
        unordered=None if coding.is_ordered else spec.occasion,
        coding=replace(coding, kept={key: list(matrix.columns) for key, matrix in matrices.items()}),
        table=table,
    )


def _spreads(coding: Coding, matrices: Matrices, table: pd.DataFrame, terms: Terms) -> Tensor:
    """`[K]`, over the rows that have the column's response, and zero for intercepts and thresholds."""
    spec, weights = coding.specification, np.ones(len(table))
    for name in filter(None, (spec.weights, spec.sampling_weights)):
        weights *= table[name].to_numpy(dtype=float)
    found: list[float] = []
    known: dict[tuple[int, bytes], list[float]] = {}  # Outcomes often share their matrix and their rows.
    for matrix, outcome in zip(matrices.values(), coding.columns, strict=True):
        rows = coding.rows_needed(spec, table, [outcome])
        if (key := (id(matrix), rows.tobytes())) not in known:
            known[key] = checks.spreads(matrix, weights * rows)
        found += known[key]
    found += [0.0] * (len(terms) - len(found))
    return on_host([s * (term != "Intercept") for (_, term), s in zip(terms, found, strict=True)], float64)
