"""The integrators for a dense covariance: quadrature, and the particles of any sampler."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.inference import exact
from torchprobit.inference.e_step import Integrator, Task, Terms, Wanted
from torchprobit.inference.fused import fused_blocks, fused_terms
from torchprobit.inference.fused_information import Effort
from torchprobit.inference.louis import Box, Draws, particle_information, particle_scores
from torchprobit.inference.movement import dense_movement
from torchprobit.inference.pathwise import ExactPathwise, Pathwise
from torchprobit.model import Parameters, Particles, Target
from torchprobit.model.conditioning import Conditional
from torchprobit.model.model import Model
from torchprobit.model.particles import PARTICLE_DTYPE
from torchprobit.model.shards import ALONE
from torchprobit.numerics.quadrature import MOST_DIMENSIONS, finite_edges
from torchprobit.numerics.slicing import even_slices
from torchprobit.samplers import GHK
from torchprobit.samplers.base import Diagnostics, Sampler, row_blocks
from torchprobit.samplers.ghk.sampler import OVERSTATED, estimate_log_prob, probability_blocks

#: The last particles of each block and their target, by the block's first row.
Kept = dict[int, tuple[Particles, Target]]
Draw = Callable[..., tuple[Particles, Diagnostics]]
#: The numbers in a block's scores, which bounds the memory.
BLOCK_SCORES = 2**20
#: Further out than this many standard deviations, Louis's terms cancel to more digits than float32 has.
DEEPEST_SINGLE = 8


class Quadrature(Integrator):
    """Plackett's identity, for up to three normal coordinates beside any points."""

    is_exact, rounding, most_exact = True, 1e-12, MOST_DIMENSIONS

    @classmethod
    def takes(cls, task: Task) -> bool:
        is_small = task.model.most_integrated <= MOST_DIMENSIONS and not Pathwise.is_quicker(task)
        return task.is_normal and task.model.has_one_matrix and is_small

    def blocks(self, rectangle: Model, wanted: Wanted) -> list[slice]:
        space = rectangle.space
        most = exact.BLOCK_ROWS * (4 if rectangle.most_intervals in (0, 1) else 1)  # With no nodes, rows are light.
        size = min(most, BLOCK_SCORES // max(1, len(space), space.n_outcomes * len(space.entries) // 2))
        # The sums over rows have a number for each two parameters, so a block should have work enough to outweigh them.
        return even_slices(len(rectangle.observations), max(size, 4 * space.n_coefficients))

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        log_prob, scores, information = exact.exact_terms(batch, point)
        return Terms(log_prob=log_prob, scores=scores, second_order=[information.expand(2, -1, -1)])


class MonteCarlo(Integrator):
    """Any sampler's particles, with Louis's identity. GHK uses its compiled kernels instead where it can.

    Args:
        kept: a store for the particles between passes, if they are recycled.
        most_particles: the most that any pass will have. It sets the blocks, which must not change between passes.
    """

    gives_moments, gives_errors, most_exact = True, True, 0

    def __init__(
        self,
        sampler: Sampler,
        n_particles: int,
        generator: torch.Generator,
        kept: Kept | None = None,
        most_particles: int = 0,
    ) -> None:
        super().__init__(sampler, n_particles, generator)
        self.kept = kept
        self.earlier = dict(kept or {})
        self.most_particles = max(n_particles, most_particles)
        if kept:
            kept.clear()

    @classmethod
    def takes(cls, task: Task) -> bool:
        return task.model.has_one_matrix

    @classmethod
    def information_particles(cls, model: Model, sampler: Sampler) -> tuple[int, int]:
        is_fused = (
            all(model.observations.shards.all_gather(sampler._can_fuse(model.observations))) and model.has_one_matrix
        )
        return Effort.particles(model) if is_fused else super().information_particles(model, sampler)

    def prepare(self, model: Model, point: Parameters, wanted: Wanted) -> None:
        self.effort = Effort.of(model, min(wanted.information, self.n_particles))

    def _may_fuse(self, model: Model, wanted: Wanted) -> bool:
        return not wanted.moments and self.sampler._can_fuse(model.observations)

    def _stand_in(self, batch: Model) -> Integrator | None:
        """An exact integrator for this batch, if its points leave few enough intervals."""
        if not batch.has_points or batch.observations[:1]._is_interval().sum() > self.most_exact:
            return None
        return Quadrature() if batch.has_one_matrix else ExactPathwise()

    def blocks(self, rectangle: Model, wanted: Wanted) -> list[slice]:
        if stand_in := self._stand_in(rectangle):
            return stand_in.blocks(rectangle, wanted)
        if self._may_fuse(rectangle, wanted):
            return fused_blocks(rectangle, self.effort)
        return row_blocks(self.sampler, rectangle.observations, self.most_particles)

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        if stand_in := self._stand_in(batch):
            terms = stand_in(batch, point, wanted, rows)
            return terms if wanted.information else replace(terms, second_order=[])
        generator, n = self.streams[rows], rows.stop - rows.start
        if not self._may_fuse(batch, wanted):
            return self._by_particles(batch, point, wanted, rows.start, n, generator)
        assert isinstance(self.sampler, GHK)
        terms, hard = fused_terms(batch, point, self.effort, self.sampler.tilt, self.n_particles, generator)
        for part in (
            hard.split(self.sampler.rows_per_block(self.n_particles, batch.space.n_outcomes)) if len(hard) else ()
        ):
            careful = self._by_particles(
                batch[part], point, wanted, rows.start, len(part), generator, self.sampler.in_torch
            )
            assert terms.scores is not None
            assert terms.log_prob_error is not None
            assert careful.scores is not None
            terms.log_prob[part], terms.scores[part] = careful.log_prob, careful.scores
            terms.log_prob_error[part] = 0  # Their error is measured by the rows that are drawn twice.
            terms.diagnostics.rows["ess"][part] = careful.diagnostics.rows["ess"].double()
            for total, more in zip(terms.second_order, careful.second_order, strict=True):
                total.add_(more)
        return terms

    def _by_particles(
        self,
        batch: Model,
        point: Parameters,
        wanted: Wanted,
        first: int,
        n: int,
        generator: torch.Generator,
        draw: Draw | None = None,
    ) -> Terms:
        observations = batch.observations
        target, given = batch.to_integrate(point)
        target, particles, diagnostics = self._draw(target, wanted, first, generator, draw)
        scores, moments, halves = None, None, list[Tensor]()
        if wanted.scores:
            scores, halves = self._derivatives(
                batch, point, wanted, Draws.of(target, particles, generator), n, generator
            )
            if not scores.isfinite().all():
                raise ProbitError("The sampler returned particles or weights that are NaN or infinite.")
        if wanted.moments:
            of_block = None if particles.log_prob is None else particles.log_prob[:n]
            moments = observations.row_moments(point, particles).summed(observations.weights[:n], of_block)
        log_prob = (
            torch.full_like(observations.weights, torch.nan) if particles.log_prob is None else particles.log_prob
        )
        log_prob = log_prob if given is None else log_prob + given.log_density
        return Terms(log_prob=log_prob, scores=scores, second_order=halves, moments=moments, diagnostics=diagnostics)

    def _draw(
        self, target: Target, wanted: Wanted, first: int, generator: torch.Generator, draw: Draw | None
    ) -> tuple[Target, Particles, Diagnostics]:
        """Draw or recycle the particles. The target is returned in the precision that was used."""
        is_far = wanted.scores and self.kept is None and (draw is not None or target.depth().max() > DEEPEST_SINGLE)
        target = target if is_far else target.to(PARTICLE_DTYPE)
        # A checkpoint of another release may have had other blocks.
        if (earlier := self.earlier.pop(first, None)) and len(earlier[1]) == len(target):
            particles, diagnostics = self.sampler.update(*earlier, target, self.n_particles, generator)
        else:
            particles, diagnostics = (draw or self.sampler)(target, self.n_particles, generator)
        if self.kept is not None:
            self.kept[first] = particles, target
        return target, particles, diagnostics

    def _derivatives(
        self, batch: Model, point: Parameters, wanted: Wanted, draws: Draws, n: int, generator: torch.Generator
    ) -> tuple[Tensor, list[Tensor]]:
        """The scores of all the rows, and the `second_order` of the first n."""
        count = min(max(wanted.information, self.fewest_particles), self.n_particles)
        parts = draws[:n].halves(count) if wanted.information else ()
        halves = [particle_information(batch[:n], point, part) for part in parts]
        return particle_scores(batch, point, draws), [torch.stack(halves)] if halves else []


class PartlyExact(MonteCarlo):
    """`MonteCarlo`, but by quadrature in the rows whose points leave up to three intervals."""

    most_exact = MOST_DIMENSIONS

    @classmethod
    def takes(cls, task: Task) -> bool:
        return task.model.has_points and task.model.has_one_matrix


class GroupwiseMonteCarlo(MonteCarlo):
    """`MonteCarlo` where the covariance differs between groups. The observed information comes from `Pathwise`."""

    gives_moments = gives_errors = False

    @classmethod
    def takes(cls, task: Task) -> bool:
        return not task.model.has_one_matrix

    def _may_fuse(self, model: Model, wanted: Wanted) -> bool:
        return False

    def _derivatives(
        self, batch: Model, point: Parameters, wanted: Wanted, draws: Draws, n: int, generator: torch.Generator
    ) -> tuple[Tensor, list[Tensor]]:
        moves = dense_movement(batch, point)
        target, _ = batch.to_integrate(point)
        n_rows, p = moves.lower.shape
        b = target.mean.shape[1]
        entries = torch.triu_indices(b, b, device=moves.lower.device)
        slopes = Box(target, target.covariance, entries.T, None).slopes(draws)
        with torch.enable_grad():  # Take those slopes back through the conditioning to the whole row.
            edges = torch.stack([moves.lower, moves.upper], dim=2).requires_grad_()
            sigma = moves.numbers.expand(n_rows, p, p).clone().requires_grad_()
            whole = Target(torch.zeros_like(moves.lower), sigma, edges[..., 0], edges[..., 1], batch.observations.dof)
            given = Conditional.of(whole, keeps_open=True)
            left = given.target
            along_edges = slopes.by_edge * finite_edges(left.lower, left.upper)[0].flatten(1)
            along_entries = slopes.by_entry * left.covariance[..., entries[0], entries[1]]
            tangent = given.log_density.sum() + along_edges.sum() + along_entries.sum()
            by_edge, by_sigma = torch.autograd.grad(tangent, [edges, sigma])
        scores = moves.scores(by_edge, by_sigma, moves.edge_slopes())
        halves = []
        if wanted.information:
            smooth = Pathwise(GHK(), min(wanted.information, self.n_particles), generator)
            local = batch.on(replace(batch.observations[:n], shards=ALONE))  # The other processes have other blocks.
            smooth.prepare(local, point, wanted)
            parts = [smooth(local[rows], point, wanted, rows).second_order[0] for rows in smooth.blocks(local, wanted)]
            halves = [torch.stack(parts).sum(0)]
        return scores, halves


class Probabilities(Integrator):
    """Log probabilities and their errors by GHK, with no derivatives."""

    def blocks(self, rectangle: Model, wanted: Wanted) -> list[slice]:
        return probability_blocks(rectangle.observations)

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        estimate = partial(estimate_log_prob, n_particles=self.n_particles, generator=self.streams[rows])
        log_prob, error = exact.log_prob_given_points(batch.observations.target(point), estimate)
        return Terms(log_prob=log_prob, log_prob_error=error / OVERSTATED)
