"""The rows of a fit with random effects: which of them count, how often, and whether they can tell the effects."""

from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprobit.data.coding import Coding
from torchprobit.data.effects.groupings import require_known
from torchprobit.data.guesses import Doubt
from torchprobit.data.specification import Specification
from torchprobit.errors import ProbitError
from torchprobit.memory import require_memory
from torchprobit.model import Observations
from torchprobit.model.covariances import AR1, Covariance, Exchangeable, Independent, Unstructured
from torchprobit.model.covariances.entries import FixedEntries
from torchprobit.model.effects.nesting import is_inside, renumbered
from torchprobit.model.effects.terms import Relationship
from torchprobit.numerics.devices import on_host
from torchprobit.options import option

RESIDUAL_COVARIANCES = (Unstructured, FixedEntries, Independent, Exchangeable, AR1)


class Linked(NamedTuple):
    """A table's rows in their groups. `units` `[rows]` is the unit of the table that each row came from."""

    rows: Observations
    units: Tensor
    notes: list[str]

    def of_groups(self, by_unit: Tensor, name: str) -> Tensor:
        """One value for each group, from values `[N]` of the units that must agree within a group."""
        assert self.rows.groups is not None
        by_row = by_unit[self.units]
        found = self.rows._of_groups(by_row)
        if not found[self.rows.groups].equal(by_row):
            raise ProbitError(
                f"{name} differs between rows that share a random effect. It must be the same throughout each "
                f"{' and each '.join(_groups(self.rows))}."
            )
        return found


def require_suited(spec: Specification, covariance: Covariance | None) -> None:
    if spec.dof is not None:
        raise ProbitError(f"Random effects are normal, and do not go with {option('latent', 'student')}.")
    if covariance is not None and type(covariance) not in RESIDUAL_COVARIANCES:
        raise ProbitError(
            "Beside random effects, the residuals' covariance may be unstructured, independent, exchangeable or ar1, "
            f"not {covariance.name}."
        )


def as_fitted(coding: Coding, table: pd.DataFrame, layout: Any, rows: Observations) -> tuple[Coding, Linked]:
    """The coding with the effects' bases learnt from the fitted table, and that table's rows in their groups."""
    random, spec = coding.random, coding.specification
    assert random is not None
    units = random.units(table, layout)
    is_seen = rows.bounded().any(2)
    for group, grouping in random.groupings.items():
        require_known(group, grouping, units[is_seen.any(1).numpy()])
    design = coding.design_of_effects(coding.recoded(table), layout, is_fitted=True).nan_to_num_()
    counts = _counts(spec, table, layout, len(rows))
    random = random.with_bases(design, is_seen * counts[:, None], are_apart=rows.design.owner is not None)
    rows = replace(rows, _effects=random.effects(design, units))
    found = linked(replace(coding, random=random), table, layout, rows)
    notes = _notes_on_counts(found, counts, spec, table, layout)
    if notes is not None:
        random = replace(random, counts_repeat_rows=True)
        found = linked(replace(coding, random=random), table, layout, rows)
    _require_identified(found.rows)
    return replace(coding, random=random), found._replace(notes=[*(notes or ()), _note(found.rows)])


def linked(coding: Coding, table: pd.DataFrame, layout: Any, rows: Observations, keeps_all: bool = False) -> Linked:
    """The table's rows in their groups, with counts as weights. Rows with no response are dropped unless
    `keeps_all`.
    """
    random = coding.random
    counts = _counts(coding.specification, table, layout, len(rows))
    assert random is not None
    (taken,) = (rows.bounded().any(2).any(1) | keeps_all).nonzero().T
    if random.counts_repeat_rows:
        total = int(counts[taken].sum())
        size = rows.lower.shape[1] * (1 + rows.design.n_coefficients)
        require_memory(200 * total * size, f"The {total:,} rows that are counted")
        taken = taken.repeat_interleave(counts[taken].long())
        counts = torch.ones_like(counts)
    levels = [each._replace(codes=each.codes[taken.numpy()]) for each in random.levels(random.units(table, layout))]
    return Linked(random.in_groups(replace(rows, weights=counts)[taken], levels), taken, [])


def _counts(spec: Specification, table: pd.DataFrame, layout: Any, n_units: int) -> Tensor:
    if spec.weights is None:
        return on_host(np.ones(n_units))
    values = table[spec.weights].to_numpy(dtype=float)
    return on_host(layout.one_each(values, spec.weights) if layout else values)


def _notes_on_counts(
    found: Linked, counts: Tensor, spec: Specification, table: pd.DataFrame, layout: Any
) -> list[str] | None:
    """None if the counts are of whole groups, as for families and ids. Otherwise they repeat rows, with these notes."""
    rows, by_row = found.rows, counts[found.units]
    assert rows.groups is not None
    assert rows._effects is not None
    if (by_row == 1).all():
        return None
    ids = np.arange(len(counts)) if layout else pd.factorize(table[spec.id])[0] if spec.id else None
    if any(rows._effects.relationships) or (
        ids is not None and is_inside(rows.groups.numpy(), ids[found.units.numpy()])
    ):
        found.of_groups(counts, f"The count {spec.weights}")
        return None
    if spec.id and not spec.occasion:
        raise ProbitError(f"{spec.weights} counts whole values of {spec.id}, which must then share no random effect.")
    if not by_row.equal(by_row.round()):
        raise ProbitError(f"Within a level of a random effect, the counts {spec.weights} must be whole numbers.")
    if spec.id or not is_inside(rows.groups.numpy(), by_row.numpy()):
        return []
    cause = f"{spec.weights} is taken to repeat each row within its {_groups(rows)[0]}"
    return [Doubt(f"{cause}. If it counts whole groups, name their column as {option('data.id')}.")]


def _groups(rows: Observations) -> list[str]:
    assert rows._effects is not None
    return [*dict.fromkeys(term.group for term in rows._effects.terms)]


def _require_identified(rows: Observations) -> None:
    assert rows._effects is not None
    effects = rows._effects
    plain = [
        (term, renumbered(levels[:, 0].numpy()))
        for term, levels, related in zip(effects.terms, effects.levels.unbind(2), effects.relationships, strict=True)
        if related is None
    ]
    for term, codes in plain:
        if not codes.any():
            raise ProbitError(f"{term.group} has only one level, so the variance of its effects cannot be estimated.")
        has_separate_cells = rows.lower.shape[1] == 1 or rows.design.owner is not None
        if (
            codes.max() + 1 == len(codes)
            and has_separate_cells
            and any(name.endswith("Intercept") for name in term.names)
        ):
            raise ProbitError(
                f"No {term.group} has two rows with a response, so its effect cannot be told from the residual."
            )
    for (one, codes), (other, others) in combinations(plain, 2):
        if {*one.names} & {*other.names} and codes.max() == others.max() and is_inside(codes, others):
            raise ProbitError(
                f"{one.group} and {other.group} divide the rows alike, so their effects cannot be told apart."
            )
    seen = rows.bounded().any(2)[..., None]
    parts = zip(effects.terms, effects.relationships, effects.levels.unbind(2), effects.designs, strict=True)
    for term, related, levels, design in parts:
        if len(term) > 1 and (apart := _never_together(((design != 0) & seen).any(1), levels[:, 0], related)):
            raise ProbitError(
                f"In {term.group}, the effects {' and '.join(term.names[place] for place in apart)} never act on rows "
                "that are linked, so they have no correlation to estimate. Write || for effects that do not correlate."
            )
        if related is not None and rows.groups is not None and int(rows.groups.max()) + 1 == len(levels):
            raise ProbitError(
                f"In {term.group}, no two rows with a response are related, so its effect cannot be estimated."
            )


def _never_together(acts: Tensor, levels: Tensor, related: Relationship | None) -> list[int]:
    """The first two effects, if any, that act `[N, q]` on no rows with the same or related levels `[N]`."""
    size = int(levels.max()) + 1 if related is None else related.n_levels
    one = other = acts.new_zeros(size, acts.shape[1], dtype=torch.float64).index_add_(0, levels, acts.double())
    if related is not None:
        one, other = one[related.keys // size], one[related.keys % size]
    return next(iter((one.T @ other == 0).nonzero().tolist()), [])


def _note(rows: Observations) -> str:
    assert rows._effects is not None
    assert rows.groups is not None
    levels = {
        term.group: codes[:, 0].bincount()
        for term, codes in zip(rows._effects.terms, rows._effects.levels.unbind(2), strict=True)
    }
    counted = "; ".join(f"{group} has {_counted(sizes, 'level')}" for group, sizes in levels.items())
    are_blocks = all(int(sizes.count_nonzero()) > int(rows.groups.max()) + 1 for sizes in levels.values())
    return f"Groups: {counted}." + f" They form {_counted(rows.groups.bincount(), 'independent block')}." * are_blocks


def _counted(sizes: Tensor, what: str) -> str:
    sizes = sizes[sizes > 0]
    span = " to ".join(f"{size:,}" for size in sorted({int(sizes.min()), int(sizes.max())}))
    return f"{len(sizes):,} {what}{'s' * (len(sizes) != 1)} of {span} row{'s' * (span != '1')}"
