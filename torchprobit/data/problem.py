"""From a formula and a table to a Problem."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from torchprobit.data import checks, linked_rows
from torchprobit.data.aliases import Aliases
from torchprobit.data.censoring import notes_on_limits
from torchprobit.data.coding import Coding, coding_for
from torchprobit.data.coding.agreement import telling_rows, with_whole_centres
from torchprobit.data.coding.base import Terms
from torchprobit.data.coding.constraints import Constraints
from torchprobit.data.coding.grouped import GroupedCoding
from torchprobit.data.coding.layout import IdLayout
from torchprobit.data.coding.long import LongCoding
from torchprobit.data.coding.visits import VisitCoding
from torchprobit.data.covariances import notes_on_levels, pattern_of, require_usable_levels, warnings_on_levels
from torchprobit.data.effects.relationships import Relations
from torchprobit.data.guesses import Doubt, notes_and_warnings
from torchprobit.data.shares import Origin
from torchprobit.data.sources import table_of
from torchprobit.data.specification import Specification
from torchprobit.data.spreads import centres_of, spreads_of
from torchprobit.data.systems import exclusion_warnings, links_of
from torchprobit.data.tables import UsedTable, used_table
from torchprobit.errors import ProbitError, SeparationWarning
from torchprobit.model.covariances import Covariance, Factor, Independent, Unstructured
from torchprobit.model.covariances.confirmatory import Confirmatory
from torchprobit.model.design import Design, General, SharedCovariates
from torchprobit.model.latent import latent_of
from torchprobit.model.problem import Problem, coefficient_name
from torchprobit.model.shards import ALONE, Shards
from torchprobit.numerics.devices import on_host
from torchprobit.options import option


@dataclass(frozen=True, kw_only=True)
class TableProblem(Problem):
    """A Problem that remembers the table that it came from.

    Attributes:
        table: the rows and columns that were used; or a sample of them, if the rows stay in the files at `origin`.
        n_rows: with random effects, the number of observations, which is not the number of groups.
    """

    coding: Coding
    table: pd.DataFrame
    origin: Origin | None = None
    n_rows: float | None = None


def build_problem(
    formula: str,
    frame: Any,
    *,
    distrusted: str | None = None,
    shards: Shards = ALONE,
    covariance: Covariance | None = None,
    relations: Relations | None = None,
    **options: Any,
) -> TableProblem:
    """The options are those of a Specification. If `distrusted` is set, the formula must not run code, and that text
    says where it came from.

    Several `shards` make the same call, and each reads only its share if the files allow that.
    """
    used = _read(formula, frame, distrusted, shards, covariance, relations, options)
    spec, table, shards = used.specification, used.table, used.shards
    constraints = Constraints(options.get("fixed"))
    has_effects = "groupings" in used.known

    # The responses
    coding, sample = _learnt(used)
    require_usable_levels(coding)
    layout = coding.layout(table)
    by_occasion = isinstance(covariance, Unstructured | Factor | Confirmatory | None) and not has_effects
    coding = coding.with_deviations(constraints, by_occasion)
    codes = coding.codes(table, layout)
    cells = coding.cells(codes, table, layout)
    on_limits = notes_on_limits(coding, codes, table, layout, shards)

    # The means
    means = _means(coding, used, layout, len(codes), constraints, covariance)
    warnings = [*used.warnings, *checks.collinear_warnings(means.aliases)]
    if spec.has_prior and (constant := coding.constant_outcomes(codes, shards)):
        cause = "never vary, so only the prior gives their other value a chance, and their correlations mean nothing"
        warnings.append(SeparationWarning(f"These outcomes {cause}: {', '.join(constant)}."))

    # The weights
    by_id = layout or (IdLayout(table[spec.id]) if spec.id and not has_effects else None)
    n_units = len(by_id.ids if by_id else means.design)
    counts, sampling = (
        _of_units(by_id, name, table[name].to_numpy(dtype=float)) if name else means.offsets.new_ones(n_units)
        for name in (spec.weights, spec.sampling_weights)
    )
    sampling = sampling * shards.summed(counts.sum()) / shards.summed(sampling @ counts)
    weights = counts * sampling

    # The covariance
    _refuse_fixed_covariance(coding, covariance, constraints)
    pattern = pattern_of(covariance, coding, constraints)
    fixed_correlations = coding.fixed_correlations(constraints)
    are_binary = np.array([len(categories) == 2 for categories in coding.responses])
    apart, empty = checks.pairs(codes if cells is None else np.where(codes < 0, 0, codes), are_binary, shards)
    notes = [*used.notes, *coding.notes(), *on_limits, *constraints.notes(), *latent_of(spec.dof).notes()]
    notes += _doubts_of_order(coding, covariance)

    # The groups
    outcomes, n_rows = coding.outcomes, None
    if by_id is not None and layout is None:
        outcomes, note = _members(by_id, spec, shards)
        notes.append(note)
        weights = weights[on_host(by_id.unit)]
    rows = replace(coding.observations(means.design, means.offsets, codes, layout, weights, cells), shards=shards)
    clusters, n_clusters = _clusters(used, by_id)
    links = {} if isinstance(covariance, Independent) else links_of(coding, rows)
    if coding.random:
        coding, grouped = linked_rows.as_fitted(coding, table, layout, rows)
        notes += grouped.notes
        n_rows = float(grouped.rows.weights.sum())
        rows = replace(grouped.rows, weights=grouped.rows.weights * sampling[grouped.units])
        sampling = grouped.of_groups(sampling, f"The sampling weight {spec.sampling_weights}")
        clusters = None if clusters is None else grouped.of_groups(clusters, f"The cluster {spec.cluster}")
    else:
        rows = coding.in_groups(coding.with_levels(rows, table, layout), table)
        warnings += warnings_on_levels(rows, counts, covariance, coding.outcomes)
        notes += notes_on_levels(coding)

    notes, guesses = notes_and_warnings(notes)
    warnings += exclusion_warnings(coding, links, fixed_correlations)
    return TableProblem(
        replace(rows, columns=coding.covariance_columns(table, layout), _links=tuple(links)),
        outcomes,
        means.terms,
        notes=notes,
        warnings=list({str(warning): warning for warning in [*guesses, *warnings]}.values()),
        pairs_apart=apart,
        pairs_with_empty_cell=empty,
        spreads=means.spreads,
        centres=means.centres,
        sampling_weights=sampling if spec.sampling_weights else None,
        clusters=clusters,
        n_rows=n_rows,
        pattern=pattern,
        n_clusters=n_clusters,
        fixed_correlations=fixed_correlations,
        unordered=None if coding.is_ordered else spec.occasion,
        coding=replace(coding, kept=means.kept, aliases=means.aliases),
        times=coding.times(),
        table=sample,
        origin=used.share.origin if used.share else None,
    )


def _read(
    formula: str,
    frame: Any,
    distrusted: str | None,
    shards: Shards,
    covariance: Covariance | None,
    relations: Relations | None,
    options: dict[str, Any],
) -> UsedTable:
    """The rows and columns in use, once it is known that the covariance suits them and that they fit in memory."""
    data = table_of(frame)
    defaults = {"guess": data.guess, "covariance_columns": () if covariance is None else covariance._columns()}
    spec = Specification(formula=formula, **defaults | options)
    if coding_for(spec) is GroupedCoding and (covariance is None or covariance.needs_occasions):
        raise ProbitError(
            f"A long table needs both {option('data.id')} and {option('data.occasion')}, unless the members of a group "
            f"are alike, as with {option('covariance', 'exchangeable')}."
        )
    used = used_table(spec, data, distrusted, shards, relations)
    spec, table = used.specification, used.table
    if "groupings" in used.known:
        linked_rows.require_suited(spec, covariance)
    needs_times = covariance is not None and covariance.needs_times and coding_for(spec) is LongCoding
    if needs_times and (visits := VisitCoding.wanted(spec, table, used.shards)):
        used = replace(used, specification=replace(spec, own_times=True), known=used.known | visits)
    if spec.id and spec.occasion:
        shape = table[spec.id].nunique(), len(used.known.get("occasions", ())) or table[spec.occasion].nunique()
    else:
        shape = len(table), sum(len(equation.outcomes) for equation in used.equations)
    checks.require_affordable(*shape, covariance=covariance, is_long=spec.id is not None)
    return used


class _Means(NamedTuple):
    """What the right side of a formula makes of the fitted table. The fields are as in Problem and Coding."""

    design: Design
    offsets: Tensor
    terms: Terms
    kept: dict[str | None, list[str]]
    aliases: dict[str, Aliases]
    spreads: Tensor
    centres: Tensor | None


def _means(
    coding: Coding, used: UsedTable, layout: Any, n_units: int, constraints: Constraints, covariance: Covariance | None
) -> _Means:
    spec, table, shards = used.specification, used.table, used.shards
    needed = [coding.rows_needed(spec, table, equation.outcomes) for equation in used.equations]
    matrices, offsets = coding.split(coding.matrices(coding.recoded(table), layout, needed), constraints)
    n_coefficients = sum(matrix.shape[1] for matrix in matrices.values())
    checks.require_affordable(n_units, len(coding.outcomes), n_coefficients, covariance, is_long=spec.id is not None)
    matrices, terms, aliases = coding.identified(matrices, table, shards)
    design, shifts = coding.design(matrices, offsets, layout)
    if shards.any(isinstance(design, General)) and isinstance(design, SharedCovariates):
        design = General([design.covariates] * design.n_outcomes)
    constraints.refuse((coefficient_name(*term) for term in terms[design.n_coefficients :]), "thresholds")
    terms = [*terms, *((None, f"sd[{name}]") for name in (() if coding.scales is None else coding.scales.names))]
    kept = {key: [*matrix.columns] for key, matrix in matrices.items()}
    spreads = spreads_of(coding, matrices, table, terms, shards)
    return _Means(design, shifts, terms, kept, aliases, spreads, centres_of(coding, matrices, table, terms, shards))


def _of_units(by_id: IdLayout | None, name: str, values: np.ndarray) -> Tensor:
    """The values `[rows]` of a column, as one for each id if there are ids."""
    return on_host(by_id.one_each(values, name) if by_id else values)


def _clusters(used: UsedTable, by_id: IdLayout | None) -> tuple[Tensor | None, int]:
    """Each unit's cluster `[N]`, numbered alike in all processes, and the number of clusters."""
    if not (name := used.specification.cluster):
        return None, 0
    labels = pd.Index(used.shards.joined(np.asarray(used.table[name].unique()))).unique()
    return _of_units(by_id, name, labels.get_indexer(pd.Index(used.table[name]))), len(labels)


def _members(by_id: IdLayout, spec: Specification, shards: Shards) -> tuple[list[str], str]:
    """For groups with no occasions: names for the members of the largest, and a note on their sizes."""
    sizes = shards.joined(np.bincount(by_id.unit))
    if sizes.max() < 2:
        raise ProbitError(f"No {spec.id} has two rows, so there are no groups.")
    span = " to ".join(f"{size:,}" for size in sorted({sizes.min(), sizes.max()}))
    note = (
        f"There are {sizes.sum():,} rows in {len(sizes):,} groups by {spec.id}, of {span}. Each group is one "
        "observation, and sigma is shown for the largest."
    )
    return [f"member {place + 1}" for place in range(sizes.max())], note


def _refuse_fixed_covariance(coding: Coding, covariance: Covariance | None, constraints: Constraints) -> None:
    if covariance is not None and covariance._columns():
        constraints.refuse(covariance.names(coding.outcomes), "parameters of a covariance")
    if coding.random:
        constraints.refuse((name for term in coding.random.terms for name in term.parameter_names()), "random effects")


def _doubts_of_order(coding: Coding, covariance: Covariance | None) -> list[Doubt]:
    if not (coding.is_ordered and coding.order_is_guess and covariance is not None and covariance.needs_order):
        return []
    name = coding.specification.occasion
    example = option("levels", {name: coding.occasions})
    return [Doubt(f"The order of {name} is a guess. If it is right, give {example}; if not, give the right one.")]


def _learnt(used: UsedTable) -> tuple[Coding, pd.DataFrame]:
    """The coding, and the rows from which it was learnt."""
    spec = used.specification
    table = used.table
    kind = coding_for(spec)
    sample = telling_rows(kind, spec, used.equations, table, used.roles, used.shards) if used.share else table
    try:
        coding = kind.learn(spec, used.equations, sample, **used.known)
    except ProbitError as error:  # The rows that were left out may be the cause.
        raise ProbitError(" ".join(map(str, [error, *used.warnings]))) from None
    return with_whole_centres(coding, sample, table, used.shards) if used.share else coding, sample
