"""Damped Newton steps on a factor model, and the information that each pass should bring."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.factors.curvature import Curvature
from torchprobit.inference.factors.evaluation import FactorEvaluation
from torchprobit.inference.factors.information import Request
from torchprobit.inference.factors.layout import Layout
from torchprobit.training.trust_region import LARGEST_CHANGE

#: No outcome moves further in a step, in latent units or as a share of its slopes.
LONGEST_MOVE = 0.75
MAX_SHORTENINGS = 60
#: An outcome with a larger rho cuts the factors off sharply.
WALL = 10.0
#: The information is whole for up to so many parameters, and unless there are so many outcomes for each factor.
MOST_DENSE, OUTCOMES_FOR_A_FACTOR = 800, 30
#: Directions beyond those that the factors can take up, and the missing share that the last may have.
SPARE_DIRECTIONS, LAST_SHARE = 12, 0.3
#: The particles for the information: with so many outcomes, whose factors are nearly normal, and with fewer.
FEW_PARTICLES, MORE_PARTICLES = 16, 32
#: `[2, D]` each: an earlier step, and by how much the score fell along it.
Secants = Sequence[Tensor]


@dataclass(frozen=True, kw_only=True)
class FactorStep:
    """Attributes:
    point: where it ends; `step` `[D]` leads there.
    length: the longest move of an outcome, in latent units.
    The others are as in `trust_region.Step`.
    """

    point: Tensor
    step: Tensor
    length: float
    is_whole: bool
    size: float
    error: float
    gain: float
    noise_gain: float


def propose(layout: Layout, here: FactorEvaluation, damping: float, secants: Secants = ()) -> FactorStep:
    curvature, point, gaps = here.curvature, here.point, layout.model.response.gaps
    assert curvature is not None
    slopes = torch.cat([here.score[:, None], here.noise], dim=1)
    step, noise = _solve(curvature, slopes, damping, secants).tensor_split([1], dim=1)
    lengths = _lengths(layout, point, local := step[:, 0][layout.places])
    kept = LONGEST_MOVE / (lengths.max() if layout.is_shared else lengths).clamp(min=LONGEST_MOVE)
    first = layout.model.observations.design.n_coefficients
    for _ in range(MAX_SHORTENINGS):
        reached = layout.stepped(point, local * kept)
        if (gaps(layout.locations(reached)[first:]) > gaps(layout.locations(point)[first:]) / LARGEST_CHANGE).all():
            break
        kept = kept / 2
    taken, se = torch.zeros_like(here.score).index_put_((layout.places,), local * kept), curvature.errors(damping)
    rise = float(here.score @ taken)
    return FactorStep(
        point=reached,
        step=taken,
        length=float((lengths * kept).max()),
        is_whole=bool(kept.min() == 1) and damping <= curvature.least / 20,
        size=float((step[:, 0] / se).abs().max()),
        error=float((noise.norm(dim=1) / se).max()),
        gain=rise - (curvature.bend(taken) if not secants else rise**2 / float(here.score @ step)) / 2,
        noise_gain=float((noise * here.noise).sum() / 2),
    )


def _solve(curvature: Curvature, slopes: Tensor, damping: float, secants: Secants) -> Tensor:
    """The inverse information times `[D, n]`, corrected by L-BFGS (Nocedal and Wright 2006, algorithm 7.4)."""
    if not secants:
        return curvature.solve(slopes, damping)
    *earlier, (step, fall) = secants
    along = step @ slopes / (step @ fall)
    inner = _solve(curvature, slopes - fall.outer(along), damping, earlier)
    return inner + step.outer(along - fall @ inner / (step @ fall))


def _lengths(layout: Layout, point: Tensor, step: Tensor) -> Tensor:
    """`[p, 1]`."""
    return torch.cat([step[:, : layout.k], step[:, layout.k :] / layout.split(point)[2]], dim=1).norm(
        dim=1, keepdim=True
    )


def distance(layout: Layout, point: Tensor, other: Tensor) -> float:
    return float(_lengths(layout, point, other - point).max())


def request(layout: Layout, point: Tensor, last: Curvature | None, of_variance: float, effort: int = 1) -> Request:
    """With the axes of the `last` curvature to begin from. The `effort` multiplies the particles."""
    p, size, directions = len(point), layout.size, None
    if not layout.is_shared and size > MOST_DENSE and p >= OUTCOMES_FOR_A_FACTOR * layout.n_factors:
        if last is None:  # Each of an outcome's coordinates moves with each of its slopes.
            rho = layout.split(point)[2]
            scales = pad(torch.ones_like(point[:, layout.k :]), (layout.k, 0)).maximum(1 / rho)
            directions = (scales.diag_embed()[..., None] * point[:, None, None, layout.k :]).reshape(size, -1)
            directions = _with_more(directions, SPARE_DIRECTIONS)
        elif last.rest is not None:
            directions = last.directions()
            directions = _with_more(directions, len(last.shares)) if last.shares[-1] > LAST_SHARE else directions
        directions = directions if directions is not None and directions.shape[1] < size / 3 else None
    n_particles = MORE_PARTICLES if of_variance and directions is None else FEW_PARTICLES
    return Request(n_particles * effort, directions, has_walls(layout, point), of_variance)


def has_walls(layout: Layout, point: Tensor) -> bool:
    return bool(layout.split(point)[2].max() > WALL)


def _with_more(directions: Tensor, count: int) -> Tensor:
    generator = torch.Generator(directions.device).manual_seed(count)
    more = directions.new_empty(len(directions), count).normal_(generator=generator)
    return torch.linalg.qr(torch.cat([directions, more], dim=1))[0]
