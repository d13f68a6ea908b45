"""Exact integrators whose cost is linear in a group's size: for a Markov series, and for one shared factor."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit import kernels
from torchprobit.inference.e_step import Integrator, Task, Terms, Wanted
from torchprobit.inference.exact import exact_log_prob
from torchprobit.inference.movement import Movement
from torchprobit.model import Parameters
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.model.model import Model
from torchprobit.model.structures import LowRank, Markov
from torchprobit.numerics import markov, one_factor
from torchprobit.numerics.derivatives import gradient_of, slopes_of
from torchprobit.numerics.quadrature import finite_edges
from torchprobit.numerics.slicing import even_slices

#: A block has at most about this many cells, and this many slopes of cells by parameters. They affect only speed and
#: memory.
BLOCK_CELLS, BLOCK_SLOPES = 2**14, 2**19
#: The step of a finite difference in float64, in latent units or as a share of the distance to the nearer bound.
STEP = 1e-5
#: That distance is counted as at least this, so that the step keeps enough digits.
LEAST_ROOM = 1e-3


class _Linear(Integrator):
    is_exact, is_linear = True, True

    @classmethod
    def takes(cls, task: Task) -> bool:
        return not task.model.has_points and cls.suits(task)

    @classmethod
    def suits(cls, task: Task) -> bool:
        """Whether the model's covariance has the structure that it needs."""
        return False

    def blocks(self, rectangle: Model, wanted: Wanted) -> list[slice]:
        n, p = rectangle.observations.lower.shape
        return even_slices(n, min(BLOCK_CELLS, BLOCK_SLOPES // max(1, len(rectangle.space))) // p)


class Recursion(_Linear):
    """The forward recursion for a Markov series. See `numerics.markov`."""

    rounding = 1e-8

    @classmethod
    def suits(cls, task: Task) -> bool:
        return task.is_normal and isinstance(task.structure, Markov) and kernels.are_enabled()

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        series = markov.Series(batch.observations.bounded().any(2))
        weights = batch.observations.weights
        moves = Movement(batch, point, Markov, lambda structure: series.links(structure.correlations))
        k, t = batch.space.n_coefficients, batch.space.n_theta
        by_links = pad(moves.slopes.expand(*moves.lower.shape, t), (k, 0))[:, :, None]
        slopes = torch.cat([pad(series.gathered(moves.edge_slopes()), (0, t)), by_links], dim=2)
        log_prob, gradient, half = series.derivatives(moves.lower, moves.upper, moves.numbers, slopes)
        scores = (gradient.flatten(1)[:, None] @ slopes.flatten(1, 2))[:, 0]
        hessian = (slopes * weights[:, None, None, None]).flatten(0, 2).T @ half.flatten(0, 2)
        hessian = hessian + hessian.T - (scores.T * weights) @ scores
        gradient = gradient * weights[:, None, None]
        information = moves.information(hessian, gradient[..., 2], gradient[..., :2], slopes[:, :, :2, :k])
        return Terms(log_prob=log_prob, scores=scores, second_order=[information.expand(2, -1, -1)])


class OneFactor(_Linear):
    """Quadrature over one factor f, with Louis's identity. An edge e stands at u = e a - c f; see
    `numerics.one_factor`.
    """

    rounding = 1e-10

    @classmethod
    def suits(cls, task: Task) -> bool:
        structure, space = task.structure, task.model.space
        has_one = isinstance(structure, LowRank) and structure.loadings.shape[-1] == 1
        return task.is_normal and has_one and space.n_theta < space.n_outcomes

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        variances, weights = [], batch.observations.weights

        def numbers(structure: LowRank) -> Tensor:
            variances.append(float(structure.factor_variance.detach()))
            return one_factor.scales(structure.loadings, structure.uniquenesses, structure.factor_variance)

        moves = Movement(batch, point, LowRank, numbers)
        k = batch.space.n_coefficients
        edges, signs = finite_edges(moves.lower, moves.upper)
        shape = moves.lower.shape
        a, c = moves.numbers.expand(*shape, 2).unbind(2)
        da, dc = moves.slopes.expand(*shape, 2, -1).unbind(2)
        de = moves.edge_slopes(signs)
        du = torch.cat([de * a[..., None, None], edges[..., None] * da[:, :, None]], dim=3)
        log_prob = torch.empty_like(weights)
        scores = weights.new_empty(len(weights), du.shape[3])
        # Over the nodes, the means of g and of f g, and of minus the cells' second derivatives times 1, f and f^2.
        mean_g = edges.new_empty(*edges.shape, 2)
        mean_h = edges.new_empty(*edges.shape, edges.shape[2], 3)
        hessian = weights.new_zeros(du.shape[3], du.shape[3])
        for nodes in one_factor.nodes(edges * a[..., None], signs, c, variances[0]):
            groups, f, g = nodes.groups, nodes.factors, nodes.by_edge
            powers = nodes.shares[..., None] * torch.stack([torch.ones_like(f), f, f * f], dim=2)
            mean_g[groups] = (g.flatten(1, 2) @ powers[..., :2]).real.view(-1, *mean_g.shape[1:])
            mean_h[groups] = (nodes.curvatures().flatten(1, 3) @ powers).real.view(-1, *mean_h.shape[1:])
            complete = g.flatten(1, 2).mT @ du[groups].flatten(1, 2).to(g)
            complete[..., k:] -= f[..., None] * (g.sum(2).mT @ dc[groups].to(g))
            log_prob[groups], scores[groups] = nodes.log_prob, (nodes.shares[:, None] @ complete)[:, 0].real
            complete -= scores[groups, None]
            weighted = complete * (nodes.shares * weights[groups, None])[..., None]
            hessian += (weighted.flatten(0, 1).T @ complete.flatten(0, 1)).real
        mean_g = mean_g * weights.view(-1, 1, 1, 1)
        mean_h = mean_h * weights.view(-1, 1, 1, 1, 1)
        hessian -= du.flatten(0, 2).T @ torch.einsum("npef,npfd->nped", mean_h[..., 0], du).flatten(0, 2)
        across = (du * mean_h[..., 1].sum(3, keepdim=True)).sum(2).flatten(0, 1).T @ dc.flatten(0, 1)
        across[:k] += (de * mean_g[..., :1]).sum(2).flatten(0, 1).T @ da.flatten(0, 1)
        hessian[:, k:] += across
        hessian[k:] += across.T
        hessian[k:, k:] -= (dc * mean_h[..., 2].sum((2, 3))[..., None]).flatten(0, 1).T @ dc.flatten(0, 1)
        by_number = torch.stack([(mean_g[..., 0] * edges).sum(2), -mean_g[..., 1].sum(2)], dim=2)
        information = moves.information(hessian, by_number, mean_g[..., 0] * a[..., None], de)
        return Terms(log_prob=log_prob, scores=scores, second_order=[information.expand(2, -1, -1)])


class LinearGivenPoints(_Linear):
    """`Recursion` or `OneFactor` after conditioning on points. The information is by differences of exact scores."""

    rounding = 1e-8

    @classmethod
    def takes(cls, task: Task) -> bool:
        return task.model.has_points and (Recursion.suits(task) or OneFactor.suits(task))

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        space = batch.space
        weights = batch.observations.weights
        here = batch.space.pack(point)
        assert isinstance(space, FunctionSpace)

        def log_probs(coordinates: Tensor) -> Tensor:
            return exact_log_prob(batch.observations.target(space.unpack(coordinates)))

        terms = Terms(log_prob=log_probs(here), scores=(scores := slopes_of(log_probs, here)))
        if not wanted.curvature:
            return terms
        theta = space.values(point)
        least_scale = min(1.0, float(batch.observations._scale_of_each(point).min()))
        room = (theta - space.bounds[0]).minimum(space.bounds[1] - theta).clamp(LEAST_ROOM, 1)
        steps = pad((space.near(theta, STEP) - theta) * room, (space.n_coefficients, 0), value=STEP * least_scale)
        moved = [
            gradient_of(lambda coordinates: weights @ log_probs(coordinates), here + step) for step in steps.diag()
        ]
        information = (weights @ scores - torch.stack(moved)) / steps[:, None]
        return replace(terms, second_order=[information.expand(2, -1, -1)])
