"""Two Markov chains that move along ellipses. With x = z - mean, s the radius and a velocity v ~ N(0, sigma) / s,

    x(t) = x cos t + v sin t

leaves the untruncated law as it is. A face of the box, or wall,  sign x_i <= edge  has sign x_i(t) = r cos(t - phi), so
the ellipse is beyond it for the angles within alpha = arccos(edge / r) of phi.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.model.radius import Radii
from torchprobit.model.target import Target
from torchprobit.numerics.linalg import cholesky
from torchprobit.numerics.quadrature import finite_edges
from torchprobit.samplers.chains import Chains, Transition

#: A guard on the bounces of a path, for each coordinate. A path with more is rejected, which is valid because its
#: reverse has as many.
MOST_BOUNCES = 200


@dataclass(frozen=True)
class Walls:
    """The boxes of n chains, about their means: `edges` and `signs` `[n, p, E]`, with a sign of 0 for no wall."""

    edges: Tensor
    signs: Tensor

    def __getitem__(self, chains: Tensor) -> "Walls":
        return Walls(self.edges[chains], self.signs[chains])

    def crossings(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """From `[n, p]` each, the angles `[n, p E]` at which the ellipse leaves and comes back; 2 pi for never."""
        along = self.signs * x[..., None]
        speed = self.signs * v[..., None]
        edge = self.signs * self.edges
        reach, phi = along.hypot(speed), speed.atan2(along)
        alpha = (edge / reach).clamp(-1, 1).acos()
        leaves = (phi + math.tau * (phi < 0) - alpha).clamp(min=0)
        never = reach <= edge
        comes_back = (leaves + 2 * alpha).clamp(max=math.tau)
        return leaves.masked_fill(never, math.tau).flatten(1), comes_back.masked_fill(never, math.tau).flatten(1)


class OnEllipses(Chains):
    def _transition(self, target: Target, precision: Tensor, generator: torch.Generator) -> Transition:
        target, n_rows = target.to(torch.float64), len(target)
        root = cholesky(target.covariance)
        covariance = target.covariance.expand(n_rows, -1, -1)
        walls = Walls(*finite_edges(target.lower - target.mean, target.upper - target.mean))

        def transition(heads: Tensor, radii: Radii) -> dict[str, Tensor]:
            x = heads - target.mean[..., None]
            v = radii[:, None].dividing(root @ torch.empty_like(x).normal_(generator=generator))
            rows = torch.arange(n_rows, device=x.device).repeat_interleave(x.shape[2])
            x, figures = self._move(x.mT.flatten(0, 1), v.mT.flatten(0, 1), walls[rows], covariance, rows, generator)
            moved = x.unflatten(0, (n_rows, -1)).mT + target.mean[..., None]
            heads.copy_(moved.clamp(target.lower[..., None], target.upper[..., None]))
            return {name: values.view(n_rows, -1).mean(1) for name, values in figures.items()}

        return transition

    @abstractmethod
    def _move(
        self, x: Tensor, v: Tensor, walls: Walls, covariance: Tensor, rows: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The next x `[n, p]` of chains that belong to these rows `[n]`, and figures `[n]`."""


class HMC(OnEllipses):
    """Exact Hamiltonian Monte Carlo (Pakman and Paninski 2014): a quarter turn, bouncing off the walls."""

    thread_safe = True

    def _move(
        self, x: Tensor, v: Tensor, walls: Walls, covariance: Tensor, rows: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, dict[str, Tensor]]:
        ends = x.clone()
        bounces = x.new_zeros(len(x))
        n_sides = walls.edges.shape[2]
        chains = torch.arange(len(x), device=x.device)
        left = x.new_full((len(x), 1), math.pi / 2)
        for _ in range(MOST_BOUNCES * x.shape[1]):
            first, wall = walls.crossings(x, v)[0].min(1, keepdim=True)
            angle = first.minimum(left)
            x, v = _turned(x, v, angle), _turned(v, -x, angle)
            hits = (first < left)[:, 0]
            ends[chains[~hits]] = x[~hits]
            chains, x, v, left, wall = (part[hits] for part in (chains, x, v, left - angle, wall // n_sides))
            if not len(chains):
                break
            # The reflection in the metric of sigma, which reverses the speed across the wall.
            walls, normal = walls[hits], covariance[rows[chains], wall[:, 0]]
            v = v - 2 * normal * v.gather(1, wall) / normal.gather(1, wall)
            bounces[chains] += 1
        return ends, {"bounces": bounces, "acceptance": torch.ones_like(bounces).index_fill_(0, chains, 0)}


class Elliptical(OnEllipses):
    """Linear elliptical slice sampling (Gessner et al. 2020): a uniform draw from the arcs inside the box."""

    thread_safe = True

    def _move(
        self, x: Tensor, v: Tensor, walls: Walls, covariance: Tensor, rows: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, dict[str, Tensor]]:
        leaves, comes_back = walls.crossings(x, v)
        leaves, order = leaves.sort(1)
        # An arc inside begins once every earlier excursion is over, and ends where the next begins.
        begins = pad(comes_back.gather(1, order).cummax(1).values, (1, 0))
        ends = pad(leaves, (0, 1), value=math.tau)
        totals = (ends - begins).clamp(min=0).cumsum(1)
        drawn = totals[:, -1:] * x.new_empty(len(x), 1).uniform_(generator=generator)
        arc = (totals < drawn).sum(1, keepdim=True)
        angle = ends.gather(1, arc) - (totals.gather(1, arc) - drawn)
        return _turned(x, v, angle), {"arc": totals[:, -1] / math.tau}


def _turned(x: Tensor, v: Tensor, angle: Tensor) -> Tensor:
    return x * angle.cos() + v * angle.sin()
