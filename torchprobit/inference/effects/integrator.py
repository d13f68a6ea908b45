"""The integrators over random effects: by quadrature throughout, or with particles for the top of each group."""

import math

import torch

from torchprobit.inference.e_step import Integrator, Task, Terms, Wanted
from torchprobit.inference.effects.integral import Block, Integral, Settled
from torchprobit.inference.effects.rules import SETS, on_axes, particles
from torchprobit.model import Parameters
from torchprobit.model.effects.nesting import MOST_AT_THE_TOP, MOST_BY_QUADRATURE, Nesting
from torchprobit.model.model import Model
from torchprobit.model.structures import MOST_DENSE
from torchprobit.numerics.quadrature import MOST_DIMENSIONS
from torchprobit.numerics.slicing import even_slices
from torchprobit.samplers.base import BLOCK_ELEMENTS, Diagnostics, block_elements

#: A block has about this many cells if its last stage has one effect, and a quarter as many for each further effect. It
#: affects only speed.
BLOCK_CELLS = 2**14
#: A batch of more blocks than this has its rules chosen once, on a block's worth of groups from all over it.
MANY_BLOCKS = 8


def nesting_of(model: Model) -> Nesting | None:
    """How the model's random effects nest; None if it has none, or is a multinomial probit."""
    rows = model.observations
    return None if rows._effects is None or not rows.response.is_coordinatewise else rows._effects.nesting


def stages_of(model: Model) -> tuple[list[tuple[int, ...]], int]:
    """The terms of each stage, and the most effects that a group has at the top."""
    nesting = nesting_of(model)
    assert nesting is not None
    stages = nesting.stages(MOST_BY_QUADRATURE - 1)
    if model.space.n_outcomes > MOST_DIMENSIONS:  # The rows' probabilities are drawn, so no two orders would agree.
        stages = nesting.stages(0)
    elif nesting.suits_quadrature or nesting.n_effects(stages[0]) > MOST_AT_THE_TOP:
        stages = nesting.stages(MOST_BY_QUADRATURE)
    return stages, nesting.n_effects(stages[0])


class OverEffects(Integrator):
    """Particles for the top, and quadrature for the stages inside it.

    Attributes:
        agreement: two orders of quadrature agree if an average group's log probability differs by less than this
            divided by the square root of the number of groups. The higher order is then used.
    """

    is_linear, measures_noise, error_draws, fewest_particles, final_budget = True, True, SETS, 64, 2**21
    agreement = 1e-2

    @classmethod
    def takes(cls, task: Task) -> bool:
        """It leaves to GHK the small groups, and relatives with about one response each, which are quicker as dense
        ones.
        """
        model = task.model
        if nesting_of(model) is None or task.sampler._algorithm != "ghk" or model.most_cells <= MOST_DENSE:
            return False
        return stages_of(model)[1] <= min(MOST_AT_THE_TOP, model.most_cells / 2 if model.has_relatives else math.inf)

    def prepare(self, model: Model, point: Parameters, wanted: Wanted) -> None:
        nesting, stages = nesting_of(model), stages_of(model)[0]
        assert nesting is not None
        self.has_top_rule = not (self.is_exact and nesting.suits_quadrature)
        # The last stage takes all its nodes at once, which suits only quadrature, and rows of one cell.
        stages = [*stages, ()] if model.space.n_outcomes > 1 or (len(stages) == 1 and self.has_top_rule) else stages
        self.stages = stages if len(stages) > 1 else [(), *stages]
        self.block_cells = BLOCK_CELLS * block_elements(point.beta.device) // BLOCK_ELEMENTS
        self.block_cells //= 4 ** max(0, sum(nesting.sizes[term] for term in self.stages[-1]) - 1)
        self.tolerance = 0.0 if model.most_intervals == 0 else self.agreement / model.total_groups() ** 0.5
        #: The rules that were chosen once, by the width of their batch.
        self.settled: dict[int, Settled] = {}
        for rows in (each.observations for each in model.rectangles if self.is_exact):
            if MANY_BLOCKS < (count := len(self.blocks(model.on(rows), wanted))) < len(rows) / MANY_BLOCKS:
                sample = Block(model.on(rows[::count]), point, self.stages, torch.Generator())
                self.settled[rows.lower.shape[1]] = sample.settled(self.has_top_rule, self.tolerance)

    def blocks(self, rectangle: Model, wanted: Wanted) -> list[slice]:
        n, cells = rectangle.observations.lower.shape
        return even_slices(n, self.block_cells // cells)

    def integral(self, batch: Model, point: Parameters, rows: slice) -> tuple[Integral, float]:
        """The block's integral, and the error that its rules may leave in a group's log probability."""
        generator = torch.Generator() if self.is_exact else self.streams[rows]
        like = batch.observations.weights
        block = Block(batch, point, self.stages, generator)
        width = batch.observations.lower.shape[1]
        rules, error = self.settled.get(width) or block.settled(self.has_top_rule, self.tolerance)
        if not self.has_top_rule:
            return Integral(block, rules, None), error
        size = block.integrand.stages[0].size
        top = on_axes(size, like) if self.is_exact else particles(size, len(like), self.n_particles, generator)
        return Integral(block, [top, *rules[1:]], block.transport()), error

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        integral, error = self.integral(batch, point, rows)
        weights = batch.observations.weights
        # With particles, the information is taken from each half of them, with weights normalised within the half.
        halves = integral.log_shares().unflatten(0, (1 if self.is_exact else 2, -1)).softmax(1) * weights
        order = 2 if wanted.curvature and not wanted.keeps_information else 1
        parts = [integral.derivatives(half, place * len(half), order) for place, half in enumerate(halves)]
        log_terms, given_nodes, informations = map(torch.stack, zip(*parts, strict=True))
        log_terms, given_nodes = log_terms.flatten(0, 1), given_nodes.flatten(0, 1)
        log_prob, shares = log_terms.logsumexp(0), log_terms.softmax(0)
        second_order = [informations.expand(2, -1, -1)] if order == 2 else []
        scores = (shares[..., None] * given_nodes).sum(0)
        # The quadrature errors of a block may all have one sign, and so add up.
        errors = torch.full_like(log_prob, error * len(log_prob) ** 0.5)
        if self.is_exact:
            return Terms(log_prob=log_prob, scores=scores, second_order=second_order, log_prob_error=errors)
        variance = shares.unflatten(0, (SETS, -1)).sum(1).var(0) * SETS
        by_set = (shares[..., None] * (given_nodes - scores)).unflatten(0, (SETS, -1)).sum(1)
        return Terms(
            log_prob=log_prob + variance / 2,
            scores=scores,
            log_prob_error=variance.sqrt().hypot(errors),
            score_errors=by_set * math.sqrt(SETS / (SETS - 1)),
            second_order=second_order,
            diagnostics=Diagnostics({"ess": 1 / (len(shares) * shares.square().sum(0))}),
        )


class ExactOverEffects(OverEffects):
    """Quadrature throughout: for up to three nested effects on a row, or any number if every response is a point."""

    is_exact, measures_noise, rounding, agreement = True, False, 1e-6, 3e-4

    @classmethod
    def takes(cls, task: Task) -> bool:
        """It leaves the small groups that are quicker as dense ones."""
        model, p = task.model, task.model.space.n_outcomes
        if (nesting := nesting_of(model)) is None or (
            (p > 1 or model.has_relatives) and model.most_cells <= MOST_DENSE
        ):
            return False
        if model.most_intervals == 0 and p == 1:
            return stages_of(model)[1] <= MOST_AT_THE_TOP
        return nesting.suits_quadrature and p <= MOST_DIMENSIONS and model.most_cells > 2
