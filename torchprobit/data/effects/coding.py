"""The part of a Coding that is about random effects."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchprobit.data.effects.groupings import Grouping, Levels, grouping_from
from torchprobit.data.formulas.covariates import Covariates
from torchprobit.data.formulas.equations import Equation, terms_of
from torchprobit.data.formulas.random_terms import RandomTerm
from torchprobit.errors import ProbitError
from torchprobit.model import Observations
from torchprobit.model.effects.nesting import groups_and_nesting
from torchprobit.model.effects.terms import Effects, Relationship, Term
from torchprobit.numerics.devices import on_host
from torchprobit.numerics.linalg import independent_columns, triangle


class Column(NamedTuple):
    """One effect.

    Attributes:
        source, term: the place of its random term among the formula's, and its column in that term's matrix.
        coordinate: the only one that it moves; None if the occasions or alternatives share it.
    """

    source: int
    term: str
    coordinate: int | None


#: From a column of a model matrix `[rows]` to the cells `[N, p]`.
OnCells = Callable[[np.ndarray], Tensor]


def random_terms(equations: Sequence[Equation]) -> list[tuple[Equation, RandomTerm]]:
    return [(equation, term) for equation in equations for term in equation.random]


@dataclass(frozen=True)
class EffectCoding:
    """The random effects, as learnt from the fitted table.

    Attributes:
        groupings: by the name of each group.
        covariates: for each random term of the formula.
        terms: the model's terms. Those of several equations are joined, and a term with two bars is split.
        columns: the effects of each term.
        counts_repeat_rows: whether the fit's counts repeat rows within their levels, rather than count whole groups.
    """

    groupings: dict[str, Grouping]
    covariates: list[Covariates]
    terms: tuple[Term, ...] = ()
    columns: tuple[tuple[Column, ...], ...] = ()
    counts_repeat_rows: bool = False

    def with_terms(
        self, equations: Sequence[Equation], coordinates: Callable[[Equation, str], dict[str, int | None]]
    ) -> Self:
        """`coordinates` gives, for a column of an equation, the name of each effect that it has and where that acts."""
        parts = [
            (equation, term.group, source, names)
            for source, ((equation, term), each) in enumerate(
                zip(random_terms(equations), self.covariates, strict=True)
            )
            for names in ([each.names] if term.are_correlated else [[name] for name in each.names])
        ]
        # Where an equation has several terms for a group, those of other equations join the one that begins alike.
        several = {
            group for (_, group), count in Counter((id(each), group) for each, group, *_ in parts).items() if count > 1
        }
        joined: dict[tuple[str, str], dict[str, Column]] = {}
        seen = set[tuple[str, str]]()
        for equation, group, source, names in parts:
            if not names:
                raise ProbitError(f"A random term for {group} has no effect before its bar.")
            if any(name.startswith("offset(") for name in names):
                raise ProbitError(f"An offset has no random effect. Write it outside the term for {group}.")
            of_term = joined.setdefault((group, names[0] if group in several else ""), {})
            effects = [
                (name, Column(source, term, at)) for term in names for name, at in coordinates(equation, term).items()
            ]
            for name, column in sorted(effects, key=lambda effect: effect[1].coordinate or 0):
                if (group, name) in seen:
                    raise ProbitError(
                        f"{group} has the random effect {name} twice. For a slope alone, write (0 + x | g)."
                    )
                seen.add((group, name))
                of_term[name] = column
        terms = [
            Term(group, tuple(of_term), tuple(column.coordinate or 0 for column in of_term.values()), ())
            for (group, _), of_term in joined.items()
        ]
        return replace(self, terms=tuple(terms), columns=tuple(tuple(of_term.values()) for of_term in joined.values()))

    def with_bases(self, design: Tensor, weights: Tensor, are_apart: bool) -> Self:
        """Give each term its orthonormal basis, from the fitted design `[N, p, Q]` and its cells' weights `[N, p]`.

        A cell with no response has a weight of zero. With `are_apart`, each outcome has separate effects and a basis
        for them.
        """
        terms, by_group = [], dict[str, list[np.ndarray]]()
        for term, of_term in zip(self.terms, design.split([*map(len, self.terms)], dim=2), strict=True):
            by_group.setdefault(term.group, []).append(
                columns := (of_term * weights.sqrt()[..., None])[weights > 0].numpy()
            )
            together = triangle(np.hstack(by_group[term.group]))
            if len(independent_columns(together, 1e-9 * np.linalg.norm(together, axis=0))) < together.shape[1]:
                raise ProbitError(
                    f"The random effects of {term.group} are collinear or change nothing, with "
                    f"{', '.join(term.names)} among them."
                )
            counts = (weights.sum(0)[[*term.owners]] if are_apart else weights.sum()).numpy()
            root = triangle(columns / np.sqrt(counts / self.groupings[term.group].usual_variance))
            terms.append(
                replace(term, basis=tuple(map(tuple, np.linalg.inv(root * np.sign(root.diagonal())[:, None]).tolist())))
            )
        return replace(self, terms=tuple(terms))

    def design(self, table: pd.DataFrame, on_cells: OnCells, needed: Sequence[np.ndarray | None]) -> Tensor:
        """The design `[N, p, Q]` for a recoded table, with NaN where a covariate is missing."""
        matrices = [each(table, rows) for each, rows in zip(self.covariates, needed, strict=True)]
        found = []
        for source, term, coordinate in (column for of_term in self.columns for column in of_term):
            cells = on_cells(matrices[source][term].to_numpy(dtype=float))
            if coordinate is not None:  # A choice's constants are those of its differences from the base.
                is_moved = torch.arange(cells.shape[1], device="cpu") == coordinate
                cells = (cells * 0 + 1 if term == "Intercept" else cells).where(is_moved, 0.0)
            found.append(cells)
        return torch.stack(found, dim=2)

    def units(self, table: pd.DataFrame, layout: Any) -> pd.DataFrame:
        """A row for each unit, with those of the groupings' columns that the table has."""
        names = dict.fromkeys(name for each in self.groupings.values() for name in each.columns)
        units = table[[name for name in names if name in table]]
        if layout is None:
            return units
        for name, column in units.items():
            layout.one_each(pd.factorize(column)[0], str(name))
        return units.iloc[np.unique(layout.unit, return_index=True)[1]]

    def effects(self, design: Tensor, units: pd.DataFrame) -> Effects:
        """The effects of each unit taken alone. A level's variance in a relationship matrix is put into the design."""
        variances = {
            group: np.broadcast_to(each.variances(units), len(units)) for group, each in self.groupings.items()
        }
        if any((variance != 1).any() for variance in variances.values()):
            design = (
                design
                * on_host(np.column_stack([variances[term.group] for term in self.terms for _ in term.names])).sqrt()[
                    :, None
                ]
            )
        levels = torch.zeros((), dtype=torch.long, device="cpu").expand(*design.shape[:2], len(self.terms))
        return Effects(self.terms, design.nan_to_num(), levels, (None,) * len(self.terms))

    def levels(self, units: pd.DataFrame) -> list[Levels]:
        """The units' levels for each term."""
        found = {group: each.levels(units) for group, each in self.groupings.items()}
        return [found[term.group] for term in self.terms]

    def in_groups(self, rows: Observations, levels: Sequence[Levels]) -> Observations:
        """The rows with their levels, and in the groups that those levels link."""
        assert rows._effects is not None
        codes = np.column_stack([each.codes for each in levels])
        families = [None if matrix is None else _families(matrix, level_codes) for level_codes, matrix in levels]
        groups, nesting = groups_and_nesting(codes, [*map(len, self.terms)], families)
        effects = replace(
            rows._effects,
            levels=on_host(codes)[:, None].expand(-1, rows.lower.shape[1], -1),
            relationships=tuple(None if matrix is None else _as_correlations(matrix) for _, matrix in levels),
            nesting=nesting,
        )
        return replace(rows, groups=on_host(groups, torch.long), _effects=effects)

    def record(self) -> dict[str, Any]:
        return {
            "groupings": {group: each.record() for group, each in self.groupings.items()},
            "covariates": [each.record() for each in self.covariates],
            "terms": [*map(asdict, self.terms)],
            "columns": self.columns,
            "counts_repeat_rows": self.counts_repeat_rows,
        }

    @classmethod
    def from_record(cls, equations: Sequence[Equation], record: dict[str, Any]) -> Self:
        written = [term for _, term in random_terms(equations)]
        return cls(
            {term.group: grouping_from(term, record["groupings"][term.group]) for term in written},
            [
                Covariates.from_record(terms_of(term.effects)[0], item)
                for term, item in zip(written, record["covariates"], strict=True)
            ],
            tuple(Term(**each) for each in record["terms"]),
            tuple(tuple(Column(*column) for column in item) for item in record["columns"]),
            record["counts_repeat_rows"],
        )


def _families(matrix: Any, codes: np.ndarray) -> np.ndarray:
    """The family of each level, which is its connected component. Only the levels in use link others."""
    used = np.unique(codes)
    found = np.zeros(matrix.shape[0], dtype=int)
    found[used] = connected_components(matrix[used][:, used], directed=False)[1]
    return found


def _as_correlations(matrix: Any) -> Relationship:
    entries, size = matrix.tocoo(), matrix.shape[0]
    keys = entries.row.astype(np.int64) * size + entries.col
    deviations = np.sqrt(matrix.diagonal())
    values = entries.data / (deviations[entries.row] * deviations[entries.col])
    order = keys.argsort()
    return Relationship(size, on_host(keys[order]), on_host(values[order]))
