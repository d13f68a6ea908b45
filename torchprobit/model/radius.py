"""The particles' radii s, which divide a normal vector to make a latent one. See `latent`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchprobit.model.particles import Particles, RadialParticles
from torchprobit.numerics.devices import can_branch_on

#: The rounds of rejection sampling. Each accepts over 95% of the draws that are left, so about 1e-12 remain.
GAMMA_ROUNDS = 8


class Radii:
    """The radii of a normal latent vector. They are all 1, so every method here does nothing.

    Indexing selects among rows and particles `[N, M]`, and may add a dimension between them.
    """

    def __getitem__(self, index: object) -> "Radii":
        return self

    def __setitem__(self, rows: Tensor, other: "Radii") -> None:
        pass

    def times(self, values: Tensor) -> Tensor:
        return values

    def dividing(self, values: Tensor) -> Tensor:
        return values

    def weighing(self, log_weights: Tensor) -> Tensor:
        """These log weights plus those of the radii."""
        return log_weights

    def join(self, others: Sequence["Radii"], likely: Tensor, particles: Particles) -> Particles:
        """Attach radii to the particles. They are these followed by the `others`' rows, times the `likely` ones
        `[N]`.
        """
        return particles


@dataclass(frozen=True)
class DrawnRadii(Radii):
    """The radii `[N, M]` of a Student t, with their log importance weights if they came from a proposal."""

    values: Tensor
    log_weights: Tensor | None = None

    def __getitem__(self, index: Any) -> Radii:
        return DrawnRadii(self.values[index], None if self.log_weights is None else self.log_weights[index])

    def __setitem__(self, rows: Tensor, other: Radii) -> None:
        self.values[rows] = other.times(self.values.new_ones(()))

    def times(self, values: Tensor) -> Tensor:
        return values * self.values

    def dividing(self, values: Tensor) -> Tensor:
        return values / self.values

    def weighing(self, log_weights: Tensor) -> Tensor:
        return log_weights if self.log_weights is None else log_weights + self.log_weights

    def join(self, others: Sequence[Radii], likely: Tensor, particles: Particles) -> Particles:
        multiples = torch.cat([each.times(likely.new_ones(())) for each in (self, *others)])
        return RadialParticles(**vars(particles), squared_radius=(multiples * likely[:, None]).square_())


def chi_squared(dof: float | Tensor, like: Tensor, generator: torch.Generator) -> Tensor:
    """Chi-squared draws in the shape `[N, M]` of `like`, by Marsaglia and Tsang (2000).

    PyTorch's sampler cannot be given a generator.
    """
    if not isinstance(dof, Tensor) and dof in (1, 2, 3, 4):  # A few normals are quicker than one gamma.
        return like.new_empty(len(like), int(dof), like.shape[1]).normal_(generator=generator).square_().sum(1)
    shape = torch.as_tensor(dof / 2, dtype=torch.float64, device=like.device).expand_as(like).flatten()
    is_small = shape < 1
    centres = shape + is_small - 1 / 3
    draws, accepted = _propose_gamma(centres, generator)
    for _ in range(GAMMA_ROUNDS):
        if not can_branch_on(like):
            again, is_good = _propose_gamma(centres, generator)
            draws = draws.where(accepted, again)
            accepted = accepted | is_good
        elif len(left := (~accepted).nonzero()[:, 0]):
            draws[left], accepted[left] = _propose_gamma(centres[left], generator)
    if not can_branch_on(like) or is_small.any():  # Those were drawn with their shape raised by 1.
        draws *= (1 - torch.empty_like(draws).uniform_(generator=generator)) ** (is_small / shape)
    return (2 * draws).view_as(like).to(like.dtype).clamp_(min=torch.finfo(like.dtype).tiny)


def _propose_gamma(centres: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Draws with the shapes `centres` + 1/3, and which of them are accepted."""
    normal = torch.empty_like(centres, dtype=torch.float32).normal_(generator=generator)
    cube = (1 + normal / (9 * centres).sqrt()) ** 3
    uniform = torch.empty_like(normal).uniform_(generator=generator)
    accepted = uniform.log() < normal.square() / 2 + centres * (1 - cube + cube.log())
    return centres * cube.where(accepted, 1.0), accepted


def proposal_constants(dof: float) -> tuple[float, float, float, float]:
    """The constants of `stretch_at`: its left and right tails' scales, the offset of its mode, and a log normaliser."""
    half = dof / 2
    left = math.hypot(1 / dof, 0.45 / math.sqrt(dof))
    right = min(0.27, 0.3 / math.sqrt(dof))
    mode = 1 / (1 + math.sqrt(right / left))
    # Stirling's series, where the exact terms would cancel.
    peak = (
        half * (math.log(half) - 1) - math.lgamma(half)
        if half < 1e4
        else math.log(half / math.tau) / 2 - 1 / (12 * half)
    )
    return left, right, right * math.log1p(-mode) - left * math.log(mode), peak + math.log(2)


def stretch_at(logits: Tensor, radius: Tensor, dof: float) -> tuple[Tensor, Tensor]:
    """From logits of uniforms `[N, M]`, a Student t's s as a multiple of `radius` `[N]`, and its log weight.

    Log s is proposed from a skewed logistic law about that radius. Both tails are heavier than the true law's, so the
    weights are bounded.
    """
    left, right, offset, peak = proposal_constants(dof)
    log_below, log_above = logsigmoid(logits), logsigmoid(-logits)
    log_stretch = left * log_below - right * log_above + offset
    log_square = 2 * (log_stretch + radius.log()[:, None])
    log_true = dof / 2 * (log_square - log_square.expm1()) + peak
    log_proposed = -torch.logaddexp(math.log(left) - log_below, math.log(right) - log_above)
    return log_stretch.exp(), (log_true - log_proposed).clamp(min=-1e30)
