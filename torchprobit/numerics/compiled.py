"""From torch's tensors to the kernels that work on particles."""

from typing import Any

import torch
from torch import Tensor

from torchprobit import kernels

#: The kernels take this many particles at a time: the float32 numbers in a 512-bit vector register.
LANES = 16


def can_compile(particles: Tensor) -> bool:
    """Whether a kernel can take this tensor, whose last dimension is the particles."""
    is_plain = particles.device.type == "cpu" and particles.dtype == torch.float32 and not particles.requires_grad
    return is_plain and particles.shape[-1] >= LANES and particles.is_contiguous() and kernels.are_enabled()


def ran(name: str, *arguments: Any, module: str = "moves") -> bool:
    """Run a kernel on tensors, and return whether it could be run. A tensor that it writes to must be contiguous."""
    return kernels.ran(module, name, *map(_as_arrays, arguments))


def _as_arrays(given: Any) -> Any:
    if isinstance(given, tuple) and all(isinstance(part, Tensor) for part in given):
        return tuple(map(_as_arrays, given))
    return given.contiguous().numpy() if isinstance(given, Tensor) else given


def row_seeds(n_rows: int, generator: torch.Generator) -> Tensor:
    """`[N, 4, LANES]`: the state of a random number generator for each lane of each row."""
    return torch.randint(-(2**31), 2**31, (n_rows, 4, LANES), generator=generator, dtype=torch.int32, device="cpu")
