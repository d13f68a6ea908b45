"""Nodes and weights for an integral over Q effects that are roughly standard normal."""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import roots_hermitenorm
from torch import Tensor

from torchprobit.samplers.ghk.points import shifted_sobol

#: The independent sets of particles, whose spread measures the Monte Carlo error with 7 degrees of freedom.
SETS = 8
#: A product rule drops nodes beyond this squared distance, where the density is 2e-9 of its peak, unless it reaches
#: further along an axis.
CORNERS = 40.0
#: Particles are spread out by 1 plus this over Q, since a few effects may have a longer tail than the normal's. Any
#: value gives an unbiased estimate.
WIDENING = 0.3


class Rule(NamedTuple):
    """The integral of f times (2 pi)^(-Q/2) is the sum of the weights times f at the nodes.

    Attributes: `nodes` `[K, 1 or n, Q]` and `log_weights` `[K, 1 or n]`.
    """

    nodes: Tensor
    log_weights: Tensor

    def part(self, nodes: slice) -> "Rule":
        return Rule(self.nodes[nodes], self.log_weights[nodes])


def _of_normal(nodes: Tensor, log_shares: Tensor | float) -> Rule:
    """A Rule, from the nodes and log weights of a mean under the standard normal."""
    return Rule(nodes, nodes.square().sum(2) / 2 + log_shares)


@lru_cache(maxsize=128)
def gauss_hermite(size: int, order: int, device: torch.device) -> Rule:
    """The product rule for `size` effects with `order` nodes along each, without its far corners."""
    nodes, weights = roots_hermitenorm(order)
    places = np.array([*product(range(order), repeat=size)], dtype=int)
    places = places[(nodes[places] ** 2).sum(1) <= max(CORNERS, nodes[-1] ** 2 + 1)]
    parts = nodes[places], np.log(weights / weights.sum())[places].sum(1)
    return _of_normal(*(torch.tensor(part[:, None], device=device) for part in parts))


def on_axes(size: int, like: Tensor) -> Rule:
    """2 Q nodes, which are exact for a normal times a cubic."""
    axes = like.new_full((size,), size**0.5).diag()
    return _of_normal(torch.cat([axes, -axes])[:, None], -math.log(2 * size))


def particles(size: int, n_groups: int, count: int, generator: torch.Generator) -> Rule:
    """About `count` particles for each group, in SETS sets of scrambled Sobol points and their mirror images."""
    uniforms = shifted_sobol(SETS * n_groups, size, max(1, count // (2 * SETS)), generator)
    draws = torch.special.ndtri(uniforms.double()).unflatten(0, (SETS, n_groups)).permute(0, 3, 1, 2)
    draws = torch.cat([draws, -draws], dim=1).flatten(0, 1)
    widening = 1 + WIDENING / size
    return _of_normal(draws, size * math.log(widening) - math.log(len(draws)))._replace(nodes=draws * widening)
