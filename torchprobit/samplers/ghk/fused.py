"""From a Target to the compiled GHK kernel. Rows that it calls hard are the torch code's to draw."""

import math

import numpy as np
import torch
from torch import Tensor

from torchprobit import kernels
from torchprobit.kernels.arguments import Boxes, Derivatives, Estimates, new_derivatives
from torchprobit.model.observations import Observations
from torchprobit.model.target import Target
from torchprobit.samplers.ghk.points import MANTISSA_BITS, sobol_bits

#: The least share of its variance that a coordinate may keep. A lone probability is held to more digits than a score.
FOR_PROBABILITIES, FOR_PARTICLES = 1e-3, 2e-5
NO_DERIVATIVES = new_derivatives(
    np.zeros((0, 0, 0), np.float32),
    np.zeros((0, 0), np.float32),
    np.zeros((0, 0), np.float32),
    np.zeros((0, 2), np.int64),
)


def can_fuse(boxes: Target | Observations) -> bool:
    is_possible = boxes.lower.device.type == "cpu" and len(boxes) > 0 and kernels.are_enabled()
    return is_possible and boxes.family.radial_constants() is not None


def even_blocks(n_rows: int, most: int) -> list[slice]:
    """Of like size, and whole groups of the kernel's 16 rows."""
    size = 16 * math.ceil(n_rows / math.ceil(n_rows / max(16, most)) / 16)
    return [slice(first, first + size) for first in range(0, n_rows, size)]


def single(values: Tensor) -> np.ndarray:
    return values.detach().float().contiguous().numpy()


def run(
    target: Target,
    n_particles: int,
    generator: torch.Generator,
    *,
    tilt: bool = True,
    least_variance: float = FOR_PARTICLES,
    with_particles: bool = False,
    derivatives: Derivatives = NO_DERIVATIVES,
) -> Estimates:
    """Each row has scrambles of its own, so its draws do not depend on which rows it is drawn with."""
    (n_rows, p), extra = target.mean.shape, target.family.n_radii
    scrambles = torch.randint(
        2**MANTISSA_BITS, (n_rows, p + extra), generator=generator, dtype=torch.int32, device="cpu"
    )
    lower, upper = single(target.lower - target.mean), single(target.upper - target.mean)
    boxes = Boxes(
        single(target.covariance).reshape(-1, p, p),
        lower,
        upper,
        np.array(target.family.radial_constants(), dtype=float),
        sobol_bits(p + extra, n_particles + 8, generator.device).numpy(),
        scrambles.numpy(),
        int(n_particles),
        tilt,
        bool((np.isfinite(lower) & np.isfinite(upper)).any()),
        least_variance,
    )
    kept = n_rows * with_particles
    shapes = (kept, p, n_particles), (kept, n_particles), (kept * extra, n_particles)
    out = Estimates(np.empty((4, n_rows)), *(np.empty(shape, np.float32) for shape in shapes))
    if not kernels.ran("ghk", "integrate", boxes, out, derivatives):
        for part in *out, derivatives.by_edge, derivatives.by_entry:
            part.fill(0)
        out.figures[3] = 1  # Every row is hard.
    return out
