"""From a formula and a table to a Problem."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchprobit.data import checks, linked_rows
from torchprobit.data.censoring import notes_on_limits
from torchprobit.data.coding import Coding, coding_for
from torchprobit.data.coding.agreement import telling_rows, with_whole_centres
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
from torchprobit.model.design import General, SharedCovariates
from torchprobit.model.latent import latent_of
from torchprobit.model.problem import Problem, coefficient_name
from torchprobit.model.shards import ALONE, Shards
from torchprobit.numerics.devices import on_host
from torchprobit.options import option


@dataclass(frozen=True, kw_only=True)
class TableProblem(Problem):
    """Attributes:
    table: the rows and columns that were used; or a few of them, if they stay at their `origin`.
    n_rows: with random effects, the number of observations, which is not that of the groups.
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
    """The options are those of a Specification. `distrusted` names the origin of a formula that may run no code.

    Several `shards` make the same call, and each reads only its share if the files allow that.
    """
    data = table_of(frame)
    defaults = {"guess": data.guess, "covariance_columns": () if covariance is None else covariance._columns()}
    spec = Specification(formula=formula, **defaults | options)
    if coding_for(spec) is GroupedCoding and (covariance is None or covariance.needs_occasions):
        raise ProbitError(
            f"A long table needs both {option('data.id')} and {option('data.occasion')}, unless the members of a group "
            f"are alike, as with {option('covariance', 'exchangeable')}."
        )
    used = used_table(spec, data, distrusted, shards, relations)
    if has_effects := "groupings" in used.known:
        linked_rows.require_suited(spec, covariance)
    if covariance is not None and covariance.needs_times and coding_for(used.specification) is LongCoding:
        known = VisitCoding.wanted(used.specification, used.table, used.shards)
        used = (
            replace(used, specification=replace(used.specification, own_times=True), known=used.known | known)
            if known
            else used
        )
    spec, equations, table, found = used.specification, used.equations, used.table, list(used.warnings)
    constraints, shards = Constraints(options.get("fixed")), used.shards
    require_affordable = partial(checks.require_affordable, covariance=covariance, is_long=spec.id is not None)
    if spec.id and spec.occasion:
        require_affordable(
            table[spec.id].nunique(), len(used.known.get("occasions", ())) or table[spec.occasion].nunique()
        )
    else:
        require_affordable(len(table), sum(len(equation.outcomes) for equation in equations))

    coding, sample = _learnt(used)
    require_usable_levels(coding)
    layout, needed = coding.layout(table), [coding.rows_needed(spec, table, each.outcomes) for each in equations]
    coding = coding.with_deviations(
        constraints, by_occasion=isinstance(covariance, Unstructured | Factor | Confirmatory | None) and not has_effects
    )
    cells = coding.cells(codes := coding.codes(table, layout), table, layout)
    on_limits = notes_on_limits(coding, codes, table, layout, shards)
    matrices, offsets = coding.split(coding.matrices(coding.recoded(table), layout, needed), constraints)
    require_affordable(len(codes), len(coding.outcomes), sum(matrix.shape[1] for matrix in matrices.values()))
    matrices, terms, aliases = coding.identified(matrices, table, shards)
    found += checks.collinear_warnings(aliases)
    design, shifts = coding.design(matrices, offsets, layout)
    if shards.any(isinstance(design, General)) and isinstance(design, SharedCovariates):
        design = General([design.covariates] * design.n_outcomes)
    constraints.refuse((coefficient_name(*term) for term in terms[design.n_coefficients :]), "thresholds")
    terms = [*terms, *((None, f"sd[{name}]") for name in (() if coding.scales is None else coding.scales.names))]
    spreads, centres = (
        spreads_of(coding, matrices, table, terms, shards),
        centres_of(coding, matrices, table, terms, shards),
    )
    kept = {key: [*own.columns] for key, own in matrices.items()}
    if spec.has_prior and (constant := coding.constant_outcomes(codes, shards)):
        cause = "never vary, so only the prior gives their other value a chance, and their correlations mean nothing"
        found.append(SeparationWarning(f"These outcomes {cause}: {', '.join(constant)}."))
    del matrices  # The design is a copy, and the boxes are yet to come.

    by_id = layout or (IdLayout(table[spec.id]) if spec.id and not has_effects else None)

    def of_unit(name: str, values: np.ndarray) -> Tensor:
        return on_host(by_id.one_each(values, name) if by_id else values)

    counts, sampling = (
        of_unit(name, table[name].to_numpy(dtype=float))
        if name
        else shifts.new_ones(len(by_id.ids if by_id else design))
        for name in (spec.weights, spec.sampling_weights)
    )
    sampling = sampling * shards.summed(counts.sum()) / shards.summed(sampling @ counts)
    if covariance is not None and covariance._columns():
        constraints.refuse(covariance.names(coding.outcomes), "parameters of a covariance")
    if coding.random:
        constraints.refuse((name for term in coding.random.terms for name in term.parameter_names()), "random effects")
    pattern = pattern_of(covariance, coding, constraints)
    fixed_correlations = coding.fixed_correlations(constraints)
    are_binary = np.array([len(categories) == 2 for categories in coding.responses])
    apart, empty = checks.pairs(codes if cells is None else np.where(codes < 0, 0, codes), are_binary, shards)
    labels = pd.Index(shards.joined(np.asarray(table[spec.cluster].unique())) if spec.cluster else []).unique()
    notes = [*used.notes, *coding.notes(), *on_limits, *constraints.notes(), *latent_of(spec.dof).notes()]
    if coding.is_ordered and coding.order_is_guess and covariance is not None and covariance.needs_order:
        example = option("levels", {spec.occasion: coding.occasions})
        cause = f"The order of {spec.occasion} is a guess"
        notes.append(Doubt(f"{cause}. If it is right, give {example}; if not, give the right one."))
    outcomes, weights = coding.outcomes, counts * sampling
    if by_id is not None and layout is None:
        sizes, weights = shards.joined(np.bincount(by_id.unit)), weights[on_host(by_id.unit)]
        if sizes.max() < 2:
            raise ProbitError(f"No {spec.id} has two rows, so there are no groups.")
        outcomes = [f"member {place + 1}" for place in range(sizes.max())]
        span = " to ".join(f"{size:,}" for size in sorted({sizes.min(), sizes.max()}))
        notes.append(
            f"There are {sizes.sum():,} rows in {len(sizes):,} groups by {spec.id}, of {span}. Each group is one "
            "observation, and sigma is shown for the largest."
        )
    rows, n_rows = replace(coding.observations(design, shifts, codes, layout, weights, cells), shards=shards), None
    clusters = of_unit(spec.cluster, labels.get_indexer(pd.Index(table[spec.cluster]))) if spec.cluster else None
    links = {} if isinstance(covariance, Independent) else links_of(coding, rows)
    if coding.random:
        coding, grouped = linked_rows.as_fitted(coding, table, layout, rows)
        notes, n_rows = [*notes, *grouped.notes], float(grouped.rows.weights.sum())
        rows = replace(grouped.rows, weights=grouped.rows.weights * sampling[grouped.units])
        sampling = grouped.of_groups(sampling, f"The sampling weight {spec.sampling_weights}")
        clusters = None if clusters is None else grouped.of_groups(clusters, f"The cluster {spec.cluster}")
    else:
        rows = coding.in_groups(coding.with_levels(rows, table, layout), table)
        found += warnings_on_levels(rows, counts, covariance, coding.outcomes)
        notes += notes_on_levels(coding)
    notes, guesses = notes_and_warnings(notes)
    found += exclusion_warnings(coding, links, fixed_correlations)
    return TableProblem(
        replace(rows, columns=coding.covariance_columns(table, layout), _links=tuple(links)),
        outcomes,
        terms,
        notes=notes,
        warnings=list({str(warning): warning for warning in [*guesses, *found]}.values()),
        pairs_apart=apart,
        pairs_with_empty_cell=empty,
        spreads=spreads,
        centres=centres,
        sampling_weights=sampling if spec.sampling_weights else None,
        clusters=clusters,
        n_rows=n_rows,
        pattern=pattern,
        n_clusters=len(labels),
        fixed_correlations=fixed_correlations,
        unordered=None if coding.is_ordered else spec.occasion,
        coding=replace(coding, kept=kept, aliases=aliases),
        times=coding.times(),
        table=sample,
        origin=used.share.origin if used.share else None,
    )


def _learnt(used: UsedTable) -> tuple[Coding, pd.DataFrame]:
    """The coding, and the rows from which it was learnt."""
    spec, table, kind = used.specification, used.table, coding_for(used.specification)
    sample = telling_rows(kind, spec, used.equations, table, used.roles, used.shards) if used.share else table
    try:
        coding = kind.learn(spec, used.equations, sample, **used.known)
    except ProbitError as error:  # The rows that were left out may be the cause.
        raise ProbitError(" ".join(map(str, [error, *used.warnings]))) from None
    return with_whole_centres(coding, sample, table, used.shards) if used.share else coding, sample
