"""The call of the compiled GHK kernel. It marks the rows that float32 cannot do as hard, and leaves them to PyTorch."""

import numpy as np
import torch
from torch import Tensor

from torchprobit import kernels
from torchprobit.kernels.arguments import Boxes, Estimates, Gradient
from torchprobit.model.observations import Observations
from torchprobit.model.target import Target
from torchprobit.samplers.ghk.points import MANTISSA_BITS, sobol_bits

#: A row is hard if a coordinate keeps less than this share of its variance, given the earlier ones. A probability that
#: the user sees needs more digits than particles do.
FOR_PROBABILITIES, FOR_PARTICLES = 1e-3, 2e-5
NO_GRADIENT = Gradient(np.zeros((0, 2), np.int64), np.zeros((0, 0, 2)), np.zeros((0, 0)))


def can_fuse(boxes: Target | Observations) -> bool:
    is_possible = boxes.lower.device.type == "cpu" and len(boxes) > 0 and kernels.are_enabled()
    return is_possible and boxes.family.radial_constants() is not None


def single(values: Tensor) -> np.ndarray:
    return values.detach().float().contiguous().numpy()


def new_gradient(target: Target, entries: Tensor) -> Gradient:
    """An empty gradient, for the kernel to fill in."""
    n_rows, p = target.mean.shape
    return Gradient(entries.contiguous().numpy(), np.empty((n_rows, p, 2)), np.empty((n_rows, len(entries))))


def new_boxes(
    target: Target,
    n_particles: int,
    generator: torch.Generator,
    *,
    tilt: bool = True,
    least_variance: float = FOR_PARTICLES,
) -> Boxes:
    """The kernel's input. Each row has its own scrambles, so its draws do not depend on the rows that it is drawn
    with.
    """
    n_rows, p = target.mean.shape
    extra = target.family.n_radii
    scrambles = torch.randint(
        2**MANTISSA_BITS, (n_rows, p + extra), generator=generator, dtype=torch.int32, device="cpu"
    )
    lower, upper = single(target.lower - target.mean), single(target.upper - target.mean)
    return Boxes(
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


def run(boxes: Boxes, gradient: Gradient = NO_GRADIENT, n_kept: int = 0) -> Estimates:
    """Run the kernel, keeping each row's first `n_kept` particles."""
    n_rows, p = boxes.lower.shape
    shapes = (n_rows, p, n_kept), (n_rows, n_kept), (n_rows * bool(len(boxes.radial)), n_kept)
    out = Estimates(np.empty((4, n_rows)), *(np.empty(shape, np.float32) for shape in shapes))
    if not kernels.ran("ghk", "integrate", boxes, out, gradient):
        for part in *out, gradient.by_edge, gradient.by_entry:
            part.fill(0)
        out.figures[3] = 1  # Every row is hard.
    return out
