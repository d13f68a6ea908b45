"""The Gibbs sampler: each coordinate in turn from its univariate truncated normal given the others (Geweke 1991).

With W `[p, p]` the precision and s the radius,

    z_i | the rest  ~  N(mean_i - sum over k != i of W_ik (z_k - mean_k) / W_ii,  1 / (s^2 W_ii)),  cut to its interval.
"""

import math
from functools import partial

import torch
from torch import Tensor

from torchprobit.errors import require_count, require_flag
from torchprobit.model.particles import Particles
from torchprobit.model.radius import Radii
from torchprobit.model.target import Target
from torchprobit.numerics import compiled
from torchprobit.numerics.linalg import cholesky
from torchprobit.numerics.normal import truncated_normal
from torchprobit.samplers.base import Diagnostics, Sampler
from torchprobit.samplers.independent import draw_independent, is_independent


class Gibbs(Sampler):
    """Parallel chains for each row, whose sweeps after the burn-in are the particles. It gives no box probabilities.

    Args:
        chains: chains for each row. Many short ones vectorise; one is the textbook sampler.
        burn_in: sweeps discarded after a start from independent coordinates.
        warm_start: between EM iterations, carry on from where the chains stood, with no burn-in.
    """

    general = True

    def __init__(self, *, chains: int = 64, burn_in: int = 50, warm_start: bool = True) -> None:
        super().__init__()
        require_count("chains", chains)
        require_count("burn_in", burn_in, least=0)
        require_flag("warm_start", warm_start)
        self.chains, self.burn_in, self.recycles = chains, burn_in, warm_start

    def rows_per_block(self, n_particles: int, n_outcomes: int) -> int:
        # A sweep touches only the chains' heads, so it takes more rows to fill the cache.
        return 16 * super().rows_per_block(n_particles, n_outcomes)

    def forward(self, target: Target, n_particles: int, generator: torch.Generator) -> tuple[Particles, Diagnostics]:
        cholesky(target.covariance)
        if is_independent(target):
            return Particles.equally_weighted(draw_independent(target, n_particles, generator).values), Diagnostics()
        heads = draw_independent(target, min(self.chains, n_particles), generator).values.mT
        return self._run(heads, target, self.burn_in, n_particles, generator)

    def update(
        self, particles: Particles, source: Target, target: Target, n_particles: int, generator: torch.Generator
    ) -> tuple[Particles, Diagnostics]:
        if particles.values.shape[1] < min(self.chains, n_particles):
            return self(target, n_particles, generator)
        return self._run(
            particles.values.mT[..., -self.chains :].clone(memory_format=torch.contiguous_format),
            target,
            0,
            n_particles,
            generator,
        )

    def _run(
        self, heads: Tensor, target: Target, burn_in: int, n_particles: int, generator: torch.Generator
    ) -> tuple[Particles, Diagnostics]:
        precision = torch.cholesky_inverse(cholesky(target.covariance.double())).to(heads.dtype)
        precision = precision[None] if precision.ndim == 2 else precision
        n_kept = math.ceil(n_particles / heads.shape[-1])
        kept, distance = [], partial(_squared_distance, heads, target.mean, precision)
        for index in range(-burn_in, n_kept):
            radii = target.family.draw_radii_given(distance, heads.shape[1], generator)
            sweep(heads, target.mean, precision, target.lower, target.upper, generator, radii)
            if index >= 0:
                kept.append(heads.clone())
        particles = Particles.equally_weighted(torch.cat(kept, dim=-1)[..., -n_particles:].mT)
        return particles, Diagnostics({"steps": heads.new_full((len(target),), burn_in + n_kept)})


def _squared_distance(points: Tensor, mean: Tensor, precision: Tensor) -> Tensor:
    centred = points - mean[..., None]
    return (centred * (precision @ centred)).sum(1)


def sweep(
    points: Tensor,
    mean: Tensor,
    precision: Tensor,
    lower: Tensor,
    upper: Tensor,
    generator: torch.Generator,
    radii: Radii,
) -> None:
    """One Gibbs sweep over points `[N, p, M]`, in place.

    The mean and bounds are `[N, p]` and the precision `[N or 1, p, p]`. Each point's radius divides its standard
    deviations.
    """
    if not compiled.can_compile(points):
        _sweep(points, mean, precision, lower, upper, generator, radii)
        return
    before, hard, seeds = (
        points.clone(),
        points.new_empty(len(points), dtype=torch.bool),
        compiled.row_seeds(len(points), generator),
    )
    spread = radii[:, None].dividing(points.new_ones(1, 1, 1))
    compiled.call(
        "gibbs_sweep", points, mean, precision, lower, upper, spread if spread.numel() > 1 else spread[:0], seeds, hard
    )
    if hard.any():
        own = precision if len(precision) == 1 else precision[hard]
        _sweep(careful := before[hard], mean[hard], own, lower[hard], upper[hard], generator, radii[hard])
        points[hard] = careful


def _sweep(
    points: Tensor,
    mean: Tensor,
    precision: Tensor,
    lower: Tensor,
    upper: Tensor,
    generator: torch.Generator,
    radii: Radii,
) -> None:
    diagonal = precision.diagonal(dim1=-2, dim2=-1)
    slopes = -(precision - torch.diag_embed(diagonal)).div(diagonal[..., None]).expand(len(points), -1, -1)
    intercepts = mean[..., None] - slopes @ mean[..., None]
    for i in range(points.shape[1]):
        centre = torch.baddbmm(intercepts[:, i, None], slopes[:, i, None], points).squeeze(1)
        scale = radii.dividing(diagonal[:, i, None].rsqrt())
        low, high = lower[:, i, None], upper[:, i, None]
        uniform = torch.empty_like(centre).uniform_(generator=generator)
        draw, _ = truncated_normal((low - centre) / scale, (high - centre) / scale, uniform)
        points[:, i] = centre.addcmul_(draw, scale).clamp_(low, high)
