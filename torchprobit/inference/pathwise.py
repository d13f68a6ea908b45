"""Derivatives along theta of a dense covariance, which may differ between groups.

The scores are the derivatives of GHK's estimate, with each group's order, tilts and uniforms held. That estimate is
smooth, so a finite difference along each coordinate gives the information. Nothing involves all pairs of sigma's
entries.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.e_step import Integrator, Task, Terms, Wanted, shared_out
from torchprobit.inference.exact import exact_log_prob, is_exact_given_points
from torchprobit.inference.information import Information
from torchprobit.inference.movement import dense_movement
from torchprobit.model import Parameters, Target
from torchprobit.model.conditioning import log_probs_given_points
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.model.model import Model
from torchprobit.numerics.linalg import cholesky
from torchprobit.numerics.quadrature import MOST_DIMENSIONS
from torchprobit.numerics.slicing import even_slices
from torchprobit.samplers import GHK
from torchprobit.samplers.base import block_elements
from torchprobit.samplers.ghk import fused
from torchprobit.samplers.ghk.plan import Plan, make_plan
from torchprobit.samplers.ghk.smooth import smooth_log_probs

#: Louis's terms take one product for each pair of sigma's entries. This many of those cost as much as one coordinate
#: here. It affects only speed.
PRODUCTS_FOR_A_COORDINATE = 4000
#: The information takes at least this many particles over all groups, but no more than this many for one, which costs
#: little.
CHEAP_PARTICLES, MOST_CHEAP = 2**16, 512
#: The compiled kernel takes blocks this many times as large. It affects only speed.
COMPILED_BLOCKS = 16
#: A block's plans, by the number of coordinates and the degrees of freedom that its points leave.
Plans = dict[tuple[int, float], Plan]


class Pathwise(Integrator):
    """GHK differentiated through its draws, along each parameter."""

    for_information = 0
    #: The step of the finite differences, in latent units or as a share of the covariance. GHK's slopes have six
    #: digits.
    step = 2e-4

    @classmethod
    def takes(cls, task: Task) -> bool:
        is_called_for = not task.model.has_one_matrix or (cls.is_quicker(task) and not task.sampler._forward_hooks)
        return task.sampler._algorithm == "ghk" and is_called_for

    @staticmethod
    def is_quicker(task: Task) -> bool:
        """Whether derivatives along theta cost less than derivatives by all pairs of sigma's entries."""
        space = task.model.space
        along_theta = PRODUCTS_FOR_A_COORDINATE * (len(space) + 1) * space.n_outcomes
        return isinstance(space, FunctionSpace) and len(space.entries) ** 2 > along_theta

    def prepare(self, model: Model, point: Parameters, wanted: Wanted) -> None:
        """With few parameters, two halves say little about the information's noise. So it gets as many particles as are
        cheap.
        """
        cheap = min(shared_out(CHEAP_PARTICLES, model, 1), MOST_CHEAP)
        self.for_information = max(cheap, min(wanted.information, self.n_particles))
        self.suits_errors = wanted.for_errors or self.is_exact

    def informations(
        self, coordinates: Coordinates, point: Parameters, sums: list[Tensor], score: Tensor
    ) -> tuple[Information | None, Information | None]:
        """Theta may curve the likelihood sharply where sigma hardly moves, so errors need a pass at the estimate
        itself.
        """
        rough, observed = super().informations(coordinates, point, sums, score)
        return rough, observed and replace(observed, suits_errors=self.suits_errors)

    def blocks(self, rectangle: Model, wanted: Wanted) -> list[slice]:
        lower = rectangle.observations.lower
        n, p = lower.shape
        for_each = p * max(self.n_particles, self.for_information // 2, p * len(rectangle.space) // 8, 16)
        # The kernel keeps no particles, and each block costs many small steps.
        is_compiled = (
            not self.is_exact and fused.can_fuse(rectangle.observations) and not rectangle.observations.family.n_radii
        )
        return even_slices(n, block_elements(lower.device) * (COMPILED_BLOCKS if is_compiled else 1) // for_each)

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        moves = dense_movement(batch, point)
        n, p = moves.lower.shape
        k = batch.space.n_coefficients
        weights = batch.observations.weights
        generator = None if self.is_exact else self.streams[rows]
        edges = torch.stack([moves.lower, moves.upper], dim=2)
        sigma = moves.numbers.expand(n, p, p)
        edge_slopes = moves.edge_slopes()
        root = cholesky(moves.numbers)
        plans = Plans()

        def derivatives(boxes: Sequence[tuple[Tensor, Tensor]], count: int) -> tuple[Tensor, ...]:
            """For S versions of the edges and sigma: the log probabilities `[S, n]` and the scores `[S, n, D]`.

            Then the first version's weighted slopes by sigma and by the edges.
            """
            leaves = [[part.clone().requires_grad_() for part in box] for box in boxes]
            with torch.enable_grad():
                zeros = torch.zeros_like(moves.lower)
                dof = batch.observations.dof
                targets = [
                    Target(zeros, matrix, box_edges[..., 0], box_edges[..., 1], dof) for box_edges, matrix in leaves
                ]
                integrate = partial(self._log_probs, batch.has_points, count, generator, plans)
                log_probs = log_probs_given_points(targets, integrate) if batch.has_points else integrate(targets)
                found = torch.autograd.grad(log_probs.sum(), [part for box in leaves for part in box])
            by_edge = torch.stack(found[::2])
            by_sigma = torch.stack(found[1::2])
            scores = moves.scores(by_edge, by_sigma, edge_slopes)
            return log_probs.detach(), scores, by_sigma[0] * weights[:, None, None], by_edge[0] * weights[:, None, None]

        (log_prob,), (scores,), *_ = derivatives([(edges, sigma)], self.n_particles)
        if not (wanted.information or (self.is_exact and wanted.curvature)):
            return Terms(log_prob=log_prob, scores=scores)
        tangents = moves.slopes.movedim(-1, 0)
        sizes = torch.cholesky_solve(tangents, root).abs().flatten(1).amax(1)
        least_scale = min(1.0, float(batch.observations._scale_of_each(point).min()))
        steps = self.step / pad(sizes.where(sizes > 0, 1.0), (k, 0), value=1 / least_scale)
        boxes = [
            (edges, sigma),
            *((edges + self.step * least_scale * slopes, sigma) for slopes in edge_slopes.unbind(3)),
        ]
        boxes += [(edges, sigma + step * tangent) for step, tangent in zip(steps[k:], tangents, strict=True)]
        halves = []
        for _ in range(1 if self.is_exact else 2):
            _, stepped, by_sigma, by_edge = derivatives(boxes, self.for_information // 2)
            hessian = weights @ (stepped[1:] - stepped[0]) / steps[:, None]
            halves.append(moves.information(hessian, by_sigma, by_edge, edge_slopes))
        return Terms(log_prob=log_prob, scores=scores, second_order=[torch.stack(halves).expand(2, -1, -1)])

    def _log_probs(
        self, has_points: bool, n_particles: int, generator: torch.Generator | None, plans: Plans, targets: list[Target]
    ) -> Tensor:
        if self.is_exact or (has_points and is_exact_given_points(targets[0])):
            return torch.stack([*map(exact_log_prob, targets)])
        assert generator is not None

        def planner(target: Target) -> Plan:
            assert isinstance(self.sampler, GHK)
            if (key := (target.mean.shape[1], target.dof)) not in plans:
                plans[key] = make_plan(target, self.sampler.tilt)
            return plans[key]

        return smooth_log_probs(targets, n_particles, generator, planner, is_single=True)


class ExactPathwise(Pathwise):
    """`Pathwise` by quadrature: for up to three normal intervals, or one Student t interval, beside any points."""

    is_exact, rounding, step = True, 1e-12, 1e-6

    @classmethod
    def takes(cls, task: Task) -> bool:
        most = MOST_DIMENSIONS if task.is_normal else 1 if task.model.has_points else 0
        return task.model.most_integrated <= most and super().takes(task)
