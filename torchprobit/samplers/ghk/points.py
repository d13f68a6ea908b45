"""Randomised quasi-Monte Carlo points."""

from functools import lru_cache

import torch
from torch import Tensor

from torchprobit.model.radius import Radii
from torchprobit.samplers.ghk.plan import Plan

MANTISSA_BITS = 23
BITS_OF_ONE = 0x3F800000


def plan_points(plan: Plan, n_particles: int, generator: torch.Generator) -> tuple[Tensor, Radii]:
    """Uniforms `[N, p, M]`, and the radii as multiples of the plan's."""
    n_rows, p = plan.tilt.shape
    extra = plan.family.n_radii
    uniforms = shifted_sobol(n_rows, p + extra, n_particles, generator).to(plan.tilt.dtype)
    return uniforms[:, extra:], plan.family.propose_radii(uniforms[:, :extra], plan.radius)


def shifted_sobol(n_rows: int, p: int, n_points: int, generator: torch.Generator) -> Tensor:
    """Uniforms `[N, p, M]` in float32, inside (0, 1): scrambled Sobol points with a digital shift for each row.

    The shift keeps the points' even spread, and makes rows and repeated calls independent and unbiased. The storage is
    `[p, N, M]`, so that each coordinate is contiguous.
    """
    shift = torch.randint(
        2**MANTISSA_BITS, (p, n_rows, 1), generator=generator, dtype=torch.int32, device=generator.device
    )
    # The integers are the bits of floats in [1, 2), which saves a conversion.
    bits = sobol_bits(p, n_points, generator.device)[:, None] ^ shift
    return bits.view(torch.float32).sub_(1 - 2.0**-24).transpose(0, 1)


@lru_cache(maxsize=16)
def sobol_bits(p: int, n_points: int, device: torch.device) -> Tensor:
    with torch.device("cpu"):
        points = torch.quasirandom.SobolEngine(p, scramble=True, seed=0).draw(n_points, dtype=torch.float64)
    return ((points.T * 2**MANTISSA_BITS).int().contiguous() | BITS_OF_ONE).to(device)
