"""The sums over the stages' nodes: each group's probability, its derivatives, and the moments of its effects.

Given the effects above it, a unit's probability is a sum over its nodes of the product of the probabilities of the
units or rows inside it. Its score is the mean of the complete score over those nodes, and its information is the mean
of the complete information less the variance of that score (Louis 1982). Both hold stage by stage.

The top's nodes are taken K at a time. With those of the stages between, they make B nodes outside the last stage, which
itself has M nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.effects.approximation import Law, Transport
from torchprobit.inference.effects.rows import Derivatives, RowLaw
from torchprobit.inference.effects.rules import Rule
from torchprobit.inference.effects.stages import Stage, product, summed


@dataclass(frozen=True)
class Integrand:
    """What is integrated. `slopes` `[R, V, D]` are those of the rows' variables by the parameters, with no effects."""

    stages: Sequence[Stage]
    laws: Sequence[Law]
    rows: RowLaw
    slopes: Tensor

    def on_variables(self, by_cell: Tensor) -> Tensor:
        """`[R, p, ...]` to `[R, V, ...]`: all of a cell's edges move together, and the other variables not at all."""
        if (n_edges := self.rows.edges.shape[2]) > 1:
            by_cell = by_cell.repeat_interleave(n_edges, dim=1)
        others = self.slopes.shape[1] - by_cell.shape[1]
        return pad(by_cell, (0, 0) * (by_cell.ndim - 2) + (0, others)) if others else by_cell

    @cached_property
    def values(self) -> Tensor:
        """The rows' variables `[R, V]` when all effects are zero."""
        edges = self.rows.edges.flatten(1)
        return pad(edges, (0, self.slopes.shape[1] - edges.shape[1]))


class Sums(NamedTuple):
    """The sums over all stages below the top.

    Attributes:
        log_terms: `[K, n]`, as in Nodes.
        scores: `[K, n, D]`, given each of the top's nodes.
        information: `[D, D]`, the weighted sum of the informations given each of those nodes.
        by_variable: `[R, V]`, the weighted slopes by the rows' variables.
    """

    log_terms: Tensor
    scores: Tensor
    information: Tensor
    by_variable: Tensor


class Nodes:
    """The integrand at the nodes of a rule for each stage, with the rows' derivatives up to this `order`.

    Attributes:
        effects: for each stage `[B, U, Q, M]`, at its M nodes and the B nodes of the stages above it.
        shares: for each stage below the top `[B, U, M]`, given the node above.
        log_terms: `[K, n]`, whose exponentials add up to the groups' probabilities.
    """

    def __init__(self, integrand: Integrand, rules: Sequence[Rule], order: int = 0) -> None:
        self.integrand = integrand
        self.effects = list[Tensor]()
        log_weights = []
        *outer, last = integrand.stages
        values = integrand.values[None]
        above = values.new_zeros(1, outer[0].tiles.n_units, 0)
        for stage, law, rule in zip(integrand.stages, integrand.laws, rules, strict=True):
            above = above[:, stage.parents]
            effects = (law.mean - law.regression @ above[..., None]) + _spread(law.root, rule.nodes)
            log_determinant = law.root.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
            log_weights.append(effects.square().sum(2).mul_(-0.5).add_(rule.log_weights.T + log_determinant))
            self.effects.append(effects)
            if stage is not last:
                effects, count = _as_outer(effects), effects.shape[3]
                above = torch.cat([above.repeat_interleave(count, dim=0), effects], dim=2)
                values = (
                    values.repeat_interleave(count, dim=0)
                    - self._moved(stage, stage.loadings, effects[..., None])[..., 0]
                )
        loadings = last.tiles.tiled(integrand.on_variables(last.loadings))
        values = product(-loadings, last.tiles.of_tiles(effects, 1)).view(*values.shape, -1).add_(values[..., None])
        self.derivatives: Derivatives | None = integrand.rows.derivatives(values, order > 1) if order else None
        log_probs = self.derivatives.log_prob if self.derivatives else integrand.rows.log_prob(values)
        log_probs = last.tiles.summed(log_probs.unflatten(1, (-1, last.tiles.width)).sum(2), 1)
        self.shares = list[Tensor]()
        for depth in range(len(outer), 0, -1):
            terms = log_probs + log_weights[depth]
            peak = terms.amax(2, keepdim=True)
            shares = terms.sub_(peak).clamp_(min=-200).exp_()
            # Far nodes would otherwise underflow, which is slow.
            total = shares.sum(2, keepdim=True)
            self.shares.insert(0, shares.div_(total))
            log_probs = self._of_parents(depth, total.log_().add_(peak))[..., 0]
        self.log_terms = (log_probs + log_weights[0])[0].T

    def _moved(self, stage: Stage, loadings: Tensor, effects: Tensor) -> Tensor:
        """`[B, R, V, ..., j]`: loadings `[R, p, ..., Q]` times an outer stage's effects `[B, U, Q, j]`."""
        if not stage.size:
            return effects.new_zeros(1, 1, 1, *loadings.shape[2:-1], effects.shape[3])
        found = stage.tiles.times(loadings.flatten(1, -2), effects.permute(1, 2, 0, 3).flatten(2))
        return self.integrand.on_variables(found.view(*loadings.shape[:-1], len(effects), -1)).movedim(-2, 0)

    def _of_parents(self, depth: int, values: Tensor) -> Tensor:
        """From a stage's `[B M, U, j]` to the sums `[B, U, M, j]` in the stage above, which has M nodes."""
        _, n_units, _, count = self.effects[depth - 1].shape
        return (
            summed(values, self.integrand.stages[depth].parents, n_units, 1).unflatten(0, (-1, count)).transpose(1, 2)
        )

    def weights(self, of_top: Tensor) -> list[Tensor]:
        """The weights `[B, U, M]` of each stage's nodes, given those `[K, n]` of the top's."""
        found = [of_top.T[None]]
        for stage, shares in zip(self.integrand.stages[1:], self.shares, strict=True):
            found.append(shares * _as_outer(found[-1])[:, stage.parents, None])
        return found

    def sums(self, of_top: Tensor, transport: Transport | None) -> Sums:
        """The sums when the top's nodes have these weights `[K, n]`."""
        *outer, _ = self.integrand.stages
        weights = self.weights(of_top)
        slopes = self.integrand.slopes[None]
        moves = None if transport is None else self._moves(transport)
        for stage, effects in zip(outer, self.effects, strict=False):
            if stage.size:
                slopes = slopes.repeat_interleave(effects.shape[3], dim=0)
                at_nodes = _as_outer(effects)[..., None]
                slopes[..., stage.places] -= self._moved(stage, stage.slopes, at_nodes)[..., 0]
            if moves is not None and stage is outer[0]:
                slopes -= self._moved(stage, stage.loadings, moves)
        scores, information, by_variable = self._in_the_last(slopes, weights[-1])
        for depth in range(len(outer), 0, -1):
            mean = self.shares[depth - 1][:, :, None] @ scores
            deviations = (scores - mean).mul_(weights[depth].sqrt()[..., None]).flatten(0, 2)
            information -= deviations.T @ deviations
            scores = self._of_parents(depth, mean[:, :, 0])
        found = Sums(self.log_terms, scores[0].transpose(0, 1), information, by_variable.sum(0))
        if transport is None or moves is None:
            return found
        return self._transported(found, of_top, by_variable.unflatten(0, (len(of_top), -1)).sum(1), transport, moves)

    def _in_the_last(self, slopes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The complete scores `[B, U, M, D]`, the sum of the complete informations, and the slopes `[B, R, V]`.

        The variables have these slopes `[B, R, V, D]`, less those of the stage's loadings times its effects. So the
        information needs only the sums over the nodes of each row's curvature times 1, v and v v'.
        """
        assert self.derivatives is not None
        stage = self.integrand.stages[-1]
        b, r, v, d = slopes.shape
        q = self.effects[-1].shape[2]
        tiles = stage.tiles
        stage_slopes = self.integrand.on_variables(stage.slopes)
        places = stage.places
        effects = tiles.of_tiles(self.effects[-1], 1)
        weights = tiles.of_tiles(weights, 1)[:, :, None]
        g, h = (part.view(b, len(tiles.units), -1, part.shape[-1]) for part in self.derivatives[1:])
        scores = g.mT @ slopes.reshape(*g.shape[:3], d)
        by_effect = (tiles.tiled(stage_slopes).flatten(2).mT @ g).unflatten(2, (len(places), q))
        scores[..., places] -= (by_effect * effects[:, :, None]).sum(3).mT
        weighted = effects * weights
        powers = torch.cat([weights, weighted, (weighted[:, :, None] * effects[:, :, :, None]).flatten(2, 3)], dim=2)
        plain, first, second = (h @ powers.mT).view(b, r, v, v, -1).split([1, q, q * q], dim=4)
        information = slopes.flatten(0, 2).T @ product(plain[..., 0], slopes).flatten(0, 2)
        across = slopes.flatten(0, 2).T @ torch.einsum("brvwq,rwtq->brvt", first, stage_slopes).flatten(0, 2)
        information[:, places] -= across
        information[places] -= across.T
        halves = torch.einsum("rvwqs,rwts->rvtq", second.sum(0).unflatten(3, (q, q)), stage_slopes)
        information[places[:, None], places] += torch.einsum("rvtq,rvuq->tu", halves, stage_slopes)
        return tiles.summed(scores, 1), information, (g @ weights.mT).view(b, r, v)

    def _moves(self, transport: Transport) -> Tensor:
        """How the top's nodes move with the parameters, `[K, n, Q, D]`."""
        deviations = (self.effects[0][0] - self.integrand.laws[0].mean).permute(2, 0, 1)
        return transport.shift + torch.einsum("nqsd,kns->knqd", transport.stretch, deviations)

    def _transported(
        self, found: Sums, weights: Tensor, by_variable: Tensor, transport: Transport, moves: Tensor
    ) -> Sums:
        """Add the terms of the transport: from the normal density, the Jacobian, and the loadings' slopes."""
        top = self.integrand.stages[0]
        stretch = transport.stretch
        effects = _as_outer(self.effects[0])
        scores = found.scores - (effects[..., None] * moves).sum(2) + stretch.diagonal(dim1=1, dim2=2).sum(2)
        weighted = (moves * weights[..., None, None]).flatten(0, 2)
        information = found.information + weighted.T @ moves.flatten(0, 2)
        information += torch.einsum("nqsd,nsqe->de", stretch * weights.sum(0).view(-1, 1, 1, 1), stretch)
        by_cell = (
            by_variable[..., : self.integrand.rows.edges[0].numel()].unflatten(2, (top.slopes.shape[1], -1)).sum(3)
        )
        by_move = top.tiles.products(top.slopes.flatten(2), by_cell.permute(1, 2, 0)).unflatten(1, top.slopes.shape[2:])
        across = torch.einsum("ntqk,knqd->td", by_move, moves)
        information[top.places] += across
        information[:, top.places] += across.T
        return found._replace(scores=scores, information=information)


def _spread(root: Tensor, nodes: Tensor) -> Tensor:
    """A rule's nodes times the roots `[U, Q, Q]`, as `[U, Q, K]`."""
    return root @ (nodes[:, 0].T if nodes.shape[1] == 1 else nodes.permute(1, 2, 0))


def _as_outer(by_node: Tensor) -> Tensor:
    """`[B, U, ..., M]` to `[B M, U, ...]`."""
    return by_node.movedim(-1, 1).flatten(0, 1)
