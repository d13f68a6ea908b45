"""Random effects as the engine sees them.

Each term gives every one of its levels q normal effects u, with a covariance G, and adds z'u to a cell's latent value.
Levels are independent, unless the term has a relationship A between them. So two cells i and j have the covariance

    sum over terms of  A[level i, level j] z_i' G z_j,    plus their residuals', if they are in the same row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import torch
from torch import Tensor

from torchprobit.memory import require_memory
from torchprobit.model.effects.nesting import Nesting


@dataclass(frozen=True)
class Term:
    """One term of a formula, such as `(1 + time | id)`.

    Attributes:
        group: what its levels are, such as `school:room`.
        names: of its q effects, such as `Intercept` or `y1: time`.
        owners: the coordinate whose units each effect has.
        basis: B `[q, q]`, for which the columns z'B are orthonormal over the fitted rows.
    """

    group: str
    names: tuple[str, ...]
    owners: tuple[int, ...]
    basis: tuple[tuple[float, ...], ...]

    def __len__(self) -> int:
        return len(self.names)

    def parameter_names(self) -> list[str]:
        deviations = [f"sd[{self.group}: {name}]" for name in self.names]
        return deviations + [f"cor[{self.group}: {one}, {other}]" for one, other in combinations(self.names, 2)]


@dataclass(frozen=True)
class Relationship:
    """The correlations between a term's levels that are not zero.

    Attributes:
        keys, values: `[n]`; the key of levels a and b is  a * n_levels + b,  and the keys ascend.
    """

    n_levels: int
    keys: Tensor
    values: Tensor

    def among(self, levels: Tensor) -> Tensor:
        """The correlations `[..., m, m]` among these levels `[..., m]`."""
        wanted = levels[..., None] * self.n_levels + levels[..., None, :]
        places = torch.searchsorted(self.keys, wanted).clamp_(max=len(self.keys) - 1)
        return self.values[places] * (self.keys[places] == wanted)

    def to(self, device: torch.device | str) -> Self:
        return replace(self, keys=self.keys.to(device), values=self.values.to(device))


@dataclass(frozen=True)
class Effects:
    """The random effects of N rows of p cells, or of N groups whose rows stand side by side.

    There are T terms, with Q effects in all.

    Attributes:
        design: z, `[N, p, Q]`, term after term.
        levels: `[N, p, T]`, each numbered from 0.
        relationships: None for a term whose levels are independent.
        nesting: how the terms nest over all the rows, once those are in groups.
        contrasts: `[N, rows, b, b]`, for a group's multinomial choices. The design then includes them.
        are_alike: whether the groups are known to have the same covariance.
    """

    terms: tuple[Term, ...]
    design: Tensor
    levels: Tensor
    relationships: tuple[Relationship | None, ...]
    nesting: Nesting | None = None
    contrasts: Tensor | None = None
    are_alike: bool = False

    def __getitem__(self, rows: slice | Tensor) -> Self:
        contrasts = None if self.contrasts is None else self.contrasts[rows]
        return replace(self, design=self.design[rows], levels=self.levels[rows], contrasts=contrasts)

    def to(self, device: torch.device | str) -> Self:
        relationships = tuple(each and each.to(device) for each in self.relationships)
        return replace(self, design=self.design.to(device), levels=self.levels.to(device), relationships=relationships)

    def identifying_parts(self) -> list[Tensor]:
        related = [part for each in self.relationships if each for part in (each.keys, each.values)]
        return [self.design, self.levels, *related]

    @property
    def designs(self) -> Sequence[Tensor]:
        """`[N, p, q]` for each term."""
        return self.design.split([*map(len, self.terms)], dim=2)

    @cached_property
    def correlations(self) -> list[Tensor]:
        """For each term, the correlations `[N, p, p]` between the levels of each two cells."""
        n, p, _ = self.levels.shape
        require_memory(48 * n * p * p * len(self.terms), f"The covariances of {p:,} responses", self.levels.device)
        return [
            (levels[..., None] == levels[:, None]).to(self.design) if related is None else related.among(levels)
            for levels, related in zip(self.levels.unbind(2), self.relationships, strict=True)
        ]

    def covariance(self, roots: Sequence[Tensor], residual: Tensor) -> Tensor:
        """The groups' covariances `[N, p, p]`, from a root `[q, q]` of each term's G and a row's residual `[b, b]`."""
        n, p, _ = self.design.shape
        b = len(residual)
        of_rows = residual if self.contrasts is None else self.contrasts @ residual @ self.contrasts.mT
        blocks = of_rows.expand(n, p // b, b, b).movedim(1, -1).diag_embed(dim1=1, dim2=3)
        total = blocks.reshape(n, p, p)
        for design, root, correlations in zip(self.designs, roots, self.correlations, strict=True):
            loadings = design @ root
            total = total + correlations * (loadings @ loadings.mT)
        return total
