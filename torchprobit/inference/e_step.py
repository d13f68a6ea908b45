"""The E step: the one loop over blocks of groups, for every method and for inference.

An Integrator takes expectations over a block's boxes. All that it returns adds up over blocks, so only one block's
particles exist at a time. To measure the Monte Carlo error, a regular sample of the groups is drawn twice.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.information import DenseInformation, Information
from torchprobit.model import Moments, Parameters
from torchprobit.model.groups import Rectangle
from torchprobit.model.model import Model
from torchprobit.model.structures import Structure
from torchprobit.numerics.linalg import weighted_gram
from torchprobit.numerics.threads import Streams, in_order
from torchprobit.samplers.base import Diagnostics, Sampler

#: About this many groups are drawn twice. Their gaps give the size of the noise to about 5%, if the groups are alike.
REPEATED_GROUPS = 256
#: In a large table at least one group in this many is drawn twice, which adds 3% to the cost.
LONGEST_STRIDE = 32
#: The information's noise averages out over the groups, so its particles are limited to this many over all groups.
INFORMATION_PARTICLES = 2**22


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What a pass over the groups is asked for.

    Attributes:
        scores: each group's score.
        curvature: an information, at least a rough one that will do far from the maximum.
        keeps_information: whether an earlier information will be kept. A rough one is then made only if it is cheap.
        information: the particles for each group from which to take the observed information; 0 for none.
        for_errors: whether standard errors will come from that information.
        last: the information of the last pass, which this one may build on.
        moments: the moments that an M step needs.
        noise: a measure of the Monte Carlo error.
    """

    scores: bool = False
    curvature: bool = False
    keeps_information: bool = False
    information: int = 0
    for_errors: bool = False
    last: Information | None = None
    moments: bool = False
    noise: bool = False


@dataclass(frozen=True, kw_only=True)
class Terms:
    """What a block of n groups contributes. What was not wanted may be None.

    Attributes:
        log_prob: `[n]`, NaN if the sampler gives none.
        scores: `[n, D]`.
        log_prob_error, score_errors: their Monte Carlo errors, or random draws of that size, if the integrator measures
            them.
        second_order: weighted sums over the groups, from which the integrator makes its informations.
    """

    log_prob: Tensor
    scores: Tensor | None = None
    log_prob_error: Tensor | None = None
    score_errors: Tensor | None = None
    second_order: list[Tensor] = field(default_factory=list)
    moments: Moments | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)


@dataclass(frozen=True)
class Block:
    """One block's part in a pass.

    Attributes:
        groups, weights: `[n]`, the groups' numbers and weights.
        repeated: `[r]`, those of the n that were drawn twice.
        gaps: for those, the first draw less the second.
    """

    groups: Tensor
    weights: Tensor
    terms: Terms
    repeated: Tensor
    gaps: Terms

    @property
    def scores(self) -> Tensor:
        assert self.terms.scores is not None
        return self.terms.scores


class Task(NamedTuple):
    """What an integrator is chosen for: a model, the structure of its largest group, and the user's sampler."""

    model: Model
    structure: Structure
    sampler: Sampler

    @classmethod
    def at(cls, model: Model, point: Parameters, sampler: Sampler) -> "Task":
        return cls(model, model.space.structure(model.space.values(point), model.space.shown), sampler)

    @property
    def is_normal(self) -> bool:
        return not self.model.observations.family.n_radii


class Integrator(ABC):
    """A way to integrate a model's boxes. An instance serves one pass. An exact one needs no sampler or generator.

    Attributes:
        is_exact: whether it uses no random numbers.
        rounding: the relative error of its log-likelihood, apart from any Monte Carlo error.
        is_smooth: whether, with the same random numbers, its results are smooth in the parameters.
        measures_noise: whether it gives every group's Monte Carlo error, so that none need be drawn twice.
        error_draws: if so, how many random draws of a score's error it gives for each group.
        final_budget: if so, about how many cells times particles the final evaluation may take.
        gives_moments: whether an M step can follow it.
        gives_errors: whether any pass by GHK can give the standard errors, if it has enough particles.
        is_linear: whether its cost is linear in a group's size. If not, it takes groups of up to MOST_DENSE.
        most_exact: the largest dimension that it integrates by quadrature, once a group's exactly observed values are
            conditioned on. With None, the groups are not sorted by which values those are.
    """

    is_exact: ClassVar[bool] = False
    rounding: ClassVar[float] = 1e-7
    is_smooth: ClassVar[bool] = False
    measures_noise: ClassVar[bool] = False
    gives_moments: ClassVar[bool] = False
    gives_errors: ClassVar[bool] = False
    is_linear: ClassVar[bool] = False
    most_exact: ClassVar[int | None] = None
    fewest_particles: ClassVar[int] = 32
    error_draws: ClassVar[int] = 1
    final_budget: ClassVar[int] = 2**26
    coordinates: ClassVar[type[Coordinates]] = Coordinates

    def __init__(
        self, sampler: Sampler | None = None, n_particles: int = 0, generator: torch.Generator | None = None
    ) -> None:
        self.n_particles = n_particles
        if not self.is_exact:
            assert sampler is not None
            assert generator is not None
            self.sampler, self.streams = sampler, Streams(generator)

    @classmethod
    def takes(cls, task: Task) -> bool:
        """Whether it can integrate this model."""
        return False

    @classmethod
    def information_particles(cls, model: Model, sampler: Sampler) -> tuple[int, int]:
        """The particles for each group that the observed information takes: at first, and at the most."""
        return Integrator.fewest_particles, shared_out(INFORMATION_PARTICLES, model, Integrator.fewest_particles)

    def prepare(self, model: Model, point: Parameters, wanted: Wanted) -> None:  # noqa: B027
        """Work out what all the blocks share."""

    def parts(self, model: Model) -> list[Rectangle]:
        """The groups, in the batches that it can take together."""
        return model.rectangles if self.most_exact is None else model.parts(self.most_exact)

    @abstractmethod
    def blocks(self, rectangle: Model, wanted: Wanted) -> list[slice]:
        """Split a rectangle of groups into the blocks that it takes at one time. Each row is a group."""

    @abstractmethod
    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        """Integrate the groups of one block, which are given as `batch`.

        `rows` are the block's places, counted through all batches. Any further rows of `batch` are repeats, with a
        weight of zero. The `second_order` that is returned is the observed information from each half of the particles,
        `[2, D, D]`.
        """

    def second_order(self, terms: Terms, weights: Tensor) -> list[Tensor]:
        """The sums from which the informations are made: the outer product of the scores, and then the block's
        terms.
        """
        assert terms.scores is not None
        return [weighted_gram(terms.scores, weights), *terms.second_order]

    def informations(
        self, coordinates: Coordinates, point: Parameters, sums: list[Tensor], score: Tensor
    ) -> tuple[Information | None, Information | None]:
        """The rough and the observed information, from `second_order` over all groups. `score` includes the prior's."""
        outer_product, *halves = sums
        rough = DenseInformation(blocks=coordinates.with_invariance_fixed(outer_product, point)[None])
        if not halves:
            return rough, None
        first, second = (halves[0] + halves[0].mT) / 2
        if self.is_exact:
            return rough, DenseInformation(blocks=coordinates.with_invariance_fixed(first, point)[None])
        informed = outer_product.diagonal() > 0  # Of a parameter that no row informs, Louis's terms hold only noise.
        mean, noise = (part / 2 * informed.outer(informed) for part in (first + second, first - second))
        return rough, DenseInformation(blocks=coordinates.with_invariance_fixed(mean, point)[None], noise=noise)


def e_step(model: Model, point: Parameters, integrator: Integrator, wanted: Wanted) -> Iterator[Block]:
    """Integrate the model's groups at this point, and yield each block's terms in order."""
    repeats = wanted.noise and not (integrator.is_exact or integrator.measures_noise)
    stride = min(max(1, round(model.total_groups() / REPEATED_GROUPS)), LONGEST_STRIDE) if repeats else 0
    jobs, before = [], 0
    integrator.prepare(model, point, wanted)
    for rectangle in integrator.parts(model):
        jobs += [(rectangle, rows, before) for rows in integrator.blocks(model.on(rectangle.observations), wanted)]
        before += len(rectangle.groups)

    def work(place: int) -> Block:
        rectangle, rows, before = jobs[place]
        batch, first = rectangle.observations[rows], before + rows.start
        weights = batch.weights
        n = len(weights)
        places = torch.arange(n, device=weights.device)
        if len(repeated := places[-first % stride :: stride] if stride else places[:0]):
            batch = replace(batch[torch.cat([places, repeated])], weights=torch.cat([weights, weights[repeated] * 0]))
        found = _in_outcome_units(
            integrator(model.on(batch), point, wanted, slice(first, first + n)), model.on(batch), point
        )
        scores, errors = found.scores, found.log_prob_error
        gaps = Terms(
            log_prob=found.log_prob[repeated] - found.log_prob[n:],
            scores=None if scores is None else scores[repeated] - scores[n:],
        )
        terms = replace(
            found,
            log_prob=found.log_prob[:n],
            log_prob_error=None if errors is None else errors[:n],
            scores=None if scores is None else scores[:n],
        )
        if wanted.curvature:
            terms = replace(terms, second_order=integrator.second_order(terms, weights))
        return Block(rectangle.groups[rows], weights, terms, repeated, gaps)

    return in_order(work, range(len(jobs)))


def _in_outcome_units(terms: Terms, batch: Model, point: Parameters) -> Terms:
    """Add the Jacobian that turns the density of the points' standard scores into that of their values."""
    if (scales := (rows := batch.observations).scales) is None or not batch.has_points:
        return terms
    value, slopes = scales.jacobian(point._scales, rows._points(), rows._levels)
    margins = batch.space.n_coefficients - len(scales), batch.space.n_theta
    information = pad(rows.weights @ slopes / point._scales, margins).diag()
    return replace(
        terms,
        log_prob=terms.log_prob + value,
        scores=None if terms.scores is None else terms.scores + pad(slopes, margins),
        second_order=[halves + information for halves in terms.second_order],
    )


def moments_of(model: Model, point: Parameters, integrator: Integrator) -> tuple[Moments, Diagnostics]:
    """The moments that an M step needs, and the sampler's diagnostics."""
    parts = [block.terms for block in e_step(model, point, integrator, Wanted(moments=True))]
    moments = Moments.join([part.moments for part in parts if part.moments is not None])
    return moments, Diagnostics.join([part.diagnostics for part in parts])


def shared_out(n_particles: int, model: Model, fewest: int) -> int:
    """Each group's share of this many particles, rounded down to a power of 2."""
    return 2 ** int(math.log2(max(fewest, n_particles // model.total_groups())))
