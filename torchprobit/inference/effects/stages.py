"""A block of groups as stages of effects: the top of each group, and the levels inside it.

The effects v are standard normal, and move a row's cells by c v. The loadings c are linear in theta.

Shapes: n groups; R rows of p cells; and in a stage U units with Q effects each, and t parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchprobit.memory import require_memory
from torchprobit.model import Observations
from torchprobit.model.effect_space import EffectSpace
from torchprobit.model.effects.terms import Relationship

#: The widths of a tile that are tried, beside the size of the largest unit.
WIDTHS = (*range(1, 17), 24, 32, 64, 256, 1024)
#: The overhead of a tile, counted in rows. Both affect only speed.
COST_OF_A_TILE = 4


@dataclass(frozen=True)
class Tiles:
    """Each unit's rows in tiles of one width, so that sums over units of any sizes are batched matrix products.

    Attributes:
        units: `[T]`, each tile's unit.
        places: `[R]`, each row's place among the tiles' rows; None if the rows already stand in that order.
    """

    n_units: int
    width: int
    units: Tensor
    places: Tensor | None

    @classmethod
    def of(cls, units: Tensor) -> "Tiles":
        """From each row's unit `[R]`, numbered from 0 with no gaps."""
        sizes, order = units.bincount(), units.argsort(stable=True)
        widths = sizes.new_tensor([*WIDTHS, int(sizes.max())])
        distinct, repeats = sizes.unique(return_counts=True)
        width = int(widths[((-(-distinct // widths[:, None]) * repeats).sum(1) * (widths + COST_OF_A_TILE)).argmin()])
        counts = -(-sizes // width)
        shifts = (counts.cumsum(0) - counts) * width - (sizes.cumsum(0) - sizes)
        places = torch.empty_like(units).index_put_((order,), torch.arange(len(units), device=units.device))
        return cls(len(sizes), width, torch.repeat_interleave(counts), places + shifts[units])

    def tiled(self, rows: Tensor) -> Tensor:
        """Arrange rows `[R, a, ...]` as tiles `[T, width a, ...]`, padded with zeros."""
        if self.places is not None:
            rows = rows.new_zeros(len(self.units) * self.width, *rows.shape[1:]).index_copy_(0, self.places, rows)
        return rows.reshape(len(self.units), self.width * rows.shape[1], *rows.shape[2:])

    def of_tiles(self, by_unit: Tensor, dim: int = 0) -> Tensor:
        return by_unit if len(self.units) == self.n_units else by_unit.index_select(dim, self.units)

    def summed(self, by_tile: Tensor, dim: int = 0) -> Tensor:
        return by_tile if len(self.units) == self.n_units else summed(by_tile, self.units, self.n_units, dim)

    def products(self, left: Tensor, right: Tensor) -> Tensor:
        """`[U, i, j]`: the sums of left' right, from `[R, a, i]` and `[R, a, j]`."""
        return self.summed(self.tiled(left).mT @ self.tiled(right))

    def times(self, rows: Tensor, by_unit: Tensor) -> Tensor:
        """`[R, a, j]`: each row's `[R, a, i]` times its unit's `[U, i, j]`."""
        found = product(self.tiled(rows), self.of_tiles(by_unit)).view(-1, rows.shape[1], by_unit.shape[2])
        return found if self.places is None else found[self.places]


@dataclass(frozen=True)
class Stage:
    """One stage of effects, whose U units are independent given the stages above.

    Attributes:
        parents: `[U]`, each unit's parent among the units of the stage above.
        mixes: by term, `[R, m]`: each row's level as a combination of the m independent ones in its unit.
        places: `[t]`, the places of its parameters among all D.
        slopes: `[R, p, t, Q]`, the derivatives of the loadings by those parameters.
        loadings: c, `[R, p, Q]`.
    """

    tiles: Tiles
    parents: Tensor
    mixes: dict[int, Tensor]
    places: Tensor
    slopes: Tensor
    loadings: Tensor

    @property
    def size(self) -> int:
        return self.loadings.shape[2]


@dataclass(frozen=True)
class Hierarchy:
    """The stages of a block of groups.

    Attributes:
        stages: from the top down. The rows stand in the tiles of the last.
        rows: `[R]`, the rows' places among the n m rows of the batch.
        is_real: `[R]`, false for those that only pad a tile.
    """

    stages: list[Stage]
    rows: Tensor
    is_real: Tensor

    @classmethod
    def of(cls, groups: Observations, space: EffectSpace, theta: Tensor, plan: Sequence[Sequence[int]]) -> "Hierarchy":
        """From a batch, and the terms of each stage in `plan`. The first and the last stage may have no terms."""
        n, cells = groups.lower.shape
        p = space.n_outcomes
        effects = groups._effects
        assert effects is not None
        # Padding has neither a response nor effects, and is dropped. A group keeps its first row in any case.
        is_kept = (groups.bounded().any(2) | effects.design.any(2)).view(n, -1, p).any(2)
        is_kept[:, 0] = True
        (rows,) = is_kept.flatten().nonzero().T
        levels = effects.levels[:, ::p].flatten(0, 1)
        units = [rows // (cells // p)]
        for terms in plan[1:]:
            units.append(levels[rows, terms[0]].unique(return_inverse=True)[1] if terms else units[-1])
        last = Tiles.of(units[-1])
        numbers = last.tiled(torch.arange(1, len(rows) + 1, device=rows.device)[:, None])
        is_real = numbers.flatten() > 0
        sources = numbers.where(numbers > 0, numbers[:, :1]).flatten() - 1
        rows, units = rows[sources], [each[sources] for each in units]
        designs = [design.reshape(-1, p, design.shape[2])[rows] * is_real[:, None, None] for design in effects.designs]
        stages = []
        for depth, terms in enumerate(plan):
            is_last = depth == len(plan) - 1
            tiles = Tiles(last.n_units, last.width, last.units, None) if is_last else Tiles.of(units[depth])
            parents = rows.new_zeros(tiles.n_units).index_put_((units[depth],), units[max(depth - 1, 0)])
            mixes = {
                term: theta.new_ones(len(rows), 1)
                if depth
                else _mix(units[0], levels[rows, term], effects.relationships[term])
                for term in terms
            }
            places, slopes = _slopes(space, mixes, designs)
            loadings = torch.einsum("rptq,t->rpq", slopes, theta[places])
            stages.append(Stage(tiles, parents, mixes, places + space.n_coefficients, slopes, loadings))
        return cls(stages, rows, is_real)

    def of_rows(self, by_cell: Tensor) -> Tensor:
        """Rearrange the batch's cells `[n, m p, ...]` as rows `[R, p, ...]`."""
        return by_cell.flatten(0, 1).unflatten(0, (-1, self.stages[0].loadings.shape[1]))[self.rows]


def _mix(groups: Tensor, levels: Tensor, relationship: Relationship | None) -> Tensor:
    """Each row's level at the top as a combination `[R, m]` of the m independent levels of its group."""
    distinct, codes = levels.unique(return_inverse=True)
    owners = torch.empty_like(distinct).index_put_((codes,), groups)
    counts, order = owners.bincount(), owners.argsort(stable=True)
    places = order.argsort() - (counts.cumsum(0) - counts)[owners]
    if relationship is None:
        return one_hot(places[codes], int(counts.max())).double()
    members = distinct.new_full((len(counts), int(counts.max())), -1).index_put_((owners, places), distinct)
    is_member = members >= 0
    values, vectors = torch.linalg.eigh(relationship.among(members) * is_member[:, None] * is_member[..., None])
    return (vectors * values.clamp(min=0).sqrt()[:, None])[groups, places[codes]]


def _slopes(space: EffectSpace, mixes: dict[int, Tensor], designs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The places `[t]` in theta of these terms' triangles, and the slopes `[R, p, t, Q]` of the loadings by them."""
    like = designs[0]
    numbers = space.triangles(torch.arange(space.n_theta, device=designs[0].device))
    sizes = [(len(numbers[term]), mix.shape[1]) for term, mix in mixes.items()]
    shape = *like.shape[:2], sum(q * (q + 1) // 2 for q, _ in sizes), sum(q * m for q, m in sizes)
    require_memory(32 * torch.Size(shape).numel(), f"{shape[3]:,} random effects on {shape[0]:,} rows", like.device)
    slopes, places, first = like.new_zeros(shape), list[int](), 0
    for (term, mix), (q, m) in zip(mixes.items(), sizes, strict=True):
        columns = designs[term] @ like.new_tensor(space.terms[term].basis)
        for a, b in torch.tril_indices(q, q, device="cpu").T.tolist():
            slopes[:, :, len(places), first + b : first + q * m : q] = columns[..., a, None] * mix[:, None]
            places.append(int(numbers[term][a, b]))
        first += q * m
    return like.new_tensor(places, dtype=torch.long), slopes


def functionals(stage: Stage, space: EffectSpace, theta: Tensor) -> dict[int, Tensor]:
    """By term, `[R, q, Q]`: each row's effects u as combinations of its unit's v."""
    roots, found, first = space.roots(theta), {}, 0
    for term, mix in stage.mixes.items():
        block = (mix[:, None, :, None] * roots[term][:, None]).flatten(2)
        found[term], first = pad(block, (first, stage.size - first - block.shape[2])), first + block.shape[2]
    return found


def summed(values: Tensor, owners: Tensor, count: int, dim: int = 0) -> Tensor:
    """Add the values up along one dimension, into `count` owners."""
    shape = *values.shape[:dim], count, *values.shape[dim + 1 :]
    index = owners.view(-1, *[1] * (values.ndim - dim - 1)).expand_as(values)
    return values.new_zeros(shape).scatter_add_(dim, index, values)


def product(left: Tensor, right: Tensor) -> Tensor:
    """The product of batches of matrices. If the inner size is 1, an elementwise product is several times as quick."""
    return left * right if left.shape[-1] == 1 else left @ right
