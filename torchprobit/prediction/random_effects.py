"""Random effects given the fitted responses, and draws of new ones."""

import numpy as np
import pandas as pd
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchprobit.data.effects.groupings import Grouping, Levels
from torchprobit.inference.e_step import Task, Wanted
from torchprobit.inference.effects.integrator import ExactOverEffects, OverEffects
from torchprobit.model import Observations, Parameters
from torchprobit.model.effect_space import EffectSpace
from torchprobit.model.model import Model
from torchprobit.numerics.devices import on_host
from torchprobit.numerics.modes import default_modes
from torchprobit.numerics.slicing import even_slices
from torchprobit.prediction.regression import regressed_on_latent
from torchprobit.prediction.rows import Rows
from torchprobit.samplers import GHK
from torchprobit.samplers.base import BLOCK_ELEMENTS


@torch.no_grad()
@default_modes()
def predicted_effects(
    rows: Rows, space: EffectSpace, point: Parameters, n_particles: int, generator: torch.Generator
) -> pd.DataFrame:
    """The `mean` and `sd` of each `effect` of each `level` of each `group`, given the fitted rows' responses."""
    random = rows.coding.random
    assert random is not None
    # Somebody with no response has the effects that those of their relatives imply.
    linked, taken, _ = rows.linked(keeps_all=any(type(each) is not Grouping for each in random.groupings.values()))
    assert linked._effects is not None
    moments = _moments(Model.as_given(linked, space), space, point, n_particles, generator)
    units, parts = (rows.units(), [])
    has_response = linked.bounded().any(2).any(1).numpy()
    for term, levels, of_term in zip(
        space.terms, linked._effects.levels[:, 0].T, moments.split([*map(len, space.terms)], dim=2), strict=True
    ):
        grouping = random.groupings[term.group]
        listed = np.flatnonzero(has_response | (type(grouping) is not Grouping))
        firsts = listed[np.unique(levels.numpy()[listed], return_index=True)[1]]
        # The engine's effects are standardised by the level's variance in the relationship matrix, and by the
        # residual's.
        deviations = np.broadcast_to(np.sqrt(grouping.variances(units)), len(units))[taken.numpy()[firsts], None]
        means, spreads = of_term.numpy()[:, firsts] * deviations * space.units(term, point.locations()).numpy()
        labels = grouping.labels(units)[taken.numpy()[firsts]]
        index = pd.MultiIndex.from_product([[term.group], labels, term.names], names=["group", "level", "effect"])
        parts.append(pd.DataFrame({"mean": means.ravel(), "sd": spreads.ravel()}, index))
    return pd.concat(parts).reset_index()


def _moments(
    model: Model, space: EffectSpace, point: Parameters, n_particles: int, generator: torch.Generator
) -> Tensor:
    """`[2, N, Q]`: the mean and standard deviation of each row's effects."""
    task = Task.at(model, point, GHK())
    found = point.beta.new_zeros(2, len(model.observations), sum(map(len, space.terms)))
    kind = next((kind for kind in (ExactOverEffects, OverEffects) if kind.takes(task)), None)
    first = 0
    if integrator := kind and kind(GHK(), n_particles, generator):
        integrator.prepare(model, point, Wanted())
    for rectangle, _, members in model.rectangles:
        assert members is not None
        n, cells = rectangle.lower.shape
        most = BLOCK_ELEMENTS // (cells * cells * found.shape[2])
        for block in integrator.blocks(model.on(rectangle), Wanted()) if integrator else even_slices(n, most):
            if integrator:
                place = slice(first + block.start, first + block.stop)
                moments = integrator.integral(model.on(rectangle[block]), point, place)[0].moments()
            else:
                moments = _by_regression(rectangle[block], space, point, n_particles, generator)
            found[:, members[block][members[block] >= 0]] = moments[:, members[block] >= 0]
        first += n
    return found


def _by_regression(
    groups: Observations, space: EffectSpace, point: Parameters, n_particles: int, generator: torch.Generator
) -> Tensor:
    """The same moments `[2, n, m, Q]` for a rectangle of groups, by regressing the effects on the latent vectors."""
    effects = groups._effects
    p = space.n_outcomes
    roots = space.roots(space.values(point))
    assert effects is not None
    with_cells = [
        correlations[:, ::p, None] * (design @ root @ root.T).mT[:, None]
        for correlations, design, root in zip(effects.correlations, effects.designs, roots, strict=True)
    ]
    across = torch.cat(with_cells, dim=2)
    variances = torch.cat([root.square().sum(1) for root in roots])
    # A cell with no response tells nothing, and would only add noise.
    target, is_seen = groups.target(point), groups.bounded().any(2)
    target = target._with(covariance=target.structure.without(~is_seen))
    across = across * is_seen[:, None, None]
    found = regressed_on_latent(target, across.flatten(1, 2), variances.repeat(across.shape[1]), n_particles, generator)
    return found.unflatten(2, across.shape[1:3])


def new_effects(
    rows: Rows, nothing: Observations, point: Parameters, n_draws: int, generator: torch.Generator
) -> Tensor:
    """Draw new effects for every level, and return what they add `[N, p, draws]` to the rows' latent values."""
    random, held = rows.coding.random, point._theta
    assert random is not None
    assert nothing._effects is not None
    assert held is not None
    assert isinstance(held.space, EffectSpace)
    total = nothing.lower.new_zeros(*nothing.lower.shape, n_draws)
    for levels, design, root in zip(
        random.levels(rows.units()), nothing._effects.designs, held.space.roots(held.values), strict=True
    ):
        noise = total.new_empty(levels.codes.max() + 1, len(root), n_draws).normal_(generator=generator)
        total += design @ root @ _related(noise, levels)[on_host(levels.codes)]
    return total


def _related(noise: Tensor, levels: Levels) -> Tensor:
    """From independent normals `[levels, ...]` to those with the levels' correlations, family by family."""
    if (matrix := levels.matrix) is None:
        return noise
    families = connected_components(matrix, directed=False)[1]
    deviations = np.sqrt(matrix.diagonal())
    order = np.argsort(families, kind="stable")
    sizes = np.bincount(families)[families[order]]
    for size in np.unique(sizes):
        members = order[sizes == size].reshape(-1, size)
        a, b = (each.ravel() for each in np.broadcast_arrays(members[:, :, None], members[:, None]))
        correlations = on_host(np.ravel(matrix[a, b]) / (deviations[a] * deviations[b])).view(-1, size, size)
        values, vectors = torch.linalg.eigh(correlations)
        places = on_host(members)
        of_family = noise[places]
        noise[places] = (vectors * values.clamp(min=0).sqrt()[:, None] @ of_family.flatten(2)).view_as(of_family)
    return noise
