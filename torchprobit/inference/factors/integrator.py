"""The integrator for a factor model: particles for each row's factors, and an information in blocks."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.block_information import BlockInformation
from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.e_step import Integrator, Task, Terms, Wanted
from torchprobit.inference.factors.layout import Layout
from torchprobit.inference.factors.louis import Request, information_sums
from torchprobit.inference.factors.scores import row_scores
from torchprobit.inference.information import Information
from torchprobit.model import Parameters
from torchprobit.model.covariances.factor import FactorSpace
from torchprobit.model.model import Model
from torchprobit.samplers.base import Diagnostics
from torchprobit.samplers.factors import HEYWOOD_SLOPE, ROUNDING, factor_blocks

#: The information is formed in full for up to this many parameters, where that is cheap.
MOST_DENSE = 800
#: Beyond that it is approximated only with at least this many outcomes for each factor, since only then is the missing
#: information nearly of low rank.
OUTCOMES_FOR_A_FACTOR = 30
#: Random directions that are added to those which the factors can absorb, as oversampling for Nystrom's approximation.
SPARE_DIRECTIONS = 12
#: The particles for each row's information: one set of lanes if many outcomes make the factors nearly normal, and
#: otherwise two. The noise averages out over the rows.
FEW_PARTICLES, MORE_PARTICLES = 16, 32
#: Multiples of those particles: for standard errors, and for an information that noise may have left indefinite.
EFFORT, MOST_EFFORT = 4, 16
#: Once the score has this many particles the information gets more too, since its noise would overstate the score's
#: error.
MANY_PARTICLES = 1024
#: An outcome with a uniqueness near zero makes the score's variance noisy. Steps then use only this share of that
#: variance, which keeps the information positive definite at the price of shorter steps.
SHARE_NEAR_HEYWOOD = 0.85


class OverFactors(Integrator):
    """Importance sampling of each row's factors, for an exploratory factor model."""

    is_smooth, measures_noise, is_linear, coordinates = True, True, True, Layout
    fewest_particles, rounding = 64, ROUNDING

    @classmethod
    def takes(cls, task: Task) -> bool:
        is_discrete = task.is_normal and task.model.observations.scales is None
        return task.sampler._algorithm == "factors" and is_discrete and isinstance(task.model.space, FactorSpace)

    def prepare(self, model: Model, point: Parameters, wanted: Wanted) -> None:
        self.n_particles = max(self.fewest_particles, self.n_particles // 32 * 32)
        self.layout = Layout(model)
        self.local, self.request = self.layout.local(point), None
        if wanted.keeps_information or not wanted.curvature:
            return
        last = wanted.last if isinstance(wanted.last, BlockInformation) else None
        has_heywood_cases = bool(self.layout.split(self.local)[2].max() > HEYWOOD_SLOPE)
        directions = self._directions(last)
        enough = 1 if directions is not None and not has_heywood_cases else EFFORT
        if wanted.for_errors:
            completeness = 1.0
            effort = MOST_EFFORT if last and last.suits_errors and last.least <= 0 else enough
        else:
            completeness = 0.0 if not wanted.information else SHARE_NEAR_HEYWOOD if has_heywood_cases else 1.0
            effort = EFFORT if self.n_particles >= MANY_PARTICLES and not has_heywood_cases else 1
        self.suits_errors = completeness == 1 and effort >= enough and (directions is None or last is not None)
        self.has_most_particles, self.has_heywood_cases = effort == MOST_EFFORT, has_heywood_cases
        count = effort * (MORE_PARTICLES if completeness and directions is None else FEW_PARTICLES)
        self.request = Request(count, directions, completeness)

    def _directions(self, last: BlockInformation | None) -> Tensor | None:
        """The directions `[D, r]` by which to multiply the missing information, starting from the `last` axes; None for
        all.
        """
        layout, slopes = self.layout, self.local[:, self.layout.k :]
        if layout.is_shared or layout.size <= MOST_DENSE or len(slopes) < OUTCOMES_FOR_A_FACTOR * layout.n_factors:
            return None
        if last is None:  # Each of an outcome's coordinates moves with each of its slopes.
            scales = pad(torch.ones_like(slopes), (layout.k, 0)).maximum(1 / layout.split(self.local)[2])
            directions = (scales.diag_embed()[..., None] * slopes[:, None, None]).reshape(layout.size, -1)
            directions = _with_more(directions, SPARE_DIRECTIONS)
        elif last.directions is None:
            return None
        else:
            directions = last.axes if last.has_enough_axes else _with_more(last.axes, last.axes.shape[1])
        return directions if directions.shape[1] < layout.size / 3 else None

    def blocks(self, rectangle: Model, wanted: Wanted) -> list[slice]:
        return factor_blocks(rectangle.observations, self.n_particles)

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        layout, generator, weights = self.layout, self.streams[rows], batch.observations.weights
        transport, normal = layout.rows(batch.observations, self.local)
        found = row_scores(transport, normal, self.n_particles, generator)
        request = self.request
        return Terms(
            log_prob=found.log_prob,
            scores=layout.flat(found.scores),
            log_prob_error=found.log_prob_gaps,
            score_errors=layout.flat(found.score_gaps),
            second_order=[*information_sums(layout, transport, normal, weights, request, generator)] if request else [],
            diagnostics=Diagnostics({"ess": found.ess}),
        )

    def second_order(self, terms: Terms, weights: Tensor) -> list[Tensor]:
        return terms.second_order

    def informations(
        self, coordinates: Coordinates, point: Parameters, sums: list[Tensor], score: Tensor
    ) -> tuple[Information | None, Information | None]:
        complete, missing, missing_blocks, slopes = sums
        layout = self.layout
        assert self.request is not None
        blocks = complete + layout.path_curvature(self.local, slopes, score[layout.places])
        blocks.diagonal(dim1=1, dim2=2)[:, : layout.k] += layout.columns == layout.model.space.n_coefficients
        found = BlockInformation(
            blocks=layout.blocks(blocks),
            missing=missing,
            directions=self.request.directions,
            missing_blocks=missing_blocks,
            rotations=layout.turns(self.local),
            completeness=self.request.of_variance,
            suits_errors=self.suits_errors,
            has_heywood_cases=self.has_heywood_cases,
            has_most_particles=self.has_most_particles,
        )
        return (None, found) if found.completeness else (found, None)


def _with_more(directions: Tensor, count: int) -> Tensor:
    """An orthonormal basis of these directions and `count` random ones."""
    generator = torch.Generator(directions.device).manual_seed(count)
    more = directions.new_empty(len(directions), count).normal_(generator=generator)
    return torch.linalg.qr(torch.cat([directions, more], dim=1))[0]
