"""What every sampler is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torchprobit.errors import ProbitError
from torchprobit.model.configured import Configured
from torchprobit.model.observations import Observations
from torchprobit.model.particles import Particles
from torchprobit.model.target import Target
from torchprobit.numerics.modes import default_modes
from torchprobit.numerics.slicing import slices

#: Particle coordinates in a block of rows: about what a core's cache holds.
BLOCK_ELEMENTS = 2**18
#: A GPU's blocks are this many times larger, so that a kernel outlasts its launch. It affects only speed.
GPU_FACTOR = 32
#: The quantiles over rows by which a theta's spread is shown.
SPREAD = {"lowest": 0.0, "median": 0.5, "highest": 1.0}

# glibc returns large freed blocks to the system, and paging them in again takes longer than the arithmetic on them.
# Freeing one block of nearly 32 MB raises its threshold for that to the maximum. Other allocators ignore it.
torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")


def block_elements(device: torch.device) -> int:
    return BLOCK_ELEMENTS * (1 if device.type == "cpu" else GPU_FACTOR)


def row_blocks(sampler: "Sampler", boxes: Target | Observations, n_particles: int) -> list[slice]:
    """The rows, in the blocks that suit the sampler and the device."""
    factor = block_elements(boxes.lower.device) // BLOCK_ELEMENTS
    size = factor * sampler.rows_per_block(n_particles, boxes.lower.shape[1])
    return slices(len(boxes), size)


@dataclass
class Diagnostics:
    """How a draw went.

    Attributes:
        rows: a figure `[N]` by name, such as `ess` (a share of M), `acceptance`, `kappa` or `steps`. `cost` is the
            coordinates that were drawn or evaluated; without it, M p are counted for each row.
        path: a figure `[steps]` by name along the first row's way to its target, such as `theta`.
        thetas: by name, every row's theta `[N, steps]`.
    """

    rows: dict[str, Tensor] = field(default_factory=dict)
    path: dict[str, Tensor] = field(default_factory=dict)
    thetas: dict[str, Tensor] = field(default_factory=dict)

    @classmethod
    def join(cls, blocks: Sequence["Diagnostics"]) -> "Diagnostics":
        """Those of consecutive blocks of rows, as one. The path gains the spread of each theta over the rows."""
        blocks = [block for block in blocks if block.rows or block.path] or blocks  # Quadrature has none.
        shared = [name for name in blocks[0].rows if all(name in block.rows for block in blocks)]
        rows = {name: torch.cat([block.rows[name] for block in blocks]) for name in shared}
        path = dict(blocks[0].path)
        for name in blocks[0].thetas:
            parts = [block.thetas[name] for block in blocks if name in block.thetas]
            steps = torch.arange(max(part.shape[1] for part in parts), device=parts[0].device)
            ordered = torch.cat([part[:, steps.clamp(max=part.shape[1] - 1)] for part in parts]).sort(0).values
            path |= {f"{name}_{level}": ordered[round(share * (len(ordered) - 1))] for level, share in SPREAD.items()}
        return cls(rows, path)

    def cost(self, n_coordinates: int) -> float:
        """The cost of all rows, whose particles have `n_coordinates` in all."""
        return float(self.rows["cost"].sum()) if "cost" in self.rows else n_coordinates

    def means(self) -> dict[str, float]:
        return {name: float(values.double().mean()) for name, values in self.rows.items()}


class Sampler(Configured, nn.Module, ABC):
    """Draws weighted particles from a batch of truncated normals. dtype and device follow the target."""

    #: Whether the Trainer should keep the particles between EM iterations and call `update` with them.
    recycles: bool = False
    #: Whether it takes any Target: also a Student t, and a covariance for each row.
    general: bool = False
    #: Whether blocks of rows may go through it on several threads at once.
    thread_safe: bool = False
    #: `ghk` or `factors`, if it draws by that algorithm. An integrator can then do its work without keeping particles.
    _algorithm: str | None = None

    def __init_subclass__(cls, **keywords: Any) -> None:
        """A subclass that redefines any method loses `thread_safe` and `_algorithm`, unless it states them again."""
        super().__init_subclass__(**keywords)
        methods = [name for name, value in vars(cls).items() if callable(value) and name != "__init__"]
        if any(hasattr(base, name) for name in methods for base in cls.__bases__) or len(cls.__bases__) > 1:
            cls.thread_safe, cls._algorithm = vars(cls).get("thread_safe", False), vars(cls).get("_algorithm")

    @abstractmethod
    def forward(self, target: Target, n_particles: int, generator: torch.Generator) -> tuple[Particles, Diagnostics]:
        """Draw `n_particles` for each row of the target."""

    def __call__(self, *args: Any, **kwargs: Any) -> tuple[Particles, Diagnostics]:
        with default_modes():
            return super().__call__(*args, **kwargs)

    def rows_per_block(self, n_particles: int, n_outcomes: int) -> int:
        """How many rows this sampler likes to be given at once on a CPU."""
        return max(1, BLOCK_ELEMENTS // (n_particles * n_outcomes))

    def update(
        self, particles: Particles, source: Target, target: Target, n_particles: int, generator: torch.Generator
    ) -> tuple[Particles, Diagnostics]:
        """Turn particles of `source` into `n_particles` of `target`, which has the same boxes."""
        return self(target, n_particles, generator)

    @property
    def _is_reentrant(self) -> bool:
        return self.thread_safe and not self._forward_hooks

    @property
    def _is_default(self) -> bool:
        """Whether it draws as the default sampler does, so that exact integrals may take its place."""
        return False

    def _can_fuse(self, boxes: Observations) -> bool:
        """Whether the fused kernel may draw in its place."""
        return False

    def _idle_settings(self, target: Target, is_recycled: bool) -> dict[str, str]:
        """The settings that do nothing for targets like this, each with the reason."""
        return {}

    def require_able(self, target: Target) -> None:
        """Refuse a target that the sampler has not said it can take."""
        if not self.general and not (target.is_normal and target.structure.is_shared):
            needed = "a covariance for each row" if target.is_normal else "a Student t"
            raise ProbitError(f"The {type(self).__name__} sampler does not take {needed}: it lacks `general = True`.")
