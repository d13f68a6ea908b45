"""The integrators over random effects: by quadrature throughout, or with particles for the top of each group."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.e_step import Integrator, Task, Terms, Wanted, even_blocks
from torchprobit.inference.effects import rules
from torchprobit.inference.effects.approximation import Transport, approximate, transport
from torchprobit.inference.effects.rows import OneCell, RowLaw, SeveralCells
from torchprobit.inference.effects.rules import SETS, Rule
from torchprobit.inference.effects.stages import Hierarchy, functionals
from torchprobit.inference.effects.sums import Integrand, Nodes
from torchprobit.inference.movement import Edges
from torchprobit.model import Parameters
from torchprobit.model.effects.nesting import MOST_AT_THE_TOP, MOST_BY_QUADRATURE, Nesting
from torchprobit.model.effects.space import EffectSpace
from torchprobit.model.model import Model
from torchprobit.model.structures import MOST_DENSE
from torchprobit.numerics.quadrature import MOST_DIMENSIONS, finite_edges
from torchprobit.samplers.base import Diagnostics

#: The numbers of nodes along an effect that are tried in turn, and the most for all the effects of a row together.
ORDERS, MOST_NODES = (3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 300), 2**15
#: Two orders agree if the groups' log probabilities differ by this on average, over the root of the number of groups.
#: The higher one is used, and then moves an estimate by about a ten-thousandth of a standard error.
AGREEMENT = 1e-4
#: The same beneath particles, whose own error is larger.
AGREEMENT_BENEATH_PARTICLES = 1e-2
#: A block has about so many cells with one effect each, and a quarter as many for each further effect.
BLOCK_CELLS = 2**14
#: So many values of rows at nodes are held at a time.
CHUNK_NUMBERS = 2**19


def _nesting(model: Model) -> Nesting | None:
    """None unless the model has random effects on coordinates of their own."""
    rows = model.observations
    return None if rows._effects is None or not rows.response.is_coordinatewise else rows._effects.nesting


class OverEffects(Integrator):
    """Particles for the top, and quadrature for the stages inside it. A small group is quicker as a dense one."""

    is_linear, measures_noise, error_draws, fewest_particles, look_cells = True, True, SETS, 64, 2**22
    agreement = AGREEMENT_BENEATH_PARTICLES

    @classmethod
    def takes(cls, task: Task) -> bool:
        if (nesting := _nesting(task.model)) is None or task.sampler._algorithm != "ghk":
            return False
        is_dense = task.model.most_cells <= MOST_DENSE or (
            task.model.has_relatives and 2 * nesting.n_effects(cls.plan(task.model)[0]) > task.model.most_cells
        )
        return not is_dense and nesting.n_effects(cls.plan(task.model)[0]) <= MOST_AT_THE_TOP

    @classmethod
    def plan(cls, model: Model) -> list[tuple[int, ...]]:
        """The terms of each stage."""
        nesting, p = _nesting(model), model.space.n_outcomes
        assert nesting is not None
        if p > MOST_DIMENSIONS:  # The rows' probabilities are drawn, and no two orders would agree.
            return nesting.stages(0)
        plan = nesting.stages(MOST_BY_QUADRATURE - 1)
        is_short = nesting.suits_quadrature or nesting.n_effects(plan[0]) > MOST_AT_THE_TOP
        return nesting.stages(MOST_BY_QUADRATURE) if is_short else plan

    def prepare(self, model: Model, point: Parameters, wanted: Wanted) -> None:
        nesting, plan, p = _nesting(model), self.plan(model), model.space.n_outcomes
        assert nesting is not None
        self.is_normal = model.most_left == 0
        self.is_top_drawn = not (self.is_exact and nesting.suits_quadrature)
        # The last stage takes all its nodes at once, which suits only a few nodes and cells that are quick.
        self.stages = [*plan, ()] if p > 1 or (len(plan) == 1 and self.is_top_drawn) else plan
        self.stages = self.stages if len(self.stages) > 1 else [(), *self.stages]
        self.block_cells = BLOCK_CELLS >> 2 * max(0, sum(nesting.sizes[term] for term in self.stages[-1]) - 1)
        self.tolerance = self.agreement / model.total_groups() ** 0.5

    def blocks(self, rectangle: Model, wanted: Wanted) -> list[slice]:
        n, cells = rectangle.observations.lower.shape
        return even_blocks(n, self.block_cells // cells)

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        integral, weights = self.integral(batch, point, rows), batch.observations.weights
        log_prob, shares = integral.log_terms.logsumexp(0), integral.log_terms.softmax(0)
        # With particles the information is taken from each half of them, whose weights are normalised on their own.
        halves = integral.log_terms.unflatten(0, (1 if self.is_exact else 2, -1)).softmax(1)
        scores, informations = zip(
            *(integral.derivatives(half * weights, i * len(half)) for i, half in enumerate(halves)), strict=True
        )
        given = torch.cat(scores)
        mean = (shares[..., None] * given).sum(0)
        second_order = [torch.stack(informations).expand(2, -1, -1)]
        if self.is_exact:
            return Terms(log_prob=log_prob, scores=mean, second_order=second_order, log_prob_error=integral.error)
        by_set = shares.unflatten(0, (SETS, -1))
        variance = by_set.sum(1).var(0) * SETS
        return Terms(
            log_prob=log_prob + variance / 2,
            scores=mean,
            log_prob_error=variance.sqrt().hypot(integral.error),
            score_errors=(by_set[..., None] * (given - mean).unflatten(0, (SETS, -1))).sum(1)
            * math.sqrt(SETS / (SETS - 1)),
            second_order=second_order,
            diagnostics=Diagnostics({"ess": 1 / (len(shares) * shares.square().sum(0))}),
        )

    def integral(self, batch: Model, point: Parameters, rows: slice) -> "Integral":
        """With as many nodes as it needs."""
        generator = torch.Generator() if self.is_exact else self.streams[rows]
        block = Block(batch, point, self.stages, generator)
        stages, like = block.integrand.stages, batch.observations.weights
        chosen, error = [rules.gauss_hermite(stage.size, 1, like.device) for stage in stages], like * 0
        for depth in reversed(range(self.is_top_drawn, len(stages))):
            if stages[depth].size:
                log_terms, left = self._raised(block, chosen, depth)
                error = error + left
        if self.is_top_drawn:
            size = stages[0].size
            chosen[0] = (
                rules.on_axes(size, like)
                if self.is_exact
                else rules.particles(size, len(like), self.n_particles, generator)
            )
            log_terms = block.log_terms(chosen)
        return Integral(block, chosen, log_terms, error, block.transport() if self.is_top_drawn else None)

    def _raised(self, block: "Block", chosen: list[Rule], depth: int) -> tuple[Tensor, Tensor]:
        """Raises the order of one stage's rule, in place, until it agrees with the last. The stages above have one node.

        Returns the top's log terms, and each group's last change `[n]` if they never agreed.
        """
        size, weights, last = block.integrand.stages[depth].size, block.edges.rows.weights + 1e-300, None
        inside, change = math.prod(len(rule.nodes) for rule in chosen[depth + 1 :]), weights * 0
        for place, order in enumerate(ORDERS):
            rule = rules.gauss_hermite(size, order, weights.device)
            if place > 2 and inside * len(rule.nodes) > MOST_NODES:
                break
            chosen[depth] = rule
            log_prob = (log_terms := block.log_terms(chosen)).logsumexp(0)
            change, last = change if last is None else (log_prob - last).abs(), log_prob
            if self.is_normal or (place and weights @ change <= self.tolerance * weights.sum()):
                return log_terms, change * 0
        return log_terms, change


class ExactOverEffects(OverEffects):
    """For up to three effects on a row, which are nested. A normal integrand needs few nodes, however many it has."""

    is_exact, measures_noise, rounding, agreement = True, False, 1e-6, AGREEMENT

    @classmethod
    def takes(cls, task: Task) -> bool:
        model, p = task.model, task.model.space.n_outcomes
        if (nesting := _nesting(model)) is None or (p > 1 and model.most_cells <= MOST_DENSE):
            return False
        if model.most_left == 0 and p == 1:
            return nesting.n_effects(cls.plan(model)[0]) <= MOST_AT_THE_TOP and not (
                model.has_relatives and model.most_cells <= MOST_DENSE
            )
        return nesting.suits_quadrature and p <= MOST_DIMENSIONS and model.most_cells > 2


class Block:
    """A rectangle of groups at a point, ready for any rules."""

    def __init__(
        self, batch: Model, point: Parameters, plan: list[tuple[int, ...]], generator: torch.Generator
    ) -> None:
        assert isinstance(batch.space, EffectSpace)
        self.space, self.theta, self.edges = batch.space, batch.space.values(point), Edges(batch, point)
        self.hierarchy = hierarchy = Hierarchy.of(batch.observations, self.space, self.theta, plan)
        is_point, is_real = batch.observations._points(), hierarchy.is_real[:, None]
        edges, signs = finite_edges(self.edges.lower.masked_fill(is_point, -torch.inf), self.edges.upper)
        self.edge_slopes = self.edges.edge_slopes(signs)
        boxes = (
            hierarchy.of_rows(edges),
            hierarchy.of_rows(signs) * is_real[..., None],
            hierarchy.of_rows(is_point) & is_real,
        )
        slopes = pad(hierarchy.of_rows(self.edge_slopes).flatten(1, 2), (0, self.space.n_theta))
        law: RowLaw = OneCell(*boxes)
        if self.space.n_outcomes > 1:
            k, r = self.space.n_coefficients, self.space.residual.n_theta
            law = SeveralCells(*boxes, self.space.residual_sigma, self.theta[:r], generator)
            own = slopes.new_ones(len(self.space)).diag()[k : k + r]
            slopes = torch.cat([slopes, own.expand(len(slopes), -1, -1)], dim=1)
        laws, self.sites = approximate(hierarchy.stages, law)
        self.integrand = Integrand(hierarchy.stages, laws, law, slopes)

    def chunks(self, chosen: list[Rule], nodes: range, width: int = 1) -> Iterator[tuple[slice, list[Rule]]]:
        """Some of the top's nodes at a time. A row holds `width` numbers for each node outside the last stage."""
        (r, v, _), between = self.integrand.slopes.shape, math.prod(len(rule.nodes) for rule in chosen[1:-1])
        count = max(1, CHUNK_NUMBERS // (r * v * between * (len(chosen[-1].nodes) * v + width)))
        for first in nodes[::count]:
            part = slice(first, min(first + count, nodes.stop))
            yield part, [chosen[0].part(part), *chosen[1:]]

    def log_terms(self, chosen: list[Rule]) -> Tensor:
        parts = self.chunks(chosen, range(len(chosen[0].nodes)))
        return torch.cat([Nodes(self.integrand, own).log_terms for _, own in parts])

    def transport(self) -> Transport:
        signs = self.integrand.rows.signs.abs()
        by_edge = self.integrand.slopes[:, : signs[0].numel()].unflatten(1, signs.shape[1:])
        by_cell = (by_edge * (signs / signs.sum(2, keepdim=True).clamp(min=1))[..., None]).sum(2)
        return transport(self.integrand.stages, self.integrand.laws[0], self.sites, by_cell)


@dataclass(frozen=True)
class Integral:
    """Attributes: `log_terms` `[K, n]`, of the top's nodes; `error` `[n]`, what the rules may leave in their sum's log."""

    block: Block
    rules: list[Rule]
    log_terms: Tensor
    error: Tensor
    transport: Transport | None

    def derivatives(self, weights: Tensor, first: int) -> tuple[Tensor, Tensor]:
        """The scores `[K, n, D]` given each node from the `first` on, and the information with their weights `[K, n]`."""
        block, space = self.block, self.block.space
        parts = [
            Nodes(block.integrand, own, with_derivatives=True).sums(
                weights[part.start - first : part.stop - first], self.transport
            )
            for part, own in block.chunks(self.rules, range(first, first + len(weights)), len(space))
        ]
        scores, by_variable = torch.cat([part.scores for part in parts]), sum(part.by_variable for part in parts)
        mean = (weights[..., None] * scores).sum(0) / weights.sum(0).clamp(min=1e-300)[:, None]
        deviations = ((scores - mean) * weights.sqrt()[..., None]).flatten(0, 1)
        hessian = deviations.T @ deviations - sum(part.information for part in parts)
        if block.edges.rows.scales is not None:
            n_edges = block.integrand.rows.edges[0].numel()
            by_edge = by_variable.new_zeros(block.edge_slopes.shape[:3])
            by_edge.view(-1, n_edges).index_add_(0, block.hierarchy.rows, by_variable[:, :n_edges])
            block.edges.add_curvature(hessian, by_edge, block.edge_slopes)
        return scores, -hessian

    def moments(self) -> Tensor:
        """`[2, n, m, Q]`: the mean and standard deviation of the effects of each of the groups' m rows."""
        block, shares, stages = self.block, self.log_terms.softmax(0), self.block.integrand.stages
        sums = [shares.new_zeros(stage.tiles.n_units, stage.size, 1 + stage.size) for stage in stages]
        for part, own in block.chunks(self.rules, range(len(shares))):
            nodes = Nodes(block.integrand, own)
            for total, effects, weights in zip(sums, nodes.effects, nodes.weights(shares[part]), strict=True):
                total += torch.einsum(
                    "buqm,busm->uqs", effects * weights[:, :, None], pad(effects, (0, 0, 1, 0), value=1)
                )
        by_term = {}
        for stage, total in zip(stages, sums, strict=True):
            for term, combinations in functionals(stage, block.space, block.theta).items():
                products = stage.tiles.times(combinations, total)
                mean, square = products[..., 0], (products[..., 1:] * combinations).sum(2)
                by_term[term] = torch.stack([mean, (square - mean.square()).clamp(min=0).sqrt()])
        of_rows, (n, cells) = torch.cat([by_term[term] for term in sorted(by_term)], dim=2), block.edges.lower.shape
        found = of_rows.new_zeros(2, n * cells // block.space.n_outcomes, of_rows.shape[2])
        found[:, block.hierarchy.rows[block.hierarchy.is_real]] = of_rows[:, block.hierarchy.is_real]
        return found.unflatten(1, (n, -1))
