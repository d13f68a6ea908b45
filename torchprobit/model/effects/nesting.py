"""How the terms divide the rows: into independent groups, and within those into levels that lie inside others.

Given the effects above them, the levels of an inner term are independent, so each has a small integral of its own. The
terms that are left make up the top, whose effects are integrated together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

#: The most effects on one row that quadrature integrates; its cost is the nodes to this power. Beneath a stage of
#: particles it takes one fewer, if the top allows that.
MOST_BY_QUADRATURE = 3
#: The most effects at the top of a group. They are drawn together, at a cost that grows with their cube.
MOST_AT_THE_TOP = 300


@dataclass(frozen=True)
class Nesting:
    """How the terms of a model nest.

    Attributes:
        sizes: the number of effects that each term gives a level.
        most_rows, most_levels: the most rows in a group, and for each term the most levels in a group.
        chain: sets of terms that have the same levels, each inside those of the next, and all smaller than the groups.
    """

    sizes: tuple[int, ...]
    most_rows: int
    most_levels: tuple[int, ...]
    chain: tuple[tuple[int, ...], ...]

    def stages(self, most_inner: int) -> list[tuple[int, ...]]:
        """The terms at the top, and then those of each stage inside it.

        The inner stages have at most `most_inner` effects on a row between them.
        """
        counts = np.cumsum([sum(self.sizes[term] for term in terms) for terms in self.chain])
        inner = [terms for terms, count in zip(self.chain, counts, strict=True) if count <= most_inner][::-1]
        return [tuple(sorted(set(range(len(self.sizes))).difference(*inner))), *inner]

    def n_effects(self, top: Sequence[int]) -> int:
        """The most effects that these terms have in one group."""
        return sum(self.sizes[term] * self.most_levels[term] for term in top)

    @property
    def suits_quadrature(self) -> bool:
        top, *inner = self.stages(MOST_BY_QUADRATURE)
        return self.n_effects(top) + sum(self.sizes[term] for terms in inner for term in terms) <= MOST_BY_QUADRATURE


def groups_and_nesting(
    levels: np.ndarray, sizes: Sequence[int], families: Sequence[np.ndarray | None]
) -> tuple[np.ndarray, Nesting]:
    """Each row's group `[N]`, from its levels `[N, T]`. A term with a relationship has a family for each level."""
    codes = [renumbered(column) for column in levels.T]
    linked = [
        code if family is None else family[column]
        for code, column, family in zip(codes, levels.T, families, strict=True)
    ]
    groups = _connected(linked)
    most_levels = [int(np.bincount(_parents(code, groups)).max()) for code in codes]
    left = [term for term, family in enumerate(families) if family is None and most_levels[term] > 1]
    chain: list[tuple[int, ...]] = []
    while left:
        finest = max(left, key=lambda term: (most_levels[term] * sizes[term], codes[term].max()))
        finest = max((term for term in left if is_inside(codes[term], codes[finest])), key=lambda t: codes[t].max())
        above = [term for term in left if is_inside(codes[finest], codes[term])]
        chain.append(tuple(term for term in above if codes[term].max() == codes[finest].max()))
        left = [term for term in above if term not in chain[-1]]
    return groups, Nesting(tuple(sizes), int(np.bincount(groups).max()), tuple(most_levels), tuple(chain))


def renumbered(codes: np.ndarray) -> np.ndarray:
    """The same codes numbered from 0 with no gaps, in the same order."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def is_inside(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether the rows `[N]` of each inner level all have the same outer one."""
    return bool((_parents(inner, outer)[inner] == outer).all())


def _parents(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    found = np.zeros(inner.max() + 1, dtype=outer.dtype)
    found[inner] = outer
    return found


def _connected(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Rows are in one group if a chain of shared levels leads from one to the other."""
    first = columns[0]
    for other in columns[1:]:
        size = first.max() + other.max() + 2
        links = coo_array((np.ones(len(first), dtype=bool), (first, other + first.max() + 1)), shape=(size, size))
        first = connected_components(links, directed=False)[1][first]
    return renumbered(first)
