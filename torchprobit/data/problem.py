"""From a formula and a wide or long table to a Problem."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor, float64

from torchprobit.data import checks
from torchprobit.data.coding import Coder, Matrices, rows_needed
from torchprobit.data.constraints import Constraints
from torchprobit.data.formulas import Equation, parse, require_acyclic, require_column
from torchprobit.data.long import LongLayout
from torchprobit.data.specification import Specification
from torchprobit.errors import DroppedRowsWarning, ProbitError, ProbitWarning
from torchprobit.model.problem import Problem, coefficient_name
from torchprobit.numerics.devices import on_host


@dataclass(frozen=True, kw_only=True)
class TableProblem(Problem):
    """Attributes: `table`, the rows and columns that were used, and `kept`, the columns with a free coefficient."""

    coder: Coder
    table: pd.DataFrame
    kept: dict[str | None, list[str]]

    def require_rowwise(self) -> None:
        """Refuse a term such as `x - x.mean()`, which would mean something else in any table but the fitted one."""
        if self._dependent_terms:
            raise ProbitError(
                f"A term depends on other rows, so it does not carry over to other values "
                f"({self._dependent_terms[0]}). Use center() or scale(), or make it a column of the table."
            )

    @cached_property
    def _dependent_terms(self) -> list[str]:
        table = self.coder.recoded(self.table)
        return [term for builder in self.coder.builders for term in builder.dependent_terms(table)]


def build_problem(formula: str, frame: pd.DataFrame, **options: Any) -> TableProblem:
    """A wide table has a column for each outcome, and a long one a row for each id and occasion.

    The options are those of a Specification.
    """
    spec, constraints = Specification(formula=formula, **options), Constraints(options.get("fixed"))
    require_table(frame)
    equations = parse(formula, spec.is_choice)
    if spec.rules > 1:
        require_acyclic(equations)
    columns = [require_column(frame, name) for equation in equations for name in equation.outcomes]
    if spec.id is not None and len(columns) > 1:
        raise ProbitError(f"A long table has one outcome column, but the formula names {len(columns)}.")
    roles = spec.id, spec.occasion, spec.weights, spec.sampling_weights, spec.cluster
    needed = [require_column(frame, name) for name in roles if name]
    needed = list(dict.fromkeys(needed + [name for equation in equations for name in equation.columns(frame)]))
    table, found = _usable_rows(frame[list(dict.fromkeys(needed + columns))], equations, spec)
    sizes = (
        (table[spec.id].nunique(), table[spec.occasion].nunique())
        if spec.id and spec.occasion
        else (len(table), len(columns))
    )
    checks.require_affordable(*sizes)

    coder = Coder(spec, equations, table)
    layout = coder.layout(table)
    codes = coder.codes(table, layout)
    matrices, offsets = coder.split(coder.matrices(coder.recoded(table), layout, to_fit=True), constraints)
    if layout and spec.is_choice:
        matrices, terms = _choice_terms(coder, matrices[None], layout, codes[:, 0], found)
    else:
        matrices, terms = _ordered_terms(coder, matrices, table, found)
    design, shifts = coder.design(matrices, offsets, layout)
    checks.require_affordable(len(design), design.n_outcomes, len(terms))

    def of_unit(name: str, values: np.ndarray) -> Tensor:
        return on_host(layout.one_each(values, name) if layout else values)

    counts, sampling = (
        of_unit(name, table[name].to_numpy(dtype=float)) if name else shifts.new_ones(len(design))
        for name in (spec.weights, spec.sampling_weights)
    )
    sampling = sampling * counts.sum() / (sampling @ counts)
    thresholds = terms[design.n_coefficients :]
    constraints.refuse((coefficient_name(outcome, term) for outcome, term in thresholds), "thresholds")
    if spec.is_choice:
        entries = (f"sigma[{first}, {second}]" for first, second in product(coder.outcomes, repeat=2))
        constraints.refuse(entries, "entries of sigma in response=multinomial")
    fixed_correlations = constraints.correlations(coder.outcomes)
    apart, empty = checks.pairs(codes, np.array([len(scale) == 2 for scale in coder.responses]))
    return TableProblem(
        coder.observations(design, shifts, codes, layout, counts * sampling),
        coder.outcomes,
        terms,
        notes=[*_notes(coder), *constraints.notes()],
        warnings=list({str(warning): warning for warning in found}.values()),
        pairs_apart=apart,
        pairs_with_empty_cell=empty,
        spreads=_spreads(coder, matrices, table, terms),
        sampling_weights=sampling if spec.sampling_weights else None,
        clusters=of_unit(spec.cluster, pd.factorize(table[spec.cluster])[0]) if spec.cluster else None,
        fixed_correlations=fixed_correlations,
        coder=coder,
        table=table,
        kept={key: list(matrix.columns) for key, matrix in matrices.items()},
    )


def require_table(frame: object) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise ProbitError(f"The data must be a pandas DataFrame, not {type(frame).__name__}.")
    if not len(frame):
        raise ProbitError("The table has no rows.")


def incomplete_rows(frame: pd.DataFrame, missing: pd.DataFrame, spec: Specification) -> tuple[np.ndarray, str]:
    """The rows with a cell marked `missing`, and its columns. A choice is lost whole: less a rival it is another."""
    incomplete, where = missing.any(axis=1).to_numpy(), ", ".join(missing.columns[missing.any()])
    if spec.is_choice:
        incomplete = frame[spec.id].isin(frame[spec.id][incomplete]).to_numpy()
    if incomplete.all():
        raise ProbitError(f"No row is left: each has a missing value in {where}.")
    return incomplete, where


def _usable_rows(
    frame: pd.DataFrame, equations: list[Equation], spec: Specification
) -> tuple[pd.DataFrame, list[ProbitWarning]]:
    """A covariate matters only for an equation whose response the row has. A row with no response is no loss."""
    answered = rows_needed(frame, [name for equation in equations for name in equation.outcomes], spec)
    roles = [name for name in (spec.id, spec.occasion, spec.weights, spec.sampling_weights, spec.cluster) if name]
    missing = {name: frame[name].isna().to_numpy() for name in roles}
    for equation in equations:
        matters = rows_needed(frame, equation.outcomes, spec) | ~answered
        for name in equation.columns(frame):
            missing[name] = missing.get(name, False) | (frame[name].isna().to_numpy() & matters)
    incomplete, where = incomplete_rows(frame, pd.DataFrame(missing, frame.index), spec)
    message = f"Left out {incomplete.sum()} of {len(frame)} rows for missing values in {where}."
    found: list[ProbitWarning] = [DroppedRowsWarning(message)] if (incomplete & answered).any() else []
    frame = frame[~incomplete]
    for weights in filter(None, (spec.weights, spec.sampling_weights)):
        frame = frame[checks.weights(frame[weights]) > 0]
    return frame, found


def _ordered_terms(
    coder: Coder, matrices: Matrices, table: pd.DataFrame, found: list[ProbitWarning]
) -> tuple[Matrices, list[tuple[str | None, str]]]:
    """Each binary or ordinal outcome's covariates without the collinear ones, and the coefficients' names."""
    kept, thresholds = {}, []
    for (key, matrix), scale in zip(matrices.items(), coder.columns.values(), strict=True):
        codes = scale.codes(table[scale.name])
        if len(scale) == 2:
            kept[key] = checks.drop_collinear(matrix, ~np.isnan(codes), found, coder.specification.rules)
            if kept[key].empty:
                raise ProbitError(f"The outcome {scale.name!r} has no coefficient left to estimate.")
            continue
        # The thresholds take the intercept's place.
        matrix = matrix.assign(Intercept=1.0)[["Intercept", *matrix.columns.drop("Intercept", errors="ignore")]]
        kept[key] = checks.drop_collinear(matrix, ~np.isnan(codes), found, coder.specification.rules).drop(
            columns="Intercept"
        )
        names = [f"{below}|{above}" for below, above in pairwise(scale.labels)]
        thresholds += [(key, name) for name in names]
    return kept, [(key, term) for key, matrix in kept.items() for term in matrix.columns] + thresholds


def _choice_terms(
    coder: Coder,
    matrix: pd.DataFrame,
    layout: LongLayout,
    chosen: np.ndarray,
    found: list[ProbitWarning],
) -> tuple[Matrices, list[tuple[str | None, str]]]:
    """The same for a choice, where only differences between alternatives count."""
    assert coder.chooser is not None
    traits = coder.chooser.spec.column_names
    values, winner = layout.spread(matrix.to_numpy(dtype=float), 0.0), np.nan_to_num(chosen).astype(int)
    rivals = layout.present & (np.arange(values.shape[1]) != winner[:, None]) & ~np.isnan(chosen)[:, None]
    if not rivals.any():
        raise ProbitError("response=multinomial needs choosers with at least two alternatives.")
    leads = pd.DataFrame((values[np.arange(len(values)), winner][:, None] - values)[rivals], columns=matrix.columns)
    leads = checks.drop_collinear(leads, np.ones(len(leads), dtype=bool), found, coder.specification.rules)
    if leads.empty:
        raise ProbitError("The choice has no coefficient left to estimate.")
    own = {
        coefficient_name(alternative, term): (alternative, term) for alternative in coder.outcomes for term in traits
    }
    return {None: matrix[leads.columns]}, [own.get(name, (None, name)) for name in leads.columns]


def _spreads(coder: Coder, matrices: Matrices, table: pd.DataFrame, terms: list[tuple[str | None, str]]) -> Tensor:
    """`[K]`, over the rows that have the column's response, and zero for intercepts and thresholds."""
    spec, weights = coder.specification, np.ones(len(table))
    for name in filter(None, (spec.weights, spec.sampling_weights)):
        weights *= table[name].to_numpy(dtype=float)
    found = [
        spread
        for matrix, outcome in zip(matrices.values(), coder.columns, strict=True)
        for spread in checks.spreads(matrix, weights * coder.needed([outcome], table))
    ]
    found += [0.0] * (len(terms) - len(found))
    return on_host([s * (term != "Intercept") for (_, term), s in zip(terms, found, strict=True)], float64)


def _notes(coder: Coder) -> list[str]:
    notes = [scale.note for scale in coder.columns.values() if scale.note]
    if coder.specification.is_choice:
        base, first = coder.occasions[:2]
        notes.append(f"Utilities are differences from {base}. The variance of {first} minus {base} is fixed at 2.")
    if coder.specification.dof is not None:
        notes.append(
            f"The latent vector is a Student t with {coder.specification.dof:g} degrees of freedom; sigma is its scale."
        )
    return notes
