"""The rows and columns of a user's table that a model uses, each column in the type that its role calls for."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.data import checks, choosers
from torchprobit.data.coding import Coding, coding_for
from torchprobit.data.column_types import is_text
from torchprobit.data.effects.groupings import groupings_of
from torchprobit.data.effects.relationships import Relations
from torchprobit.data.formulas.covariates import fractional_inputs
from torchprobit.data.formulas.declarations import Declaration
from torchprobit.data.formulas.equations import Equation, names_in, require_vetted, terms_of
from torchprobit.data.formulas.evaluation import value_of
from torchprobit.data.formulas.expressions import Expression, bare_names, expressions_in
from torchprobit.data.formulas.random_terms import RandomTerm, has_random_terms
from torchprobit.data.measures import Measure
from torchprobit.data.names import explaining, require_name
from torchprobit.data.reading.request import Options, Request
from torchprobit.data.roles import Role
from torchprobit.data.rules import rules_of
from torchprobit.data.shares import Share, agreed, merged_notes, stacked
from torchprobit.data.sources import Read, Source, Table, read_columns, with_columns
from torchprobit.data.specification import Specification
from torchprobit.data.tidying import Tidying
from torchprobit.data.values.numbers import Notation
from torchprobit.errors import DroppedRowsWarning, ProbitError, ProbitWarning
from torchprobit.model.shards import ALONE, Shards


@dataclass(frozen=True)
class UsedTable:
    """The part of a table that a model uses, with its equations.

    Attributes:
        known: what a Coding must remember of how the table was read.
        share: given if the table is only this process's part of the rows.
    """

    specification: Specification
    equations: list[Equation]
    table: pd.DataFrame
    notes: list[str]
    warnings: list[ProbitWarning] = field(default_factory=list)
    known: dict[str, Any] = field(default_factory=dict)
    roles: dict[str, Role] = field(default_factory=dict)
    share: Share | None = None

    @property
    def shards(self) -> Shards:
        return ALONE if self.share is None else self.share.shards


def used_table(
    spec: Specification, data: Table, distrusted: str | None, shards: Shards = ALONE, relations: Relations | None = None
) -> UsedTable:
    """Read and tidy what the model needs. A formula from a `distrusted` place may run only the usual transforms."""
    request = Request(
        {*names_in(spec.formula), *spec.roles}, {} if spec.levels is None else spec.levels, rules=spec.rules
    )
    # Only the whole table shows which rows its random effects link.
    share = None if has_random_terms(spec.formula) else Share.of(data, request, shards)
    kind = coding_for(spec)
    source, shards = (share, shards) if share else (data.open(request), ALONE)
    with explaining(source, request.names):
        equations, notes = rules_of(spec).equations(source.names)
        equations = kind.checked(spec, equations)
        if distrusted:
            require_vetted(equations, distrusted)
        roles = _declared_roles(spec, equations, source.names)
        if spec.has_chooser_rows:
            used = _from_chooser_rows(spec, equations, source, roles, shards)
            roles = _declared_roles(used.specification, equations, used.table.columns)
        else:
            read = read_columns(source, roles)
            table = _without_order_of_codes(read, _binary_outcomes(spec, equations))
            used = UsedTable(spec, equations, table, read.notes, known={"reading": read.record()})
    parts = [terms for each in equations for terms in [*each.on_the_right(), *each.on_the_left()]]
    words = {word for terms in parts for each in expressions_in(terms) for word in each.texts()}
    reading = used.known["reading"]
    tidying = Tidying(used.specification, Options.from_record(reading), words)
    used = replace(used, roles=roles, share=share)
    table = _tidied(used, roles, tidying)
    whole = table
    table, found = _usable_rows(used, table, kind)
    if share and shards.any(bool(outcomes_of_other_rows(table, equations))):
        raise ProbitError(
            "An outcome depends on other rows, and each process reads only some. Make it a column of the table."
        )
    notes = [*used.notes, *notes, *tidying.notes]
    notes = merged_notes(notes, shards) if share else notes
    if percent := [name for of_process in shards.all_gather(tidying.percent) for name in of_process]:
        reading = reading | {"percent": sorted({*reading.get("percent", ()), *percent})}
    known = used.known | {"dates": tidying.dates, "reading": reading}
    is_long = bool(used.specification.occasion and _random_terms(used))
    groupings, more = groupings_of(
        _random_terms(used), whole.drop_duplicates(used.specification.id) if is_long else whole, relations
    )
    notes = [*notes, *more]
    known = known | ({"groupings": groupings} if groupings else {})
    return replace(used, table=table, notes=notes, warnings=found, known=known)


def _random_terms(used: UsedTable) -> list[RandomTerm]:
    return [term for equation in used.equations for term in equation.random]


def _binary_outcomes(spec: Specification, equations: list[Equation]) -> list[str]:
    kinds = {name: declaration.keyword for each in equations for name, declaration in each.declarations.items()}
    names = [name for each in equations for name in each.outcomes]
    return [name for name in names if kinds.get(name, spec.response) in ("binary", "multinomial")]


def _without_order_of_codes(read: Read, outcomes: list[str]) -> pd.DataFrame:
    """Two labelled codes say which answer is the 1 only if they are 0 and 1: surveys often have 1 for yes, 2 for no."""
    columns = {name: read.table[name] for name in read.labels if name in outcomes}
    unordered = {
        name: column.cat.as_unordered()
        for name, column in columns.items()
        if column.dtype == "category" and [*column.cat.categories] != [*map(read.labels[name].get, "01")]
    }
    return with_columns(read.table, unordered)


def roles_of(equations: list[Equation], columns: Collection[str], given: dict[str, Role]) -> dict[str, Role]:
    """The role of every column in use. `given` has the roles of those that options name."""
    found = list(given.items())
    for equation in equations:
        found += [(name, Role.LABEL) for term in equation.random for name in term.columns]
        for terms in [*equation.on_the_right(), *equation.on_the_left()]:
            found += [(name, Role.COVARIATE) for name in sorted(bare_names(terms))]
            for each in expressions_in(terms):
                factors = [each.name_of(call.args[0]) for call in each.calls("C") if call.args]
                read = each.variables(columns)
                for name in read:
                    found.append((name, Role.FACTOR if read.count(name) == factors.count(name) else Role.COVARIATE))
    for equation in equations:
        numbers = [
            *equation.measured,
            *(name for declaration in equation.declarations.values() for name in declaration.variables(columns)),
        ]
        found += [(name, Role.COVARIATE | Role.NUMBER) for name in numbers if name not in equation.computed]
        found += [(name, Role.OUTCOME) for name in equation.outcomes if name not in [*equation.computed, *numbers]]
    roles: dict[str, Role] = {}
    for name, role in found:
        roles[name] = roles.get(name, Role.NONE) | role
    computed = {name for each in equations for name in each.measured if name in each.computed}
    return {name: role for name, role in roles.items() if name not in computed}


def _declared_roles(spec: Specification, equations: list[Equation], columns: Collection[str]) -> dict[str, Role]:
    """As `roles_of`, but a covariate with declared levels is a factor."""
    roles = roles_of(equations, columns, spec.roles)
    covariates = [name for name, role in roles.items() if role in Role.COVARIATE | Role.FACTOR]
    return roles | {name: Role.FACTOR for name in covariates if spec.declared_levels(name)}


def with_computed_outcomes(table: pd.DataFrame, equations: list[Equation]) -> pd.DataFrame:
    """The table with each computed outcome whose columns it has.

    An outcome is missing where any of its columns is, although `NaN > 0` would be false.
    """
    computed, columns = {}, set(table.columns)
    measured = {name: each.declarations[name] for each in equations for name in each.measured}
    for name in (name for equation in equations for name in equation.computed):
        expression = Expression(name)
        inputs = set(expression.variables(columns))
        if inputs <= columns:
            columns_read = table[list(inputs)]
            known = columns_read.notna().all(axis=1).to_numpy()
            rows = columns_read[known].astype(dict.fromkeys(fractional_inputs(terms_of(name)[0], columns_read), float))
            value = value_of(expression, rows)
            if np.shape(value := getattr(value, "__wrapped__", value)) != (known.sum(),):
                raise ProbitError(f"The outcome {name} must have one value for each row.")
            value = pd.Series(np.asarray(value), np.flatnonzero(known))
            if name in measured and value.hasnans and "nan" not in name:
                raise ProbitError(f"The outcome {name} is undefined in {value.isna().sum():,} of the rows.")
            computed[name] = (value.astype(int) if value.dtype == bool else value).reindex(range(len(table)))
    return _with_open_ends(with_columns(table, computed), measured)


def outcomes_of_other_rows(table: pd.DataFrame, equations: list[Equation]) -> list[str]:
    """The computed outcomes of a fitted table that change when a row stands alone, as `scale(y)` does."""
    found = []
    for equation in equations:
        for name in (name for name in equation.computed if Expression(name).may_use_other_rows):
            codes = pd.factorize(table[name], sort=True)[0]
            rows = [(codes == code).argmax() for code in {0, codes.max()} if (codes == code).any() and code >= 0]
            try:
                alone = [with_computed_outcomes(table.iloc[[row]], [equation.of_outcome(name)])[name] for row in rows]
                found += [name] * any(
                    value.item() != table[name].iloc[row] for value, row in zip(alone, rows, strict=True)
                )
            except ProbitError:
                found.append(name)
    return found


def _with_open_ends(table: pd.DataFrame, measured: dict[str, Declaration]) -> pd.DataFrame:
    """Make an interval's open low end infinite, so that its first column is missing only if its response is."""
    ends, columns = {}, set(table.columns)
    for name, declaration in measured.items():
        if not declaration.kind.has_one_column and {name, *declaration.variables(columns)} <= columns:
            measure = Measure(name, [], declaration=declaration)
            values = measure.codes(table[name])
            low, high = measure.cells(values, table).T
            ends[name] = pd.Series(np.where(np.isnan(values), low, values)).mask(np.isinf(low) & np.isinf(high))
    return with_columns(table, ends)


def incomplete_rows(
    kind: type[Coding], spec: Specification, table: pd.DataFrame, missing: pd.DataFrame
) -> tuple[np.ndarray, str]:
    """The rows that are lost to the cells marked `missing`, and the columns of those."""
    incomplete = kind.lost_with(spec, table, missing.any(axis=1).to_numpy())
    where = ", ".join(missing.columns[missing.any()])
    if incomplete.all():
        raise ProbitError(f"No row is left: each has a missing value in {where}.")
    return incomplete, where


def _from_chooser_rows(
    spec: Specification, equations: list[Equation], source: Source, roles: dict[str, Role], shards: Shards
) -> UsedTable:
    (outcome,) = equations[0].outcomes
    if equations[0].computed:
        raise ProbitError("With a row for each chooser, the outcome is the column that names the alternative chosen.")
    read = read_columns(source, {require_name(outcome, source.names): Role.OCCASION})
    rules = rules_of(spec)
    tidying = Tidying(spec, Options.from_record(read.options))
    chosen = tidying.column(read.table[outcome], Role.OCCASION, np.ones(len(read.table), dtype=bool))
    if is_text(chosen) and spec.levels is None:
        chosen = rules.one_case(tidying, chosen, Role.OCCASION, chosen.value_counts().to_dict())
    firsts = stacked(shards.all_gather(chosen.drop_duplicates().to_frame()))[outcome] if shards.size > 1 else chosen
    alternatives = choosers.alternatives_of(firsts, spec.levels_of(outcome))
    checks.require_affordable(len(chosen), len(alternatives) - 1)
    of_chooser = {name: role for name, role in roles.items() if name in source.names} | {outcome: Role.OCCASION}
    spread = [name for name in roles if name not in of_chooser and name != choosers.ALTERNATIVE]
    attributes = {name: choosers.attribute_columns(name, alternatives, source.names) for name in spread}
    read = read_columns(source, of_chooser | {column: roles[name] for name in spread for column in attributes[name]})
    notation = Notation(tidying.options.decimal, guess=spec.guess)
    wide = read.table
    long, notes = choosers.as_long(wide, outcome, alternatives, attributes, notation)
    if shards.size > 1:
        long[choosers.CHOOSER] = long.index
    notes = [*read.notes, *notes, *tidying.notes]
    notes += [f"{name} is read from {', '.join(columns)}." for name, columns in attributes.items()]
    if gaps := len(wide) * len(alternatives) - len(long):
        notes.append(f"In {gaps} cases an alternative has no attributes, and so is taken as not on offer.")
    levels = {name: given for name in roles if roles[name] == Role.FACTOR and (given := spec.declared_levels(name))}
    levels[choosers.ALTERNATIVE] = alternatives
    spec = replace(spec, id=choosers.CHOOSER, occasion=choosers.ALTERNATIVE, levels=levels)
    return UsedTable(
        spec, equations, long, notes, known={"reading": read.record(), "attributes": {outcome: [], **attributes}}
    )


def _tidied(used: UsedTable, roles: dict[str, Role], tidying: Tidying) -> pd.DataFrame:
    """The table with each column in its type. The outcomes come first, since they say in which rows a covariate
    matters.
    """
    spec = used.specification
    table = used.table
    everywhere = np.ones(len(used.table), dtype=bool)
    rules = rules_of(spec)
    first = {name for each in used.equations for name in [*each.sources(roles), *each.limits(roles)]}

    def tidied(name: str, needed: np.ndarray) -> pd.Series:
        column = rules.tidied(tidying, table[name], roles[name], needed)
        role = roles[name]
        column = agreed(column, tidying, used.shards) if used.share else column
        if role & (Role.LABEL | Role.OUTCOME) or not used.shards.any(has_words := is_text(column)):
            return column
        counts = used.shards.summed(Counter(column.value_counts().to_dict() if has_words else {}))
        return rules.one_case(tidying, column, role, counts)

    table = with_columns(table, {name: tidied(name, everywhere) for name in roles if name in first})
    table = with_computed_outcomes(table, used.equations)
    needed = dict.fromkeys([*spec.roles, *(name for term in _random_terms(used) for name in term.columns)], everywhere)
    for equation in used.equations:
        rows = coding_for(spec).rows_needed(spec, table, equation.outcomes)
        needed |= {name: needed.get(name, False) | rows for name in equation.inputs(roles)}
    return with_columns(table, {name: tidied(name, needed[name]) for name in roles if name not in first})


def _usable_rows(used: UsedTable, table: pd.DataFrame, kind: type[Coding]) -> tuple[pd.DataFrame, list[ProbitWarning]]:
    """Drop the rows with missing covariates, and warn of that.¶A covariate matters only for an equation whose response
    the row has. Dropping a row with no response is no loss.
    """
    spec = used.specification
    grouping = [name for term in _random_terms(used) for name in term.required]
    outermost = [term.columns[0] for term in _random_terms(used) if not term.relatives]
    for name in filter(None, (spec.id, spec.cluster, *outermost)):
        checks.require_labels_throughout(table[name])
    answered = kind.rows_needed(spec, table, [name for equation in used.equations for name in equation.outcomes])
    missing = {name: table[name].isna().to_numpy() for name in [*spec.roles, *grouping]}
    for equation in used.equations:
        matters = kind.rows_needed(spec, table, equation.outcomes) | ~answered
        for name in equation.inputs(table.columns):
            missing[name] = missing.get(name, False) | (table[name].isna().to_numpy() & matters)
    incomplete, where = incomplete_rows(kind, spec, table, pd.DataFrame(missing, table.index))
    marks = pd.Series(incomplete).groupby(table[spec.id].to_numpy()).any() if "attributes" in used.known else incomplete
    left_out, count, losses = used.shards.summed(np.array([marks.sum(), len(marks), (incomplete & answered).sum()]))
    where = ", ".join(
        dict.fromkeys(
            name for of_process in used.shards.all_gather(where) if of_process for name in of_process.split(", ")
        )
    )
    message = f"Left out {left_out} of {count} rows for missing values in {where}."
    table = table[~incomplete] if incomplete.any() else table
    for weights in filter(None, (spec.weights, spec.sampling_weights)):
        table = table[checks.weights(table[weights]) > 0]
    return table, [DroppedRowsWarning(message)] if losses else []
