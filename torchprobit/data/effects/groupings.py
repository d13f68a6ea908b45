"""The grouping after a random term's bar. It gives each unit a level, and says how the levels are related.

A new kind of relatives is a subclass of `Grouping` whose `levels` gives their matrix.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from torchprobit.data.effects import relationships
from torchprobit.data.effects.relationships import Pedigree, Relations, labels_of
from torchprobit.data.formulas.random_terms import RandomTerm
from torchprobit.data.names import listed
from torchprobit.data.records import decode_array, encode_array
from torchprobit.errors import ProbitError


class Levels(NamedTuple):
    """Each unit's level, `codes` `[N]`; and the levels' covariance `matrix`, or None if they are independent."""

    codes: np.ndarray
    matrix: sparse.csr_array | None = None


@dataclass(frozen=True)
class Grouping:
    """Independent levels, which are the combinations of some columns' values. Its tables have a row for each unit."""

    columns: list[str]

    def levels(self, units: pd.DataFrame) -> Levels:
        """The units' levels. A unit with no label gets a level to itself."""
        labels = self._columns_of(units)
        codes = labels.groupby([*labels.columns], sort=True, observed=True).ngroup().fillna(-1).to_numpy(int)
        return Levels(np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes))

    def labels(self, units: pd.DataFrame) -> np.ndarray:
        """The label `[N]` by which each unit's level is known in another table, or None."""
        first, *others = (labels_of(column) for _, column in self._columns_of(units).items())
        if not others:
            return first
        return np.array(
            [None if None in each else ":".join(map(_quoted, each)) for each in zip(first, *others, strict=True)]
        )

    def variances(self, units: pd.DataFrame) -> np.ndarray | float:
        """The variance `[N]` of each unit's level. If the table lacks the columns, it is that of a new level."""
        return self.usual_variance

    @property
    def usual_variance(self) -> float:
        """The variance of a new level, for which the shares of variance are reported."""
        return 1.0

    def record(self) -> dict[str, Any]:
        return {}

    def _columns_of(self, units: pd.DataFrame) -> pd.DataFrame:
        return units[[_required(name, units) for name in dict.fromkeys(self.columns)]]


class Twins(Grouping):
    """Each row is a twin, identified by the pair and the place in it."""

    def levels(self, units: pd.DataFrame) -> Levels:
        if (labels := self._columns_of(units)).isna().any(axis=None):
            raise ProbitError(f"Every twin needs a {' and a '.join(self.columns)}.")
        return Levels(np.arange(len(units)), relationships.of_twins(*(labels[name] for name in self.columns)))

    def labels(self, units: pd.DataFrame) -> np.ndarray:
        pairs = self._columns_of(units)[self.columns[0]]
        places = pairs.groupby(pairs, observed=True, dropna=False).cumcount() + 1
        return np.array([pair and f"{pair}:{place}" for pair, place in zip(labels_of(pairs), places, strict=True)])


@dataclass(frozen=True)
class Related(Grouping):
    """Levels that are related by the user's `matrix`, whose labels are `known`."""

    known: list[str] = field(default_factory=list)
    matrix: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def labels(self, units: pd.DataFrame) -> np.ndarray:
        return labels_of(units[_required(self.columns[0], units)])

    def levels(self, units: pd.DataFrame) -> Levels:
        """A level that the matrix lacks is related to no other."""
        known, matrix = self._relationship(units)
        codes, labels = pd.factorize(self.labels(units))
        places = pd.Index(known).get_indexer(pd.Index([*labels, *[None] * (codes < 0).sum()]))
        codes = np.where(codes < 0, len(labels) + np.cumsum(codes < 0) - 1, codes)
        (rows,) = np.nonzero(places >= 0)
        is_new = places < 0
        picks = sparse.csr_array((np.ones(len(rows)), (rows, places[rows])), shape=(len(places), len(known)))
        return Levels(codes, sparse.csr_array(picks @ matrix @ picks.T + sparse.diags(is_new * self.usual_variance)))

    def variances(self, units: pd.DataFrame) -> np.ndarray | float:
        if self.columns[0] not in units:
            return self.usual_variance
        known, matrix = self._relationship(units)
        return np.append(matrix.diagonal(), self.usual_variance)[
            pd.Index(known).get_indexer(pd.Index(self.labels(units)))
        ]

    def _relationship(self, units: pd.DataFrame) -> tuple[list[str], sparse.csr_array]:
        return self.known, sparse.csr_array(self.matrix)

    @property
    def usual_variance(self) -> float:
        return float(self.matrix.diagonal().mean())

    def record(self) -> dict[str, Any]:
        return {"labels": self.known, "matrix": encode_array(self.matrix)}


@dataclass(frozen=True)
class Family(Related):
    """People related by a `pedigree`. Another table may add people to it."""

    pedigree: Pedigree = field(default_factory=dict)

    @cached_property
    def _as_fitted(self) -> tuple[list[str], sparse.csr_array]:
        return relationships.of_pedigree(self.pedigree)

    def _relationship(self, units: pd.DataFrame) -> tuple[list[str], sparse.csr_array]:
        is_new = np.array(
            [person is not None and person not in self.pedigree for person in self.labels(units).tolist()]
        )
        if not (is_new.any() and set(self.columns) <= set(units.columns)):
            return self._as_fitted
        return relationships.of_pedigree(relationships.pedigree_of(units[self.columns][is_new])[0] | self.pedigree)

    @property
    def usual_variance(self) -> float:
        return 1.0

    def record(self) -> dict[str, Any]:
        return {"pedigree": self.pedigree}


def _required(name: str, units: pd.DataFrame) -> str:
    if name not in units:
        raise ProbitError(f"This answer depends on each row's group, and the table has no column {name!r}.")
    return name


def _quoted(part: str) -> str:
    return repr(part) if ":" in part else part


def groupings_of(
    terms: list[RandomTerm], units: pd.DataFrame, relations: Relations | None
) -> tuple[dict[str, Grouping], list[str]]:
    """Each term's Grouping by its name, and notes. It takes every unit, since a pedigree needs those with no
    outcome.
    """
    found, notes = dict[str, Grouping](), list[str]()
    n_related = len({term.group for term in terms if term.relatives == "related"})
    if relations is not None and not n_related:
        raise ProbitError("relations is for a formula with a term such as (1 | related(species)).")
    for term in terms:
        if term.group in found:
            if found[term.group].columns != term.columns:
                raise ProbitError(f"Every term with {term.group}() must name the same columns.")
        elif term.relatives == "pedigree":
            pedigree, more = relationships.pedigree_of(units[term.columns])
            found[term.group], notes = Family(term.columns, pedigree=pedigree), [*notes, *more]
        elif term.relatives == "related":
            found[term.group] = Related(term.columns, *relationships.given_for(relations, term.columns[0], n_related))
        else:
            found[term.group] = (Twins if term.relatives else Grouping)(term.columns)
    return found, notes


def require_known(group: str, grouping: Grouping, units: pd.DataFrame) -> None:
    """Refuse fitted levels that the user's matrix lacks."""
    if type(grouping) is Related and (lacking := sorted({*grouping.labels(units)} - {*grouping.known})):
        raise ProbitError(f"The matrix for {group} lacks these levels: {listed(lacking, 7)}.")


def grouping_from(term: RandomTerm, record: dict[str, Any]) -> Grouping:
    if term.relatives == "pedigree":
        return Family(term.columns, pedigree=record["pedigree"])
    if term.relatives == "related":
        matrix = decode_array(record["matrix"]).reshape(len(record["labels"]), -1)
        return Related(term.columns, record["labels"], matrix)
    return (Twins if term.relatives else Grouping)(term.columns)
