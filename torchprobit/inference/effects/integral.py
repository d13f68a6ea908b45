"""A block of groups as an integral over its effects: the rules that it needs, its derivatives and its moments."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.effects.approximation import Transport, approximate, transport
from torchprobit.inference.effects.rows import OneCell, RowLaw, SeveralCells
from torchprobit.inference.effects.rules import Rule, gauss_hermite
from torchprobit.inference.effects.stages import Hierarchy, functionals
from torchprobit.inference.effects.sums import Integrand, Nodes
from torchprobit.inference.movement import Edges
from torchprobit.model import Parameters
from torchprobit.model.effect_space import EffectSpace
from torchprobit.model.model import Model
from torchprobit.numerics.quadrature import finite_edges

#: The numbers of nodes along one effect that are tried in turn. Each is about 1.4 times the last.
ORDERS = (3, 5, 7, 10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 300)
#: The most nodes for all the effects of a row together, which bounds the time.
MOST_NODES = 2**15
#: The values of rows at nodes that are held at a time. It affects only speed and memory.
CHUNK_NUMBERS = 2**19


class Settled(NamedTuple):
    """A rule for each stage, and the `error` by which the last two orders still differ in an average group."""

    rules: list[Rule]
    error: float


class Block:
    """A batch of groups at one point, prepared so that it can be integrated with any rules."""

    def __init__(
        self, batch: Model, point: Parameters, plan: list[tuple[int, ...]], generator: torch.Generator
    ) -> None:
        assert isinstance(batch.space, EffectSpace)
        self.space = batch.space
        self.theta = batch.space.values(point)
        self.edges = Edges(batch, point)
        self.hierarchy = hierarchy = Hierarchy.of(batch.observations, self.space, self.theta, plan)
        is_point = batch.observations._points()
        is_real = hierarchy.is_real[:, None]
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
            by_residual = slopes.new_ones(len(self.space)).diag()[k : k + r]
            slopes = torch.cat([slopes, by_residual.expand(len(slopes), -1, -1)], dim=1)
        laws, self.sites = approximate(hierarchy.stages, law)
        self.integrand = Integrand(hierarchy.stages, laws, law, slopes)

    def chunks(self, chosen: list[Rule], nodes: range, width: int = 1) -> Iterator[tuple[slice, list[Rule]]]:
        """Yield the top's nodes a few at a time. A row holds `width` numbers for each node outside the last stage."""
        r, v, _ = self.integrand.slopes.shape
        between = math.prod(len(rule.nodes) for rule in chosen[1:-1])
        count = max(1, CHUNK_NUMBERS // (r * v * between * (len(chosen[-1].nodes) * v + width)))
        for first in nodes[::count]:
            part = slice(first, min(first + count, nodes.stop))
            yield part, [chosen[0].part(part), *chosen[1:]]

    def log_terms(self, chosen: list[Rule]) -> Tensor:
        parts = self.chunks(chosen, range(len(chosen[0].nodes)))
        return torch.cat([Nodes(self.integrand, rules).log_terms for _, rules in parts])

    def settled(self, first_stage: int, tolerance: float) -> Settled:
        """Choose the rules. From the last stage up to `first_stage`, each order grows until it agrees with the one
        before.

        Meanwhile the stages above have one node. A normal integrand has a tolerance of zero, and keeps the first order.
        """
        stages, weights, error = self.integrand.stages, self.edges.rows.weights + 1e-300, 0.0
        chosen = [gauss_hermite(stage.size, 1, weights.device) for stage in stages]
        for depth in (depth for depth in reversed(range(first_stage, len(stages))) if stages[depth].size):
            inside = math.prod(len(rule.nodes) for rule in chosen[depth + 1 :])
            last = None
            change = 0.0
            for place, order in enumerate(ORDERS):
                rule = gauss_hermite(stages[depth].size, order, weights.device)
                if place > 2 and inside * len(rule.nodes) > MOST_NODES:
                    break
                chosen[depth] = rule
                if not tolerance:
                    break
                log_prob = self.log_terms(chosen).logsumexp(0)
                if (
                    last is not None
                    and (change := float(weights @ (log_prob - last).abs() / weights.sum())) < tolerance
                ):
                    break
                last = log_prob
            error += change * (change >= tolerance)
        return Settled(chosen, error)

    def transport(self) -> Transport:
        signs = self.integrand.rows.signs.abs()
        by_edge = self.integrand.slopes[:, : signs[0].numel()].unflatten(1, signs.shape[1:])
        by_cell = (by_edge * (signs / signs.sum(2, keepdim=True).clamp(min=1))[..., None]).sum(2)
        return transport(self.integrand.stages, self.integrand.laws[0], self.sites, by_cell)


@dataclass(frozen=True)
class Integral:
    """A block with its rules. The top has a transport if its nodes are too few to give good derivatives without."""

    block: Block
    rules: list[Rule]
    transport: Transport | None

    def log_shares(self) -> Tensor:
        """The log weights `[K, n]` of the top's nodes given the data, up to a constant. A single node needs no sum."""
        is_lone = len(self.rules[0].nodes) == 1
        return torch.zeros_like(self.block.edges.rows.weights[None]) if is_lone else self.block.log_terms(self.rules)

    def derivatives(self, weights: Tensor, first: int, order: int) -> tuple[Tensor, Tensor, Tensor]:
        """The derivatives at K of the top's nodes, from `first` on.

        Returns their log terms `[K, n]`, the scores `[K, n, D]` given each node, and the information when the nodes
        have these `weights` `[K, n]`. The information is valid only at `order` 2.
        """
        block, space = self.block, self.block.space
        parts = [
            Nodes(block.integrand, rules, order).sums(weights[part.start - first : part.stop - first], self.transport)
            for part, rules in block.chunks(self.rules, range(first, first + len(weights)), len(space))
        ]
        scores = torch.cat([part.scores for part in parts])
        by_variable = reduce(torch.add, (part.by_variable for part in parts))
        mean = (weights[..., None] * scores).sum(0) / weights.sum(0).clamp(min=1e-300)[:, None]
        deviations = ((scores - mean) * weights.sqrt()[..., None]).flatten(0, 1)
        hessian = deviations.T @ deviations - sum(part.information for part in parts)
        if block.edges.rows.scales is not None:
            n_edges = block.integrand.rows.edges[0].numel()
            by_edge = by_variable.new_zeros(block.edge_slopes.shape[:3])
            by_edge.view(-1, n_edges).index_add_(0, block.hierarchy.rows, by_variable[:, :n_edges])
            block.edges.add_curvature(hessian, by_edge, block.edge_slopes)
        return torch.cat([part.log_terms for part in parts]), scores, -hessian

    def moments(self) -> Tensor:
        """`[2, n, m, Q]`: the mean and standard deviation of the effects of each of the groups' m rows."""
        block = self.block
        shares = self.log_shares().softmax(0)
        stages = self.block.integrand.stages
        sums = [shares.new_zeros(stage.tiles.n_units, stage.size, 1 + stage.size) for stage in stages]
        for part, rules in block.chunks(self.rules, range(len(shares))):
            nodes = Nodes(block.integrand, rules)
            for total, effects, weights in zip(sums, nodes.effects, nodes.weights(shares[part]), strict=True):
                total += torch.einsum(
                    "buqm,busm->uqs", effects * weights[:, :, None], pad(effects, (0, 0, 1, 0), value=1)
                )
        by_term = {}
        for stage, total in zip(stages, sums, strict=True):
            for term, combinations in functionals(stage, block.space, block.theta).items():
                products = stage.tiles.times(combinations, total)
                mean = products[..., 0]
                square = (products[..., 1:] * combinations).sum(2)
                by_term[term] = torch.stack([mean, (square - mean.square()).clamp(min=0).sqrt()])
        of_rows = torch.cat([by_term[term] for term in sorted(by_term)], dim=2)
        n, cells = block.edges.lower.shape
        found = of_rows.new_zeros(2, n * cells // block.space.n_outcomes, of_rows.shape[2])
        found[:, block.hierarchy.rows[block.hierarchy.is_real]] = of_rows[:, block.hierarchy.is_real]
        return found.unflatten(1, (n, -1))
