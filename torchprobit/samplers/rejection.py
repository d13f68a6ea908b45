"""Rejection sampling: exact, and affordable only while the boxes are likely."""

import torch

from torchprobit.errors import ProbitError, require_count
from torchprobit.model.particles import Particles
from torchprobit.model.target import Target
from torchprobit.numerics.linalg import cholesky
from torchprobit.samplers.base import BLOCK_ELEMENTS, Diagnostics, Sampler


class Rejection(Sampler):
    """Draws from the untruncated normal and keeps what falls in the box.

    Args:
        max_proposals: the most proposals for each particle of a row. A row that needs more is an error.
    """

    def __init__(self, *, max_proposals: int = 10_000) -> None:
        super().__init__()
        require_count("max_proposals", max_proposals)
        self.max_proposals = max_proposals

    def forward(self, target: Target, n_particles: int, generator: torch.Generator) -> tuple[Particles, Diagnostics]:
        root = cholesky(target.covariance)
        n_rows, p = target.mean.shape
        values = root.new_empty(n_rows, n_particles, p)
        hits = torch.zeros(n_rows, dtype=torch.long, device=root.device)
        tries = torch.zeros_like(hits)
        active = torch.arange(n_rows, device=root.device)
        spent, budget = 0, self.max_proposals * n_particles
        while len(active):
            if spent >= budget:
                raise ProbitError(
                    f"Rejection sampling kept only {int(hits.min())} of {spent} proposals for one row, short of "
                    f"{n_particles} particles. Raise max_proposals, or use a sampler for unlikely boxes (smc, ghk)."
                )
            batch = min(max(n_particles, min(spent, BLOCK_ELEMENTS // (p * len(active)))), budget - spent)
            rest = target[active]
            points = (root @ root.new_empty(len(active), p, batch).normal_(generator=generator)) + rest.mean[..., None]
            inside = torch.minimum(points - rest.lower[..., None], rest.upper[..., None] - points).amin(1) > 0
            slots = hits[active, None] + inside.cumsum(1) - 1
            row, column = (inside & (slots < n_particles)).nonzero(as_tuple=True)
            values[active[row], slots[row, column]] = points[row, :, column]
            spent += batch
            hits[active], tries[active] = slots[:, -1] + 1, spent
            active = active[hits[active] < n_particles]
        acceptance = hits.double() / tries
        return Particles.equally_weighted(values, acceptance.log()), Diagnostics({"acceptance": acceptance})
