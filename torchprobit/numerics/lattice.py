"""Rank-1 lattices. For smooth integrands that vanish at the cube's faces they beat Sobol's points."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

#: The multipliers that are tried for each dimension. Trying all of them would cost the square of the points.
CANDIDATES = 256


@lru_cache(maxsize=32)
def lattice(dimensions: int, n_points: int, device: torch.device) -> Tensor:
    """M points `[Q, M]` in [0, 1), built a component at a time to lower the worst-case error (Sloan, Kuo and Joe
    2002).
    """
    steps = np.arange(n_points)
    coprime = np.flatnonzero(np.gcd(steps[: n_points // 2 + 1], n_points) == 1)
    multipliers = np.random.default_rng(0).permutation(coprime)[: min(CANDIDATES, 2**22 // n_points + 8)]
    choices = np.outer(multipliers, steps) % n_points / n_points
    terms, points = 1 + 0.3 * 2 * math.pi**2 * (choices**2 - choices + 1 / 6), []
    product = np.ones(n_points)
    for _ in range(dimensions):
        best = (terms @ product).argmin()
        points.append(choices[best])
        product = product * terms[best]
    return torch.tensor(np.array(points), dtype=torch.float32, device=device)
