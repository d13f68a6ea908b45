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
from torchprobit.numerics.devices import on_host
from torchprobit.options import option

RESIDUAL_COVARIANCES = (Unstructured, FixedEntries, Independent, Exchangeable, AR1)


class Linked(NamedTuple):
    """Attributes:
    units: `[rows]`, the unit of the table that each row is.
    """

    rows: Observations
    units: Tensor
    notes: list[str]

    def of_groups(self, by_unit: Tensor, name: str) -> Tensor:
        """From `[N]`, a value for each group."""
        assert self.rows.groups is not None
        own, groups = by_unit[self.units], self.rows.groups
        found = own.new_zeros(int(groups.max()) + 1).index_put_((groups,), own)
        if not found[groups].equal(own):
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
    if (
        covariance is not None
        and covariance.restricts
        and spec.id
        and not spec.occasion
        and covariance.names(["1", "2"])
    ):
        raise ProbitError(
            f"Beside random effects, {option('covariance', covariance.name)} needs {option('data.occasion')}."
        )


def with_bases(coding: Coding, table: pd.DataFrame, layout: Any, rows: Observations) -> tuple[Coding, Observations]:
    """The coding with the bases that the fitted table gives its terms, and that table's rows with their effects."""
    assert coding.random is not None
    design = coding.design_of_effects(coding.recoded(table), layout, is_fitted=True).nan_to_num_()
    random = coding.random.with_bases(design, rows.bounded().any(2), are_apart=rows.design.owner is not None)
    return replace(coding, random=random), replace(rows, _effects=random.effects(design, random.units(table, layout)))


def linked(whole: Coding, table: pd.DataFrame, layout: Any, rows: Observations) -> Linked:
    """Those of the table's rows that have a response, in their groups and with their counts as weights.

    Counts are of whole groups if those are ids or families. Otherwise a count repeats a unit within its levels.
    """
    coding, spec = whole.random, whole.specification
    assert coding is not None
    units, counts = coding.units(table, layout), torch.ones_like(rows.weights)
    ids = np.arange(len(rows)) if layout else pd.factorize(table[spec.id])[0] if spec.id else None
    if spec.weights:
        values = table[spec.weights].to_numpy(dtype=float)
        counts = on_host(layout.one_each(values, spec.weights) if layout else values)
    (kept,) = rows.bounded().any(2).any(1).nonzero().T
    for group, grouping in coding.groupings.items():
        require_known(group, grouping, units.iloc[kept.numpy()])
    levels = coding.levels(units)

    def of_units(taken: Tensor) -> Observations:
        own = replace(rows, weights=counts) if taken is kept else replace(rows, weights=torch.ones_like(counts))
        own = own if taken is kept and len(kept) == len(rows) else own[taken]
        return coding.in_groups(own, [each._replace(codes=each.codes[taken.numpy()]) for each in levels])

    found, notes = Linked(of_units(kept), kept, []), []
    assert found.rows.groups is not None
    groups = found.rows.groups.numpy()
    if any(each.matrix is not None for each in levels) or (ids is not None and is_inside(groups, ids[kept.numpy()])):
        found.of_groups(counts, f"The count {spec.weights}")
    elif (counts[kept] != 1).any():
        if ids is not None and not spec.occasion:
            raise ProbitError(
                f"{spec.weights} counts whole values of {spec.id}, which must then share no random effect."
            )
        if not counts[kept].equal(counts[kept].round()):
            raise ProbitError(f"Within a level of a random effect, the counts {spec.weights} must be whole numbers.")
        if ids is None and is_inside(groups, counts[kept].numpy()):
            cause = f"{spec.weights} is taken to repeat each row within its {_groups(found.rows)[0]}"
            notes.append(Doubt(f"{cause}. If it counts whole groups, name their column as {option('data.id')}."))
        total = int(counts[kept].sum())
        require_memory(
            200 * total * rows.lower.shape[1] * (1 + rows.design.n_coefficients), f"The {total:,} rows that are counted"
        )
        taken = kept.repeat_interleave(counts[kept].long())
        found = Linked(of_units(taken), taken, [])
    _require_identified(found.rows)
    return found._replace(notes=[*notes, _note(found.rows)])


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
        has_own_cells = rows.lower.shape[1] == 1 or rows.design.owner is not None
        if codes.max() + 1 == len(codes) and has_own_cells and any(name.endswith("Intercept") for name in term.names):
            raise ProbitError(
                f"No {term.group} has two rows with a response, so its effect cannot be told from the residual."
            )
    for (one, codes), (other, others) in combinations(plain, 2):
        if {*one.names} & {*other.names} and codes.max() == others.max() and is_inside(codes, others):
            raise ProbitError(
                f"{one.group} and {other.group} divide the rows alike, so their effects cannot be told apart."
            )
    for term, related, levels in zip(effects.terms, effects.relationships, effects.levels.unbind(2), strict=True):
        if related is not None and rows.groups is not None and int(rows.groups.max()) + 1 == len(levels):
            raise ProbitError(
                f"In {term.group}, no two rows with a response are related, so its effect cannot be estimated."
            )


def _note(rows: Observations) -> str:
    assert rows._effects is not None
    assert rows.groups is not None
    levels = {
        term.group: own[:, 0].bincount()
        for term, own in zip(rows._effects.terms, rows._effects.levels.unbind(2), strict=True)
    }
    counted = "; ".join(f"{group}, {_counted(sizes)}" for group, sizes in levels.items())
    are_blocks = all(int(sizes.count_nonzero()) > int(rows.groups.max()) + 1 for sizes in levels.values())
    return f"Groups: {counted}." + f" Independent blocks: {_counted(rows.groups.bincount())}." * are_blocks


def _counted(sizes: Tensor) -> str:
    sizes = sizes[sizes > 0]
    span = " to ".join(f"{size:,}" for size in sorted({int(sizes.min()), int(sizes.max())}))
    return f"{len(sizes):,} of {span} row{'s' * (span != '1')}"
