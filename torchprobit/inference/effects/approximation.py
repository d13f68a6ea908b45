"""A normal approximation to the effects given the responses, which says where the nodes or particles go.

Expectation propagation (Minka 2001) replaces each row's probability, as a function of the shift s of its cells, by a
normal "site"  exp(b's - s'W s / 2).  It matches means and variances closely, where the mode and its curvature would
not. The likelihood does not depend on it: a poor approximation only needs more nodes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchprobit.inference.effects.rows import RowLaw
from torchprobit.inference.effects.stages import Stage, product

#: The sites are updated until no cell's mean moves by more than this many standard deviations. They only place the
#: nodes, so that is close enough.
SETTLED = 0.2
#: A guard on the updates.
MAX_ROUNDS = 40
#: All sites are updated at once, which may oscillate. After this many rounds each update is damped by a half.
FULL_ROUNDS = 5
#: The step of the finite differences that give the transport. It is near the best for float64.
STEP = 1e-6


class Sites(NamedTuple):
    """Each row's site: `precisions` is W `[R, p, p]`, and `linear` is b `[R, p, 1]`."""

    precisions: Tensor
    linear: Tensor


class Law(NamedTuple):
    """A unit's effects are  mean - regression (the effects above it) + root e,  for a standard normal e.

    Attributes: `mean` `[U, Q, 1]`, `regression` `[U, Q, A]` and `root` `[U, Q, Q]`, which is triangular.
    """

    mean: Tensor
    regression: Tensor
    root: Tensor


class Transport(NamedTuple):
    """As the D parameters move, a top's effects v move by  shift + stretch (v - mean).

    Any such change of variables leaves the integral as it is. This one follows the approximation, and so takes nearly
    all of the noise out of the derivatives.

    Attributes: `shift` `[n, Q, D]` and `stretch` `[n, Q, Q, D]`.
    """

    shift: Tensor
    stretch: Tensor


def approximate(stages: Sequence[Stage], rows: RowLaw) -> tuple[list[Law], Sites]:
    """The approximate law of each stage's effects, and the sites that give it."""
    loadings = torch.cat([stage.loadings for stage in stages], dim=2)
    mean = loadings.new_zeros(*loadings.shape[:2], 1)
    covariance = product(loadings, loadings.mT)
    sites = Sites(covariance * 0, mean * 0)
    identity = mean.new_ones(mean.shape[1]).diag()
    for done in range(MAX_ROUNDS):
        # The law of each row's shift without its own site.
        without = _inverse(identity - product(covariance, sites.precisions))
        centre = product(without, mean - product(covariance, sites.linear))
        spread = product(without, covariance)
        slopes, curvatures = rows.averaged(centre, spread)
        widened = _inverse(identity - product(curvatures, spread))
        precisions = product(widened, curvatures)
        fresh = Sites(precisions, product(precisions, centre) + product(widened, slopes))
        sites = fresh if done < FULL_ROUNDS else Sites(*map(torch.lerp, sites, fresh, (0.5, 0.5)))
        last = mean
        laws, mean, covariance = _eliminated(stages, loadings, sites)
        if done and ((mean - last)[..., 0].square() <= SETTLED**2 * covariance.diagonal(dim1=1, dim2=2)).all():
            break
    return laws, sites


def _eliminated(stages: Sequence[Stage], loadings: Tensor, sites: Sites) -> tuple[list[Law], Tensor, Tensor]:
    """The stages' laws, and the mean `[R, p, 1]` and covariance `[R, p, p]` of each row's shift.

    From the last stage up, each is regressed out of the loadings `[R, p, all Q]` of those above it.
    """
    mean, covariance, left, laws = sites.linear * 0, sites.precisions * 0, loadings, []
    for stage in reversed(stages):
        above, size, count = left.shape[2] - stage.size, stage.size, stage.tiles.n_units
        if not size:
            laws.append(Law(*(mean.new_zeros(count, 0, columns) for columns in (1, above, 0))))
            continue
        terms = torch.cat([product(sites.precisions, left), sites.linear - product(sites.precisions, mean)], dim=2)
        sums = stage.tiles.products(loadings[..., above : above + size], terms)
        root = _inverse_root(sums[..., above:-1] + mean.new_ones(size).diag())
        solved = product(root, product(root.mT, torch.cat([sums[..., :above], sums[..., -1:]], dim=2)))
        laws.append(Law(solved[..., -1:], solved[..., :-1], root))
        moved = stage.tiles.times(left[..., above:], torch.cat([solved, root], dim=2))
        regressed, shift, spread = moved.split([above, 1, size], dim=2)
        mean, left = mean + shift, left[..., :above] - regressed
        covariance = covariance + (spread[:, :, None] * spread[:, None]).sum(3)
    return laws[::-1], mean, covariance


def transport(stages: Sequence[Stage], top: Law, sites: Sites, shift_slopes: Tensor) -> Transport:
    """The transport of the top's effects, when each site moves with its row's edges by these slopes `[R, p, D]`."""
    loadings = torch.cat([stage.loadings for stage in stages], dim=2)
    shifts = []
    stretches = []
    inverse = top.root.inverse()
    precision = inverse.mT @ inverse
    for place, slopes in enumerate(shift_slopes.unbind(2)):
        change = torch.cat([stage.slopes[:, :, stage.places == place].sum(2) for stage in stages], dim=2)
        moved = Sites(sites.precisions, sites.linear + STEP * product(sites.precisions, slopes[..., None]))
        law = _eliminated(stages, loadings + STEP * change, moved)[0][0]
        shifts.append((law.mean - top.mean)[..., 0] / STEP)
        stretches.append((law.root @ law.root.mT - top.root @ top.root.mT) @ precision / (2 * STEP))
    return Transport(torch.stack(shifts, dim=-1), torch.stack(stretches, dim=-1))


def _inverse(matrices: Tensor) -> Tensor:
    return 1 / matrices if matrices.shape[-1] == 1 else matrices.inverse()


def _inverse_root(precisions: Tensor) -> Tensor:
    """An upper triangular root of the inverse of each precision matrix."""
    if precisions.shape[-1] == 1:
        return precisions.rsqrt()
    identity = precisions.new_ones(precisions.shape[-1]).diag()
    return torch.linalg.solve_triangular(torch.linalg.cholesky(precisions).mT, identity, upper=True)
